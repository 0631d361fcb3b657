//! Finds the store that a path or an `s3://` address means.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::address::Address;
use super::bucket_cache::CacheFlags;
use super::bucket_target::BucketTarget;
use super::error::{About, about, unusable};
use super::{paths, whereabouts};
use crate::control::mounts::{self, Mount};
use crate::disk::LocalDisk;
use crate::fs::Ino;
use crate::s3;
use crate::store::StoreConfig;
use crate::volume::directory;

/// The store that a command is about, mounted or not.
pub struct Target {
    /// Its directory, or the address of its bucket.
    pub store: PathBuf,
    /// The mount that the path was in, if it was not the store itself.
    pub mount: Option<Mount>,
    /// `Some` if it was named by its bucket.
    pub bucket: Option<BucketTarget>,
}

impl Target {
    /// The store that a TARGET on the command line means.
    pub fn named(typed: &Path, cache: &CacheFlags) -> Result<Target> {
        let address =
            s3::Address::is_meant_by(typed.as_os_str()).then(|| Address::of_target(typed));
        let Some(address) = address.transpose()?.and_then(|it| it.bucket) else {
            cache.require_unused()?;
            return Target::find(typed);
        };
        let bucket = BucketTarget::new(&address, cache)?;
        Ok(Target {
            store: bucket.name.clone(),
            mount: None,
            bucket: Some(bucket),
        })
    }

    /// A directory that is a store, or is to become one. The disk of a store is noted.
    pub fn directory(typed: &Path) -> Result<Target> {
        let store = paths::resolve(typed)?;
        paths::refuse_part_of_store(&store)?;
        if directory::is_store(&store) {
            whereabouts::remember(&store);
        }
        Ok(Target {
            store,
            mount: None,
            bucket: None,
        })
    }

    /// The store that a path is, or that is mounted around it.
    pub fn find(path: &Path) -> Result<Target> {
        let resolved = paths::resolve(path)?;
        let is_store = directory::is_store(&resolved);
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
        let is_in_a_store = directory::enclosing_store(&resolved).is_some_and(|store| {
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

    /// Where the path that this was found by lies in the store's tree. It is empty for all of it.
    pub fn path_in_tree(&self, path: &Path) -> Result<PathBuf> {
        let Some(mount) = &self.mount else {
            return Ok(PathBuf::new());
        };
        let resolved = paths::resolve(path)?;
        let in_tree = mount.root.join(resolved.strip_prefix(&mount.mountpoint)?);
        Ok(in_tree.strip_prefix("/")?.components().collect())
    }

    /// `None` if there is no store, or its settings cannot be read.
    pub fn config(&self) -> Option<StoreConfig> {
        self.read_config().ok()
    }

    /// It takes neither the lock nor a password.
    pub fn read_config(&self) -> Result<StoreConfig> {
        if let Some(bucket) = &self.bucket {
            return bucket.config();
        }
        let disk = LocalDisk::peek(&self.store).map_err(|error| unusable(&self.store, &error))?;
        StoreConfig::read(&disk).about(&self.store)
    }

    /// The mounts that are meant when no path is given: the one we are in, or else all.
    pub fn implied(cache: &CacheFlags) -> Result<Vec<Target>> {
        cache.require_unused()?;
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
    pub fn named_or_implied(path: Option<&Path>, cache: &CacheFlags) -> Result<Target> {
        if let Some(path) = path {
            return Target::named(path, cache);
        }
        match <[Target; 1]>::try_from(Target::implied(cache)?) {
            Ok([only]) => Ok(only),
            Err(_) => anyhow::bail!("several stores are mounted; name the one to check"),
        }
    }

    pub fn failed(&self, why: impl std::fmt::Display) -> anyhow::Error {
        about(&self.store, why)
    }
}

impl From<Mount> for Target {
    fn from(mount: Mount) -> Target {
        Target {
            store: mount.store.clone(),
            mount: Some(mount),
            bucket: None,
        }
    }
}
