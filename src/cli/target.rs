//! Finds the store that a path means, and reaches it: through its mount, or by opening it.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};
use std::{io, thread};

use anyhow::Result;
use serde::de::DeserializeOwned;

use super::error::{about, unusable};
use super::{open, passwords, paths};
use crate::base::progress::{NoProgress, Progress};
use crate::base::text::printable;
use crate::control::mounts::{self, Mount};
use crate::control::{Answer, Client, Request};
use crate::disk::{self, LocalDisk};
use crate::fs::Ino;
use crate::s3;
use crate::store::StoreConfig;

/// How long a process that holds the store, and is not a mount that is closing, is waited for.
static PATIENCE: OnceLock<Duration> = OnceLock::new();
const USUAL_PATIENCE: Duration = Duration::from_secs(5);
/// How long after `umount` the mount's process may not have noticed yet.
const UNNOTICED: Duration = Duration::from_secs(1);
const POLL: Duration = Duration::from_millis(10);

pub fn wait_for_busy_stores(time: Duration) {
    PATIENCE.get_or_init(|| time);
}

/// How long a busy store is waited for.
pub fn patience() -> Duration {
    *PATIENCE.get().unwrap_or(&USUAL_PATIENCE)
}

/// The store that a command is about, mounted or not.
pub struct Target {
    pub store: PathBuf,
    /// The mount that the path was in, if it was not the store itself.
    pub mount: Option<Mount>,
}

/// The store's own directory, locked, or the mount that has it.
pub enum Reached {
    Mounted,
    Locked(Arc<LocalDisk>),
}

impl Target {
    /// A directory that is a store, or is to become one.
    pub fn directory(typed: &Path) -> Result<Target> {
        let store = paths::resolve(typed)?;
        paths::refuse_part_of_store(&store)?;
        Ok(Target { store, mount: None })
    }

    /// The store that a path is, or that is mounted around it.
    pub fn find(path: &Path) -> Result<Target> {
        let resolved = paths::resolve(path)?;
        let is_store = paths::is_store(&resolved);
        let mount = mounts::holding(&resolved)?;
        // The root of a mount that has died cannot be looked at, and still names its store.
        if let Some(mount) = mount.clone().filter(|mount| mount.mountpoint == resolved) {
            return Ok(Target::from(mount));
        }
        if let Err(error) = resolved.metadata() {
            return Err(unusable(path, &error));
        }
        if is_store {
            return Target::directory(&resolved);
        }
        // A store that is kept in a mount is nearer than the mount, and the other way round.
        let is_in_a_store = paths::enclosing_store(&resolved).is_some_and(|store| {
            mount.as_ref().is_none_or(|mount| {
                store != mount.mountpoint && store.starts_with(&mount.mountpoint)
            })
        });
        if is_in_a_store {
            paths::refuse_part_of_store(&resolved)?;
        }
        match (mount, resolved.read_dir()) {
            (Some(mount), _) => Ok(Target::from(mount)),
            (None, Err(error)) if error.kind() == io::ErrorKind::PermissionDenied => {
                Err(unusable(path, &error))
            }
            (None, _) => Err(about(
                path,
                "it is neither a dedupfs store nor in a dedupfs mount; check the path",
            )),
        }
    }

    /// Whether the path that this was found by is in a mount, and not its root. Whoever names such
    /// a path may expect a command to act on that part alone.
    pub fn is_part(&self, path: &Path) -> bool {
        self.mount.is_some()
            && path
                .metadata()
                .is_ok_and(|found| found.ino() != Ino::ROOT.0)
    }

    /// `None` if there is no store, or its settings cannot be read.
    pub fn config(&self) -> Option<StoreConfig> {
        self.read_config().ok()
    }

    /// It takes neither the lock nor a password.
    pub fn read_config(&self) -> Result<StoreConfig> {
        let disk = LocalDisk::peek(&self.store).map_err(|error| unusable(&self.store, &error))?;
        StoreConfig::read(&disk).map_err(|error| self.failed(error))
    }

    /// Whether a mount answers for the store.
    pub fn is_served(&self) -> Result<bool> {
        Ok(self.is_listed()? && self.ask_mount::<()>(&Request::Ping, &NoProgress)?.is_some())
    }

    /// The mounts that are meant when no path is given: the one we are in, or else all.
    pub fn implied() -> Result<Vec<Target>> {
        let here = match std::env::current_dir() {
            Ok(directory) => mounts::holding(&directory)?,
            Err(_) => None,
        };
        let mut mounts = match here {
            Some(mount) => vec![mount],
            None => mounts::ours()?,
        };
        mounts.sort_by(|a, b| a.device.cmp(&b.device));
        mounts.dedup_by(|a, b| a.device == b.device);
        anyhow::ensure!(
            !mounts.is_empty(),
            "no dedupfs store is mounted; name a store, or mount one with `dedupfs mount`"
        );
        Ok(mounts.into_iter().map(Target::from).collect())
    }

