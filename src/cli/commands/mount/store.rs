//! Locks the store that is to be mounted, and makes it first if that is needed and allowed.

use std::sync::Arc;

use anyhow::Result;

use crate::base::text::printable;
use crate::cli::bucket::BucketFlags;
use crate::cli::new_store::{MUST_EXIST, NewStore};
use crate::cli::settings::SettingsFlags;
use crate::cli::target::Target;
use crate::disk::{LocalDisk, if_present};
use crate::s3;
use crate::store::{DirState, Settings};

/// The store that the call asks for.
pub struct Wanted<'a> {
    pub target: &'a Target,
    /// For a new store.
    pub settings: Settings,
    pub settings_flags: &'a SettingsFlags,
    pub bucket_flags: &'a BucketFlags,
    pub has_bucket: bool,
    pub writable: bool,
    pub must_exist: bool,
}

/// A store's locked directory. Whatever was made for it is removed again, unless it is kept.
pub struct Locked {
    pub disk: Arc<LocalDisk>,
    new: Option<NewStore>,
    /// Where a new store was made. A new directory for a store in a bucket is not one.
    made_at: Option<String>,
}

impl Wanted<'_> {
    pub fn lock_or_make(&self) -> Result<Locked> {
        let target = self.target;
        if !self.writable && !self.has_bucket {
            return Ok(Locked::existing(target.lock(false)?));
        }
        let needs_local_store = self.must_exist && !self.has_bucket;
        if needs_local_store && matches!(if_present(target.store.metadata()), Ok(None)) {
            return Err(target.failed(MUST_EXIST));
        }
        let new = NewStore::make_directory(&target.store)?;
        let disk = target.lock(true)?;
        if DirState::of(&*disk).map_err(|error| target.failed(error))? == DirState::Store {
            self.bucket_flags.update(&target.store, &*disk)?;
            Ok(Locked::existing(disk))
        } else if needs_local_store {
            Err(target.failed(MUST_EXIST))
        } else {
            self.make(new, disk)
        }
    }

    fn make(&self, mut new: NewStore, disk: Arc<LocalDisk>) -> Result<Locked> {
        let target = self.target;
        new.require_vacant(&disk)?;
        let remote = self.bucket_flags.remote(&target.store, &*disk)?;
        let mut config = new.config(self.settings, remote.is_some())?;
        let mut made_at = Some(printable(&target.store));
        if let Some(remote) = &remote {
            let may_make = self.writable && !self.must_exist;
            let found = s3::find_or_make(remote, may_make.then_some(config));
            let found = found.map_err(|error| target.failed(error))?;
            self.settings_flags
                .agree_with(&target.store, found.settings)?;
            made_at = (found.salt == config.salt).then(|| remote.address.to_string());
            config = found;
        }
        new.format(&disk, &config, remote)?;
        Ok(Locked {
            disk,
            new: Some(new),
            made_at,
        })
    }
}

impl Locked {
    fn existing(disk: Arc<LocalDisk>) -> Locked {
        Locked {
            disk,
            new: None,
            made_at: None,
        }
    }

    /// For when the store has been mounted.
    pub fn keep(self) -> Arc<LocalDisk> {
        if let Some(new) = self.new {
            new.keep();
        }
        if let Some(place) = self.made_at {
            tracing::info!("made a new store at {place}");
        }
        self.disk
    }
}
