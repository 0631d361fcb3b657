//! Reaches a store that has been found: through its mount, or by opening its directory or its bucket.

use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::context::{Context, USUAL_PATIENCE};
use super::error::unusable;
use super::target::Target;
use crate::base::progress::Progress;
use crate::base::text::printable;
use crate::control::{self, Client, Request, mounts};
use crate::disk::LocalDisk;
use crate::fs;
use crate::volume::{Volume, directory, unmounted};

/// How long after `umount` the mount's process may not have noticed yet.
const UNNOTICED: Duration = Duration::from_secs(1);
const IN_USE: &str = "another dedupfs command is using it, on this machine or another; wait for that to end, as --wait does for the command that opens it, which over ssh is `serve`";
const POLL: Duration = Duration::from_millis(10);

/// The store's own directory, locked, or the mount that has it.
pub enum Reached {
    Mounted,
    /// Another command has it open, and runs requests as a mount does.
    Hosted,
    Locked(Arc<LocalDisk>),
}

impl Target {
    /// `None` if no mount of the store listens.
    pub fn connect(&self) -> Result<Option<Client>> {
        let device = self.mount.as_ref().map(|mount| mount.device.as_str());
        Client::connect(&self.store, device).map_err(|error| unusable(&self.store, &error))
    }

    /// Makes one call to the store's mount. `None` if there is none, or it is closing.
    pub fn call<T>(
        &self,
        call: impl FnOnce(Client) -> Result<T, control::Error>,
    ) -> Result<Option<T>> {
        match self.connect()?.map(call) {
            Some(Ok(reply)) => Ok(Some(reply)),
            None | Some(Err(control::Error::Closing)) => Ok(None),
            Some(Err(control::Error::Failed(why))) => Err(self.failed(why)),
            Some(Err(control::Error::Io(error))) => Err(unusable(&self.store, &error)),
        }
    }

    /// Whether a mount in the kernel's table answers for the store.
    pub fn is_served(&self) -> Result<bool> {
        Ok(self.is_listed()? && self.call(Client::ping)?.is_some())
    }

    fn is_listed(&self) -> Result<bool> {
        Ok(!mounts::of_store(&self.store)?.is_empty())
    }
}

impl Context {
    /// Locks the store, unless a mount has it. One that is closing is waited for, however long it takes.
    pub fn reach(&self, target: &Target, writable: bool) -> Result<Reached> {
        let mut since = Instant::now();
        loop {
            let locked = directory::try_lock(&target.store, writable);
            if let Some(disk) = locked.map_err(|error| unusable(&target.store, &error))? {
                return Ok(Reached::Locked(Arc::new(disk)));
            }
            let is_listed = target.is_listed()?;
            if target.call(Client::is_host)? == Some(true) {
                return Ok(Reached::Hosted);
            } else if target.call(Client::ping)?.is_some() {
                if is_listed || since.elapsed() > UNNOTICED {
                    return Ok(Reached::Mounted);
                }
            } else if target.connect()?.is_some() {
                since = Instant::now();
            } else if since.elapsed() > self.patience {
                return Err(target.failed(IN_USE));
            }
            thread::sleep(POLL.max(since.elapsed().min(USUAL_PATIENCE) / 20));
        }
    }

    /// Locks the store, for work that cannot be done beside a mount.
    pub fn lock(&self, target: &Target, writable: bool) -> Result<Arc<LocalDisk>> {
        let since = Instant::now();
        loop {
            match self.reach(target, writable)? {
                Reached::Locked(disk) => return Ok(disk),
                Reached::Hosted if since.elapsed() > self.patience => {
                    return Err(target.failed(IN_USE));
                }
                Reached::Hosted => thread::sleep(10 * POLL),
                Reached::Mounted => break,
            }
        }
        let mount = mounts::of_store(&target.store)?.pop();
        let at = mount.map_or(String::new(), |it| {
            format!(" at {}", printable(it.mountpoint))
        });
        Err(target.failed(format_args!("it is already mounted{at}; unmount it first")))
    }

    /// The store's directory, locked and with its key. `None` if a host or a mount serves the store,
    /// even a read-only mount whose lock could be shared.
    pub fn unless_mounted(
        &self,
        target: &Target,
        writable: bool,
    ) -> Result<Option<Arc<LocalDisk>>> {
        if !target.is_served()?
            && let Reached::Locked(disk) = self.reach(target, writable)?
        {
            self.passwords.unlock(&target.store, &disk)?;
            return Ok(Some(disk));
        }
        Ok(None)
    }

    /// Does some work `in_mount`, or else `here` on the store's directory.
    pub fn work_on<T>(
        &self,
        target: &Target,
        writable: bool,
        in_mount: impl Fn(Client) -> Result<T, control::Error>,
        here: impl FnOnce(Arc<LocalDisk>) -> fs::Result<T>,
    ) -> Result<T> {
        loop {
            if let Some(disk) = self.unless_mounted(target, writable)? {
                return here(disk).map_err(|error| target.failed(error));
            }
            if let Some(done) = target.call(&in_mount)? {
                return Ok(done);
            }
        }
    }

    /// Has the mount run the request, or runs it here, with a progress bar of its own.
    pub fn ask<R: Request>(&self, target: &Target, request: R) -> Result<R::Reply> {
        self.ask_with(target, request, &self.bar())
    }

    /// Runs a request that is one step of longer work.
    pub fn ask_with<R: Request>(
        &self,
        target: &Target,
        request: R,
        progress: &dyn Progress,
    ) -> Result<R::Reply> {
        let writable = request.changes_the_store();
        let here = |volume: &Volume| request.run_unmounted(volume, progress);
        if let Some(bucket) = &target.bucket {
            return bucket.run(self, writable, here);
        }
        self.work_on(
            target,
            writable,
            |client| client.ask(&request, progress),
            |disk| unmounted::run(disk, writable, here),
        )
    }
}
