//! The directory behind an `s3://` address in `push` and `pull`.
//!
//! It is an ordinary directory of a bucket store, kept among the user's caches so that the next
//! transfer fetches only what has changed. It never holds the only copy of anything, so one that
//! cannot be used is emptied.

use std::fmt::Display;
use std::fs::{self, DirBuilder};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;
use std::{env, io};

use anyhow::Result;

use super::bucket::{cache_size, timeout_seconds};
use super::error::{WrongCall, about, unusable};
use super::new_store::NewStore;
use super::open;
use super::passwords;
use super::target::{Target, patience};
use crate::base::text::{self, printable};
use crate::chunk::Rule;
use crate::disk::{Disk, LOCK_FILE, LocalDisk, if_present};
use crate::s3::{self, BucketOptions};
use crate::store::{self, Settings, StoreConfig};
use crate::transfer::message::{MAKE_NO_STORE, Role};
use crate::volume::Volume;

/// Enough to keep all uploads busy. Data passes through only once.
const CACHE_SIZE: u64 = 256 << 20;
const NO_STORE: &str = "it holds no dedupfs store; check the address and AWS_ENDPOINT_URL";

/// How an `s3://` address is used by one transfer.
#[derive(clap::Args, Default, PartialEq, Eq)]
#[command(
    next_help_heading = "An s3:// address (with the keys and the server in the AWS_* variables or profile)"
)]
pub struct CacheFlags {
    /// Where the bucket's metadata is kept between runs [default: ~/.cache/dedupfs/buckets]
    #[arg(long, value_name = "DIRECTORY")]
    cache_dir: Option<PathBuf>,
    /// The most data to keep there [default: 256M]
    #[arg(long, value_name = "SIZE", value_parser = cache_size)]
    cache_size: Option<u64>,
    /// How long a request is tried [default: 30s]
    #[arg(long, value_name = "DURATION", value_parser = timeout_seconds)]
    remote_timeout: Option<u64>,
    /// Without keys in the variables, ask the cloud for those of this machine or container
    #[arg(long)]
    instance_credentials: bool,
}

/// What the command expects of the bucket's encryption.
#[derive(Clone, Copy)]
pub struct Encryption {
    /// A new store is encrypted, and a plain one is refused.
    pub is_required: bool,
    /// Whether the user has given a password, and so takes the store to be encrypted.
    pub has_password: bool,
}

/// The locked directory of a bucket.
pub struct BucketCache {
    path: PathBuf,
    disk: Arc<LocalDisk>,
    options: BucketOptions,
    /// For a destination, the settings that a new store gets.
    receives: Option<Settings>,
}

impl CacheFlags {
    fn parent(&self) -> Result<PathBuf> {
        let of_the_user = || {
            let named = env::var_os("XDG_CACHE_HOME").map(PathBuf::from);
            let named = named.filter(|path| path.is_absolute());
            let caches = named.or_else(|| Some(env::home_dir()?.join(".cache")))?;
            Some(caches.join("dedupfs/buckets"))
        };
        let why = "this user has no home directory for the bucket's cache; give --cache-dir";
        let parent = self.cache_dir.clone().or_else(of_the_user);
        Ok(parent.ok_or_else(|| WrongCall(why.into()))?)
    }

    fn options(&self, address: &s3::Address) -> store::Result<BucketOptions> {
        let defaults = BucketOptions::new(address.clone(), 0);
        let options = BucketOptions {
            cache_size: self.cache_size.unwrap_or(CACHE_SIZE),
            timeout_seconds: self.remote_timeout.unwrap_or(defaults.timeout_seconds),
            instance_credentials: self.instance_credentials,
            ..defaults
        };
        options.with_connection()
    }
}

impl BucketCache {
    pub fn lock(address: &s3::Address, role: &Role, flags: &CacheFlags) -> Result<BucketCache> {
        let options = flags.options(address);
        let options = options.map_err(|error| about(address.to_string().as_ref(), error))?;
        let receives = match role {
            Role::Receive { settings, .. } => Some(*settings),
            _ => None,
        };
        // A reader has its own, since it must not see what a killed push has left unpublished.
        let purpose = if receives.is_some() { "push" } else { "pull" };
        let server = options.connection.as_ref().map_or("", |it| it.server());
        let hash = blake3::hash(format!("{server}\n{address}").as_bytes());
        let name = format!("{}-{purpose}", &hash.to_hex()[..32]);
        let target = Target::directory(&flags.parent()?.join(name))?;

        let mut builder = DirBuilder::new();
        let made = builder.recursive(true).mode(0o700).create(&target.store);
        made.map_err(|error| {
            let cause = text::cause(&error);
            let advice = "choose another place for the bucket's cache with --cache-dir";
            target.failed(format_args!("{cause}; {advice}"))
        })?;
        Ok(BucketCache {
            disk: target.lock(true)?,
            path: target.store,
            options,
            receives,
        })
    }

    /// Opens the bucket's store, and says whether it had to be made.
    pub fn open(self, encryption: Encryption) -> Result<(Volume, bool)> {
        let found = s3::find(&self.options).map_err(|error| self.failed(error))?;
        let config = match found {
            Some(config) => {
                self.unlock(&config, encryption)?;
                if let Some(volume) = self.reopen(&config)? {
                    return Ok((volume, false));
                }
                config
            }
            None => self.make_store(encryption)?,
        };
        self.clear().map_err(|error| unusable(&self.path, &error))?;
        let mut new = NewStore::make_directory(&self.path)?;
        new.format(&self.disk, &config, Some(self.options.clone()))?;
        new.keep();
        let volume = self.open_volume().map_err(|error| self.explain(error))?;
        Ok((volume, found.is_none()))
    }

