//! Opens the store at an `s3://` address, through a directory among the user's caches.

use std::fs::DirBuilder;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Result;

use super::bucket::{cache_size, seconds, timeout_seconds};
use super::context::Context;
use super::error::{About, about, wrong_call};
use super::memory::MemoryFlag;
use super::{new_store, paths};
use crate::base::text;
use crate::s3::{self, BucketOptions};
use crate::transfer::message::{Destination, Role};
use crate::volume::bucket_cache::{BucketCache, bucket_error};
use crate::volume::create::Blueprint;
use crate::volume::{Volume, directory};
use crate::{fs, store};

/// Enough to keep all uploads busy. Data passes through only once.
const CACHE_SIZE: u64 = 256 << 20;
const CHECK_IT: &str = "check the address and AWS_ENDPOINT_URL";
const HEADING: &str =
    "An s3:// address (with the keys and the server in the AWS_* variables or profile)";

/// How an `s3://` address is used by one command.
#[derive(clap::Args, Clone, Default, PartialEq, Eq)]
pub struct CacheFlags {
    /// Where the bucket's metadata is kept between runs [default: ~/.cache/dedupfs/buckets]
    #[arg(long, value_name = "DIRECTORY", help_heading = HEADING)]
    cache_dir: Option<PathBuf>,
    /// The most data to keep there [default: 256M]
    #[arg(long, value_name = "SIZE", value_parser = cache_size, help_heading = HEADING)]
    cache_size: Option<u64>,
    /// How long a request is tried [default: 30s]
    #[arg(long, value_name = "DURATION", value_parser = timeout_seconds, help_heading = HEADING)]
    remote_timeout: Option<u64>,
    /// How long deleted data stays in the bucket, for readers that lag [default: 10m]
    #[arg(long, value_name = "DURATION", value_parser = seconds, help_heading = HEADING)]
    grace: Option<u64>,
    /// Without keys in the variables, ask the cloud for those of this machine or container
    #[arg(long, help_heading = HEADING)]
    instance_credentials: bool,
    #[arg(skip)]
    memory: MemoryFlag,
}

impl CacheFlags {
    /// For a command that has a limit on its memory.
    pub fn within(self, memory: MemoryFlag) -> CacheFlags {
        CacheFlags { memory, ..self }
    }

    /// For a command that was given no bucket.
    pub fn require_unused(&self) -> Result<()> {
        let why = "these flags are for an s3:// address; name one, or leave them out";
        match *self == CacheFlags::default() {
            true => Ok(()),
            false => Err(wrong_call(why)),
        }
    }

    /// Opens the bucket's store for its part in a transfer, and says whether it had to be made. If
    /// it `encrypts`, a new store is encrypted.
    pub fn open(
        &self,
        context: &Context,
        address: &s3::Address,
        role: &Role,
        encrypts: bool,
    ) -> Result<(Volume, bool)> {
        let name = &PathBuf::from(address.to_string());
        let passwords = &context.passwords;
        let writable = role.writes().is_some();
        let mut cache = self.lock(context, self.options(address).about(name)?, writable)?;
        let found = s3::find(&cache.options).about(name)?;
        let settings = found.as_ref().map(|config| config.settings);
        let of_new = role.writes().and_then(|it| Some(it.new_store?.settings));
        cache.memory = Some(
            self.memory
                .for_store(&settings.or(of_new).unwrap_or_default())?,
        );
        let opened = match (&found, role.writes()) {
            (Some(config), _) => {
                if let Some(keys) = &config.keys {
                    cache.disk.set_cipher(passwords.cipher(name, keys)?);
                } else if let Some(objection) = role.objection_to_plain() {
                    // The transfer would refuse too, but only after it has taken the lease.
                    return Err(about(name, objection));
                }
                cache.open(config)
            }
            (
                None,
                Some(Destination {
                    new_store,
                    needs_encryption,
                }),
            ) => {
                let why = "it holds no dedupfs store, and --must-exist forbids making one";
                let template =
                    new_store.ok_or_else(|| about(name, format!("{why}; {CHECK_IT}")))?;
                let replica =
                    new_store::replica(passwords, name, template, needs_encryption, encrypts)?;
                cache.make(Blueprint {
                    parity: template.parity_for(true),
                    ..replica
                })
            }
            (None, _) => return Err(no_store(name)),
        };
        let volume = opened.map_err(|error| explain_opening(name, &cache, error))?;
        Ok((volume, found.is_none()))
    }

    /// Where the caches of all buckets are.
    pub fn directory(&self) -> Option<PathBuf> {
        (self.cache_dir.clone()).or_else(|| Some(paths::caches()?.join("buckets")))
    }

    pub fn options(&self, address: &s3::Address) -> store::Result<BucketOptions> {
        let defaults = BucketOptions::new(address.clone(), 0);
        let options = BucketOptions {
            cache_size: self.cache_size.unwrap_or(CACHE_SIZE),
            timeout_seconds: self.remote_timeout.unwrap_or(defaults.timeout_seconds),
            grace_seconds: self.grace.unwrap_or(defaults.grace_seconds),
            instance_credentials: self.instance_credentials,
            // Closing the store publishes all snapshots at once.
            fsync_is_local: true,
            ..defaults
        };
        options.with_connection()
    }

    /// Makes the cache's directory if it is missing, and locks it.
    pub fn lock(
        &self,
        context: &Context,
        options: BucketOptions,
        writable: bool,
    ) -> Result<BucketCache> {
        let parent = self.directory().ok_or_else(|| {
            wrong_call("this user has no home directory for the bucket's cache; give --cache-dir")
        })?;
        let path = paths::resolve(&parent.join(BucketCache::name(&options, writable)))?;
        paths::refuse_part_of_store(&path)?;
        let made = DirBuilder::new().recursive(true).mode(0o700).create(&path);
        let disk = made.and_then(|()| directory::await_lock(&path, context.patience));
        let disk = disk.map_err(|error| {
            let advice = "choose another place for the bucket's cache with --cache-dir";
            about(&path, format_args!("{}; {advice}", text::cause(&error)))
        })?;
        let why = "another dedupfs command is using its cache; wait for that to end, as --wait does, or give another --cache-dir";
        let disk = disk.ok_or_else(|| about(options.address.to_string().as_ref(), why))?;
        Ok(BucketCache {
            disk: Arc::new(disk),
            path,
            options,
            writable,
            patience: context.patience,
            memory: None,
        })
    }
}

pub fn no_store(name: &Path) -> anyhow::Error {
    about(name, format!("it holds no dedupfs store; {CHECK_IT}"))
}

/// Words a failure to open the store, which is the cache's unless it is the bucket's.
pub fn explain_opening(name: &Path, cache: &BucketCache, error: fs::Error) -> anyhow::Error {
    match bucket_error(&error) {
        Some(_) => explain(name, error),
        None => about(&cache.path, error),
    }
}

/// Words a failure for a user who has named a bucket, and knows of no directory and no mount.
pub fn explain(name: &Path, error: fs::Error) -> anyhow::Error {
    let why = match bucket_error(&error) {
        Some(s3::Error::LeftBehind(cause)) => {
            format!("{cause}; the bucket does not have all yet, so run this again")
        }
        Some(s3::Error::Taken(_, host)) => format!(
            "it has a writer already, on {host}; wait for that to end, as --wait does, or name its mount"
        ),
        Some(s3::Error::Replaced(_)) => "another writer has taken it over; run this again".into(),
        _ => error.to_string(),
    };
    about(name, why)
}
