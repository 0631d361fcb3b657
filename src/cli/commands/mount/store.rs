//! Locks the store that is to be mounted, and makes it first if that is needed and allowed.

use std::sync::Arc;

use anyhow::Result;

use crate::base::text::printable;
use crate::cli::bucket::BucketFlags;
use crate::cli::new_store::{EncryptFlag, MUST_EXIST, NewStore};
use crate::cli::passwords;
use crate::cli::settings::SettingsFlags;
use crate::cli::target::Target;
use crate::cli::upkeep::UpkeepFlags;
use crate::disk::{LocalDisk, if_present};
use crate::s3;
use crate::store::{DirState, Settings, StoreConfig};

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
    pub encrypt: EncryptFlag,
    pub upkeep: UpkeepFlags,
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
            return self.unlock(target.lock(false)?);
        }
        let needs_local_store = self.must_exist && !self.has_bucket;
        if needs_local_store && matches!(if_present(target.store.metadata()), Ok(None)) {
            return Err(target.failed(MUST_EXIST));
        }
        let new = NewStore::make_directory(&target.store)?;
        let disk = target.lock(true)?;
        if DirState::of(&*disk).map_err(|error| target.failed(error))? == DirState::Store {
            let locked = self.unlock(disk)?;
            self.bucket_flags.update(&target.store, &*locked.disk)?;
            Ok(locked)
        } else if needs_local_store {
            Err(target.failed(MUST_EXIST))
        } else {
            self.make(new, disk)
        }
    }

    fn unlock(&self, disk: Arc<LocalDisk>) -> Result<Locked> {
        let store = &self.target.store;
        if let Ok(config) = StoreConfig::read(&*disk) {
            self.encrypt.agree_with(store, &config)?;
        }
        passwords::unlock(store, &disk)?;
        Ok(Locked {
            disk,
            new: None,
            made_at: None,
        })
    }

    fn make(&self, mut new: NewStore, disk: Arc<LocalDisk>) -> Result<Locked> {
        let target = self.target;
        new.require_vacant(&disk)?;
        new.upkeep = self.upkeep;
        let remote = self.bucket_flags.remote(&target.store, &*disk)?;
        let found = remote
            .as_ref()
            .map(s3::find)
            .transpose()
            .map_err(|error| target.failed(error))?;
        let mut made_at = None;
        let config = match (found.flatten(), &remote) {
            (Some(found), _) => self.adopt(found, &disk)?,
            (None, Some(remote)) if !self.writable || self.must_exist => {
                return Err(target.failed(s3::Error::NoStore(remote.address.clone())));
            }
            (None, remote) => {
                let config = new.config(
                    &disk,
                    self.settings,
                    remote.is_some(),
                    self.encrypt.for_new_store()?,
                )?;
                made_at = Some(printable(&target.store));
                if let Some(remote) = remote {
                    s3::make(remote, &config, &*disk).map_err(|error| target.failed(error))?;
                    made_at = Some(remote.address.to_string());
                }
                config
            }
        };
        new.format(&disk, &config, remote)?;
        Ok(Locked {
            disk,
            new: Some(new),
            made_at,
        })
    }

    /// For a new directory of a store that is in its bucket already.
    fn adopt(&self, config: StoreConfig, disk: &LocalDisk) -> Result<StoreConfig> {
        let store = &self.target.store;
        self.settings_flags.agree_with(store, config.settings)?;
        self.upkeep.agree_with(store, config.upkeep)?;
        self.encrypt.agree_with(store, &config)?;
        if let Some(keys) = config.keys {
            disk.set_cipher(Arc::new(passwords::master_key(store, &[keys])?.0));
        }
        Ok(config)
    }
}

impl Locked {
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