    /// Whoever can write to the bucket can put a plain store in the place of an encrypted one.
    fn unlock(&self, config: &StoreConfig, encryption: Encryption) -> Result<()> {
        match config.keys {
            Some(keys) => {
                let (cipher, _) = passwords::master_key(&self.name(), &[keys])?;
                self.disk.set_cipher(Arc::new(cipher));
                Ok(())
            }
            None if encryption.is_required || encryption.has_password => Err(self.failed(
                "its store is not encrypted, but --encrypt, a password or an encrypted source calls for that; choose an empty prefix",
            )),
            None => Ok(()),
        }
    }

    fn make_store(&self, encryption: Encryption) -> Result<StoreConfig> {
        let Some(settings) = self.receives else {
            return Err(self.failed(NO_STORE));
        };
        if settings.chunk_size == MAKE_NO_STORE {
            return Err(self.failed(
                "it holds no dedupfs store, and --must-exist forbids making one; check the address and AWS_ENDPOINT_URL",
            ));
        }
        if encryption.has_password && !encryption.is_required {
            let why = "a new store in a bucket is not encrypted unless that is asked for; add --encrypt, or give no password";
            return Err(WrongCall(why.into()).into());
        }
        Rule::new(settings.chunker, settings.chunk_size)?;
        if encryption.is_required {
            // Asked for here, so that the prompt and its errors name the bucket.
            passwords::for_new_store(&self.name())?;
        }
        let new = NewStore::make_directory(&self.path)?;
        let config = new.config(&self.disk, settings, true, encryption.is_required)?;
        s3::make(&self.options, &config, &*self.disk).map_err(|error| self.failed(error))?;
        Ok(config)
    }

    /// Goes on from the last transfer. `None` if the directory is of no use for that.
    fn reopen(&self, config: &StoreConfig) -> Result<Option<Volume>> {
        let disk = &*self.disk;
        let is_ours = StoreConfig::read(disk).is_ok_and(|ours| ours.is_same_store(config))
            && matches!(BucketOptions::of(disk), Ok(Some(_)));
        if !is_ours {
            return Ok(None);
        }
        let kept = self.options.clone().keep_in(disk);
        kept.map_err(|error| about(&self.path, error))?;
        let error = match self.open_volume() {
            Ok(volume) => return Ok(Some(volume)),
            Err(error) => error,
        };
        match bucket_error(&error) {
            Some(s3::Error::Replaced(_) | s3::Error::Outdated(_)) | None => {
                let path = printable(&self.path);
                tracing::info!("the cache in {path} is out of date or damaged, and is made anew");
                tracing::debug!("{path}: {error}");
                Ok(None)
            }
            Some(_) => Err(self.explain(error)),
        }
    }

    /// Each attempt that meets another writer watches it for some seconds.
    fn open_volume(&self) -> crate::fs::Result<Volume> {
        let since = Instant::now();
        loop {
            let opened = open::for_command(self.disk.clone(), self.receives.is_some());
            let refusal = opened.as_ref().err().and_then(bucket_error);
            if !matches!(refusal, Some(s3::Error::Taken(..))) || since.elapsed() > patience() {
                return opened;
            }
        }
    }

    /// The address goes first, so that what a kill leaves is never taken for a cache.
    fn clear(&self) -> io::Result<()> {
        if_present(self.disk.remove(s3::STATE_FILE))?;
        self.disk.sync_dir("")?;
        for entry in fs::read_dir(&self.path)? {
            let entry = entry?;
            if entry.file_type()?.is_dir() {
                fs::remove_dir_all(entry.path())?;
            } else if entry.file_name() != LOCK_FILE {
                fs::remove_file(entry.path())?;
            }
        }
        Ok(())
    }

    fn name(&self) -> PathBuf {
        self.options.address.to_string().into()
    }

    fn failed(&self, why: impl Display) -> anyhow::Error {
        about(&self.name(), why)
    }

    fn explain(&self, error: crate::fs::Error) -> anyhow::Error {
        match bucket_error(&error) {
            Some(_) => explain(&self.name(), error),
            None => about(&self.path, error),
        }
    }
}

/// Words a failure for a user who has named a bucket, and knows of no directory and no mount.
pub fn explain(name: &Path, error: crate::fs::Error) -> anyhow::Error {
    let why = match bucket_error(&error) {
        Some(s3::Error::LeftBehind(cause)) => {
            format!("{cause}; the bucket does not have all yet, so run this again")
        }
        Some(s3::Error::Taken(_, host)) => format!(
            "it has a writer already, on {host}; wait for that to end, as --wait does, or push to its mount"
        ),
        Some(s3::Error::Replaced(_)) => "another writer has taken it over; run this again".into(),
        _ => error.to_string(),
    };
    about(name, why)
}

fn bucket_error(error: &crate::fs::Error) -> Option<&s3::Error> {
    match error {
        crate::fs::Error::Store(error) => s3::Error::within(error),
        _ => None,
    }
}
