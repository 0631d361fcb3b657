//! A store that a command names by its `s3://` address, and uses through a cache.

use std::cell::OnceCell;
use std::path::PathBuf;

use anyhow::Result;

use super::bucket_cache::{CacheFlags, explain, explain_opening, no_store};
use super::context::Context;
use super::error::About;
use crate::base::progress::Progress;
use crate::fs;
use crate::s3::{self, BucketOptions};
use crate::store::{self, StoreConfig};
use crate::volume::Volume;
use crate::volume::bucket_cache::BucketCache;
use crate::volume::fsck::{DataPass, Verdict};

/// A bucket that is to hold a store. No request is made until one is needed.
pub struct BucketTarget {
    pub name: PathBuf,
    pub options: BucketOptions,
    flags: CacheFlags,
    found: OnceCell<store::Result<Option<StoreConfig>>>,
}

impl BucketTarget {
    pub fn new(address: &s3::Address, flags: &CacheFlags) -> Result<BucketTarget> {
        let name = PathBuf::from(address.to_string());
        Ok(BucketTarget {
            options: flags.options(address).about(&name)?,
            flags: flags.clone(),
            found: OnceCell::new(),
            name,
        })
    }

    /// The store's settings, as they were when this was first asked.
    pub fn config(&self) -> Result<StoreConfig> {
        let found = self.find().as_ref().about(&self.name)?;
        found.clone().ok_or_else(|| no_store(&self.name))
    }

    /// Opens the store, does the work, and closes it however that went.
    pub fn run<T>(
        &self,
        context: &Context,
        writable: bool,
        work: impl FnOnce(&Volume) -> fs::Result<T>,
    ) -> Result<T> {
        let config = self.config()?;
        let cache = self.unlocked_cache(context, &config, writable)?;
        let opened = cache.open(&config);
        let volume = opened.map_err(|error| explain_opening(&self.name, &cache, error))?;
        let done = work(&volume);
        (volume.close().and(done)).map_err(|error| explain(&self.name, error))
    }

    pub fn check(
        &self,
        context: &Context,
        pass: Option<DataPass>,
        progress: &dyn Progress,
    ) -> Result<Verdict> {
        if let Some(loss) = self.loss_of_root() {
            return Ok(Verdict::of_problem(loss));
        }
        let config = self.config()?;
        let cache = self.unlocked_cache(context, &config, false)?;
        (cache.check(&config, pass, progress)).map_err(|error| explain(&self.name, error))
    }

    /// If the root is lost, a cache may have the last copy of the settings and the keys.
    pub fn repair(
        &self,
        context: &Context,
        pass: impl Fn() -> Option<DataPass>,
        progress: &dyn Progress,
    ) -> Result<Verdict> {
        let config = match self.loss_of_root() {
            Some(_) => self.cached_config(context)?,
            None => self.config()?,
        };
        let cache = self.unlocked_cache(context, &config, true)?;
        (cache.repair(&config, pass, progress)).map_err(|error| explain(&self.name, error))
    }

    /// The locked cache of a writer, or that of a reader.
    pub fn cache(&self, context: &Context, writable: bool) -> Result<BucketCache> {
        self.flags.lock(context, self.options.clone(), writable)
    }

    fn unlocked_cache(
        &self,
        context: &Context,
        config: &StoreConfig,
        writable: bool,
    ) -> Result<BucketCache> {
        let cache = self.cache(context, writable)?;
        if let Some(keys) = &config.keys {
            (cache.disk).set_cipher(context.passwords.cipher(&self.name, keys)?);
        }
        Ok(cache)
    }

    fn cached_config(&self, context: &Context) -> Result<StoreConfig> {
        let mut configs = Vec::new();
        for writable in [true, false] {
            configs.extend(StoreConfig::read(&*self.cache(context, writable)?.disk));
        }
        let why = "its root is lost, and this user has no cache of it; run `dedupfs rewind` if the bucket has versions, or repair it where it was last used";
        let newest = configs.into_iter().max_by_key(StoreConfig::revision);
        newest.ok_or(why).about(&self.name)
    }

    fn find(&self) -> &store::Result<Option<StoreConfig>> {
        self.found.get_or_init(|| s3::find(&self.options))
    }

    fn loss_of_root(&self) -> Option<&s3::Error> {
        s3::Error::damage_in(self.find().as_ref().err()?)
    }
}