    /// For a command that is about one store.
    pub fn find_or_implied(path: Option<&Path>) -> Result<Target> {
        if let Some(path) = path {
            return Target::find(path);
        }
        match <[Target; 1]>::try_from(Target::implied()?) {
            Ok([only]) => Ok(only),
            Err(_) => anyhow::bail!("several stores are mounted; name the one to check"),
        }
    }

    pub fn failed(&self, why: impl std::fmt::Display) -> anyhow::Error {
        about(&self.store, why)
    }

    /// Whether the kernel's table has a mount of the store.
    fn is_listed(&self) -> Result<bool> {
        Ok(!mounts::of_store(&self.store)?.is_empty())
    }

    pub fn connect(&self) -> Result<Option<Client>> {
        let device = self.mount.as_ref().map(|mount| mount.device.as_str());
        Client::connect(&self.store, device).map_err(|error| unusable(&self.store, &error))
    }

    /// `None` if no mount serves the store, or it is closing.
    pub fn ask_mount<T: DeserializeOwned>(
        &self,
        request: &Request,
        progress: &dyn Progress,
    ) -> Result<Option<T>> {
        let Some(client) = self.connect()? else {
            return Ok(None);
        };
        match client
            .ask(request, progress)
            .map_err(|error| unusable(&self.store, &error))?
        {
            Answer::Done(value) => Ok(Some(serde_json::from_value(value)?)),
            Answer::Failed(why) => Err(self.failed(why)),
            Answer::Closing => Ok(None),
        }
    }

    /// `None` if another process has the store.
    fn try_lock(&self, writable: bool) -> io::Result<Option<LocalDisk>> {
        // With a bucket even a reader changes the directory, and has it alone.
        let writable = writable || self.store.join(s3::STATE_FILE).exists();
        let Some(disk) = LocalDisk::lock(&self.store, writable)? else {
            return Ok(None);
        };
        if !writable || !paths::is_store(&self.store) {
            return Ok(Some(disk));
        }
        // Stores of version 0.1.0 have no lock file.
        match disk.make_lock_file() {
            Ok(is_ours) => Ok(is_ours.then_some(disk)),
            // A full store must still open, so that files can be deleted.
            Err(error) if disk::is_full(&error) => Ok(Some(disk)),
            Err(error) => Err(error),
        }
    }

    /// A mount that is closing is waited for, however long it takes.
    pub fn reach(&self, writable: bool) -> Result<Reached> {
        let mut since = Instant::now();
        loop {
            let locked = self.try_lock(writable);
            if let Some(disk) = locked.map_err(|error| unusable(&self.store, &error))? {
                return Ok(Reached::Locked(Arc::new(disk)));
            }
            let is_listed = self.is_listed()?;
            if self.ask_mount::<()>(&Request::Ping, &NoProgress)?.is_some() {
                if is_listed || since.elapsed() > UNNOTICED {
                    return Ok(Reached::Mounted);
                }
            } else if self.connect()?.is_some() {
                since = Instant::now();
            } else if since.elapsed() > patience() {
                return Err(
                    self.failed("another dedupfs command is using it, on this machine or another; wait for that to end, as --wait does for the command that opens it, which over ssh is `serve`")
                );
            }
            thread::sleep(POLL.max(since.elapsed().min(USUAL_PATIENCE) / 20));
        }
    }

    /// The same, but prefers a read-only mount to sharing the lock with it.
    pub fn reach_mount_first(&self, writable: bool) -> Result<Reached> {
        if self.is_served()? {
            Ok(Reached::Mounted)
        } else {
            self.reach(writable)
        }
    }

    /// For work that cannot be done beside a mount.
    pub fn lock(&self, writable: bool) -> Result<Arc<LocalDisk>> {
        match self.reach(writable)? {
            Reached::Locked(disk) => Ok(disk),
            Reached::Mounted => {
                let at = mounts::of_store(&self.store)?
                    .pop()
                    .map(|mount| format!(" at {}", printable(mount.mountpoint)));
                Err(self.failed(format_args!(
                    "it is already mounted{}; unmount it first",
                    at.unwrap_or_default()
                )))
            }
        }
    }

    /// Has the mount run the request, or runs it here. Also says whether the store is mounted.
    pub fn ask<T: DeserializeOwned>(
        &self,
        request: &Request,
        progress: &dyn Progress,
    ) -> Result<(T, bool)> {
        loop {
            if let Reached::Locked(disk) = self.reach_mount_first(request.changes_the_store())? {
                passwords::unlock(&self.store, &disk)?;
                let value = open::run_request(disk, request, progress)
                    .map_err(|error| self.failed(error))?;
                return Ok((serde_json::from_value(value)?, false));
            }
            if let Some(answer) = self.ask_mount(request, progress)? {
                return Ok((answer, true));
            }
        }
    }
}

impl From<Mount> for Target {
    fn from(mount: Mount) -> Target {
        Target {
            store: mount.store.clone(),
            mount: Some(mount),
        }
    }
}
