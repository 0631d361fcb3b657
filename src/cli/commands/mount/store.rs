//! Locks the store that is to be mounted, and makes it first if that is needed and allowed.

use std::sync::Arc;

use anyhow::Result;

use crate::base::text::printable;
use crate::cli::bucket::BucketFlags;
use crate::cli::context::Context;
use crate::cli::error::About;
use crate::cli::new_store::{self, MUST_EXIST, StoreFlags};
use crate::cli::target::Target;
use crate::disk::{LocalDisk, if_present};
use crate::s3;
use crate::store::{self, DirState, StoreConfig};
use crate::volume::create::{self, NewStore};
use crate::volume::{Access, Attached};

/// The store that the call asks for.
pub struct Wanted<'a> {
    pub context: &'a Context,
    pub target: &'a Target,
    pub flags: &'a StoreFlags,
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
            return self.unlock(self.context.lock(target, false)?);
        }
        let needs_local_store = self.must_exist && !self.has_bucket;
        if needs_local_store && matches!(if_present(target.store.metadata()), Ok(None)) {
            return Err(target.failed(MUST_EXIST));
        }
        let new = new_store::make_directory(&target.store)?;
        let disk = self.context.lock(target, true)?;
        if DirState::of(&*disk).about(&target.store)? == DirState::Store {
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
        let (store, passwords) = (&self.target.store, &self.context.passwords);
        if let Ok(config) = StoreConfig::read(&*disk) {
            self.flags.agree_on_encryption(passwords, store, &config)?;
        }
        passwords.unlock(store, &disk)?;
        Ok(Locked {
            disk,
            new: None,
            made_at: None,
        })
    }

    fn make(&self, mut new: NewStore, disk: Arc<LocalDisk>) -> Result<Locked> {
        let (store, passwords) = (&self.target.store, &self.context.passwords);
        create::require_vacant(&disk).about(store)?;
        let remote = self.bucket_flags.remote(store, &*disk)?;
        let found = remote.as_ref().map(s3::find).transpose().about(store)?;
        let made_at = match (found.flatten(), &remote) {
            (Some(config), _) => {
                self.flags.agree_with(store, &config)?;
                self.flags.agree_on_encryption(passwords, store, &config)?;
                if let Some(keys) = &config.keys {
                    disk.set_cipher(passwords.cipher(store, keys)?);
                }
                new.format(&disk, &config, remote).about(store)?;
                None
            }
            (None, Some(remote)) if !self.writable || self.must_exist => {
                return Err(s3::Error::NoStore(remote.address.clone())).about(store);
            }
            (None, bucket) => {
                let place = bucket
                    .as_ref()
                    .map_or(printable(store), |it| it.address.to_string());
                let blueprint = self.flags.blueprint(passwords, store, bucket.is_some())?;
                new.make(&disk, blueprint, remote).about(store)?;
                Some(place)
            }
        };
        Ok(Locked {
            disk,
            new: Some(new),
            made_at,
        })
    }
}

impl Locked {
    /// Joins the directory to its bucket. If that is damaged, a new directory stays for the repair.
    pub fn attach(&mut self, access: Access) -> store::Result<Attached> {
        Attached::new(self.disk.clone(), access).inspect_err(|error| {
            if let Some(new) = self.new.take_if(|_| s3::Error::damage_in(error).is_some()) {
                new.keep();
            }
        })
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
