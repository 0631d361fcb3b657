//! Finds the store that a path means, and reaches it: through its mount, or by opening it.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{io, thread};

use anyhow::Result;
use serde::de::DeserializeOwned;

use super::output::{about, unusable};
use crate::base::memory::Memory;
use crate::base::progress::{Progress, Unwatched};
use crate::base::text::printable;
use crate::chunk::{Cpu, Rule};
use crate::control::mounts::{self, Mount};
use crate::control::{Answer, Client, Request};
use crate::disk::LocalDisk;
use crate::fs::Fs;
use crate::store::{Options, Settings, Store, StoreConfig, settings};

/// How long a process that holds the store, and is not a mount that is closing, is waited for.
const PATIENCE: Duration = Duration::from_secs(5);
const POLL: Duration = Duration::from_millis(10);

/// An absolute path with no links in it, as far as it exists and answers.
pub fn resolve(path: &Path) -> Result<PathBuf> {
    let absolute = std::path::absolute(path).map_err(|error| unusable(path, &error))?;
    let resolved = absolute.ancestors().find_map(|start| {
        let rest = absolute.strip_prefix(start).ok()?;
        Some(rest.iter().fold(
            start.canonicalize().ok()?,
            |path, name| match name.to_str() {
                Some("..") => path.parent().map_or(path.clone(), Path::to_owned),
                _ => path.join(name),
            },
        ))
    });
    Ok(resolved.unwrap_or(absolute))
}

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
    pub fn find(path: &Path) -> Result<Target> {
        let resolved = resolve(path)?;
        let is_store = [config::FILE, config::COPY]
            .iter()
            .any(|name| resolved.join(name).is_file());
        let mount =
            mounts::holding(&resolved)?.filter(|mount| !is_store || mount.mountpoint == resolved);
        if mount
            .as_ref()
            .is_none_or(|mount| mount.mountpoint != resolved)
        {
            resolved
                .metadata()
                .map_err(|error| unusable(path, &error))?;
        }
        match mount {
            Some(mount) => Ok(Target::from(mount)),
            None if is_store => Ok(Target {
                store: resolved,
                mount: None,
            }),
            None => match resolved.read_dir() {
                Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                    Err(unusable(path, &error))
                }
                _ => Err(about(
                    path,
                    "it is neither a dedupfs store nor in a dedupfs mount; check the path",
                )),
            },
        }
    }

    /// The mounts that are meant when no path is given: the one we are in, or else all.
    pub fn implied() -> Result<Vec<Target>> {
        let here = std::env::current_dir()
            .ok()
            .map(|here| mounts::holding(&here))
            .transpose()?
            .flatten();
        let mut mounts = here.map_or_else(mounts::ours, |mount| Ok(vec![mount]))?;
        mounts.sort_by(|a, b| a.device.cmp(&b.device));
        mounts.dedup_by(|a, b| a.device == b.device);
        anyhow::ensure!(
            !mounts.is_empty(),
            "no dedupfs store is mounted; name a store, or mount one with `dedupfs mount`"
        );
        Ok(mounts.into_iter().map(Target::from).collect())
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

    /// A mount that is closing is waited for, however long it takes.
    pub fn reach(&self, writable: bool) -> Result<Reached> {
        let mut since = Instant::now();
        loop {
            if let Some(disk) = LocalDisk::lock(&self.store, writable)
                .map_err(|error| unusable(&self.store, &error))?
            {
                return Ok(Reached::Locked(Arc::new(disk)));
            }
            let is_listed = self.is_listed()?;
            if self.ask_mount::<()>(&Request::Ping, &Unwatched)?.is_some() {
                // Just after `umount` the process may not have noticed yet.
                if is_listed || since.elapsed() > PATIENCE / 5 {
                    return Ok(Reached::Mounted);
                }
            } else if self.connect()?.is_some() {
                since = Instant::now();
            } else if since.elapsed() > PATIENCE {
                return Err(
                    self.failed("another dedupfs command is using it; wait for that to end")
                );
            }
            thread::sleep(POLL);
        }
    }

    /// The same, but prefers a read-only mount to sharing the lock with it.
    pub fn reach_mount_first(&self, writable: bool) -> Result<Reached> {
        let is_served =
            self.is_listed()? && self.ask_mount::<()>(&Request::Ping, &Unwatched)?.is_some();
        if is_served {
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
                let value =
                    run_here(disk, request, progress).map_err(|error| self.failed(error))?;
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

pub fn largest_chunk(settings: &Settings) -> usize {
    Rule::new(settings.chunker, settings.chunk_size).map_or(0, |rule| rule.max_size())
}

/// How a command other than `mount` uses a store.
pub fn options_for(disk: &LocalDisk, writable: bool) -> Options {
    let settings = StoreConfig::read(disk).map_or(Settings::default(), |config| config.settings);
    let memory = Memory::default_for(largest_chunk(&settings));
    Options {
        device: Cpu::widest().device(),
        spill: disk.path(""),
        ..Options::new(writable, memory)
    }
}

/// The file system of a store that is not mounted.
pub fn open_here(disk: Arc<LocalDisk>, writable: bool) -> crate::fs::Result<Arc<Fs>> {
    let options = options_for(&disk, writable);
    Fs::new(Store::open(disk, options)?, 0)
}

fn run_here(
    disk: Arc<LocalDisk>,
    request: &Request,
    progress: &dyn Progress,
) -> crate::fs::Result<serde_json::Value> {
    let fs = open_here(disk, request.changes_the_store())?;
    let result = request.run(&fs, progress);
    fs.close()?;
    result
}
