//! The directory behind a store that is named by its bucket alone.
//!
//! It is an ordinary directory of a bucket store, kept among the user's caches so that the next
//! command fetches only what has changed. It never holds the only copy of anything, so one that
//! cannot be used is emptied.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fs, io};

use super::create::{Blueprint, NewStore};
use super::fsck::{self, DataPass, Verdict};
use super::{Volume, directory, unmounted};
use crate::base::memory::Memory;
use crate::base::progress::Progress;
use crate::base::text::printable;
use crate::disk::{Disk, LOCK_FILE, LocalDisk, if_present};
use crate::fs::{Error, Result};
use crate::s3::{self, BucketOptions};
use crate::store::{self, DamageNote, Options, StoreConfig};

/// The locked directory of a bucket.
pub struct BucketCache {
    pub path: PathBuf,
    pub disk: Arc<LocalDisk>,
    pub options: BucketOptions,
    pub writable: bool,
    /// How long another writer of the bucket is waited for.
    pub patience: Duration,
    /// `None` leaves it to the store's settings.
    pub memory: Option<Memory>,
}

impl BucketCache {
    /// The directory's name. A reader has its own, since it must not see what a killed writer has
    /// left unpublished.
    pub fn name(options: &BucketOptions, writable: bool) -> String {
        let purpose = if writable { "push" } else { "pull" };
        let server = options.connection.as_ref().map_or("", |it| it.server());
        let hash = blake3::hash(format!("{server}\n{}", options.address).as_bytes());
        format!("{}-{purpose}", &hash.to_hex()[..32])
    }

    /// Opens the store that the bucket has. The directory must have its key, if it is encrypted.
    pub fn open(&self, config: &StoreConfig) -> Result<Volume> {
        self.refuse_earlier_key(config)?;
        if let Some(volume) = self.reopen(config)? {
            return Ok(volume);
        }
        self.lay_out(config)?;
        self.open_volume()
    }

    /// Checks the bucket. All its metadata is downloaded anew, so that the cache hides no loss.
    pub fn check(
        &self,
        config: &StoreConfig,
        pass: Option<DataPass>,
        progress: &dyn Progress,
    ) -> Result<Verdict> {
        let noted = self.resume(config)?.then(|| DamageNote::read(&*self.disk));
        self.lay_out(config)?;
        noted.unwrap_or_default().write(&*self.disk)?;
        let verdict = fsck::check(self.disk.clone(), self.store_options(), pass, progress)?;
        if let Some(note) = &verdict.report.note {
            note.write(&*self.disk)?;
        }
        Ok(verdict)
    }

    /// Mends the bucket. What the directory has may be lost there, so it is emptied only if another
    /// writer has gone on without it.
    pub fn repair(
        &self,
        config: &StoreConfig,
        pass: impl Fn() -> Option<DataPass>,
        progress: &dyn Progress,
    ) -> Result<Verdict> {
        self.refuse_earlier_key(config)?;
        let repair = || {
            self.attach(|| fsck::repair(self.disk.clone(), self.store_options(), pass(), progress))
        };
        if self.resume(config)? {
            let repaired = repair();
            let refusal = repaired.as_ref().err().and_then(bucket_error);
            if !matches!(
                refusal,
                Some(s3::Error::Replaced(_) | s3::Error::Outdated(_))
            ) {
                return repaired;
            }
        }
        self.lay_out(config)?;
        repair()
    }

    /// Makes a store in a bucket that has none, and opens it.
    pub fn make(&self, blueprint: Blueprint) -> Result<Volume> {
        let mut new = self.clear().map_err(store::Error::from)?;
        new.make(&self.disk, blueprint, Some(self.options.clone()))?;
        new.keep();
        self.open_volume()
    }

    /// With a root from before a removal, new data would go where the removed password reads it.
    fn refuse_earlier_key(&self, published: &StoreConfig) -> store::Result<()> {
        let is_later = |ours: StoreConfig| {
            ours.salt == published.salt && ours.key_number() > published.key_number()
        };
        // This disk has no key, and so reads settings that the published keys cannot verify.
        if self.writable && StoreConfig::read(&LocalDisk::peek(&self.path)?).is_ok_and(is_later) {
            return Err(store::Error::Refused(
                "its bucket has a root from before a password was removed; put the newest root back, or delete this cache and remove the password again".into(),
            ));
        }
        Ok(())
    }

    /// Makes the directory an empty one of this store.
    fn lay_out(&self, config: &StoreConfig) -> Result<()> {
        let mut new = self.clear().map_err(store::Error::from)?;
        new.format(&self.disk, config, Some(self.options.clone()))?;
        new.keep();
        Ok(())
    }

    /// Gives the directory this command's options. False if it is no cache of this store.
    fn resume(&self, config: &StoreConfig) -> Result<bool> {
        let disk = &*self.disk;
        let is_ours = StoreConfig::read(disk).is_ok_and(|ours| ours.is_same_store(config))
            && matches!(BucketOptions::of(disk), Ok(Some(_)));
        if is_ours {
            self.options.clone().keep_in(disk)?;
        }
        Ok(is_ours)
    }

    /// Goes on from the last command. `None` if the directory is of no use for that.
    fn reopen(&self, config: &StoreConfig) -> Result<Option<Volume>> {
        if !self.resume(config)? {
            return Ok(None);
        }
        let error = match self.open_volume() {
            // A cache that is newer than its bucket would offer snapshots that the bucket lacks.
            Ok(volume) if !self.writable && !volume.bucket().is_some_and(|it| it.is_followed()) => {
                return Ok(None);
            }
            Ok(volume) => return Ok(Some(volume)),
            Err(error) => error,
        };
        match bucket_error(&error) {
            Some(s3::Error::Replaced(_) | s3::Error::Outdated(_) | s3::Error::OlderRoot(_))
            | None => {
                let path = printable(&self.path);
                tracing::info!("the cache in {path} is out of date or damaged, and is made anew");
                tracing::debug!("{path}: {error}");
                Ok(None)
            }
            Some(_) => Err(error),
        }
    }

    fn open_volume(&self) -> Result<Volume> {
        let volume = self.attach(|| Volume::open(self.disk.clone(), self.store_options(), 0))?;
        volume.bucket().inspect(|bucket| bucket.keep_in_step());
        Ok(volume)
    }

    fn store_options(&self) -> Options {
        let mut options = unmounted::options(&self.disk, self.writable);
        options.memory = self.memory.unwrap_or(options.memory);
        options
    }

    /// Runs what joins the directory to its bucket, again while another writer has that. Each such
    /// attempt watches the writer for some seconds.
    fn attach<T>(&self, join: impl Fn() -> Result<T>) -> Result<T> {
        if self.writable {
            self.take_over_findings()?;
        }
        let since = Instant::now();
        loop {
            let joined = join();
            let refusal = joined.as_ref().err().and_then(bucket_error);
            if !matches!(refusal, Some(s3::Error::Taken(..))) || since.elapsed() > self.patience {
                return joined;
            }
        }
    }

    /// A check notes damage in the reader's directory, and only a writer can record and heal it.
    fn take_over_findings(&self) -> store::Result<()> {
        let path = (self.path).with_file_name(BucketCache::name(&self.options, false));
        let has_findings = |disk: LocalDisk| DamageNote::read(&disk) != DamageNote::default();
        if LocalDisk::peek(&path).is_ok_and(has_findings)
            && let Some(reader) = directory::try_lock(&path, true)?
            && let (Ok(theirs), Ok(ours)) =
                (StoreConfig::read(&reader), StoreConfig::read(&*self.disk))
            && theirs.is_same_store(&ours)
        {
            DamageNote::read(&reader).write(&*self.disk)?;
            DamageNote::default().write(&reader)?;
        }
        Ok(())
    }

    /// Empties the directory. The address goes first, so that what a kill leaves is never taken for a cache.
    pub fn clear(&self) -> io::Result<NewStore> {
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
        NewStore::make_directory(&self.path)
    }
}

/// The bucket's own error, if that is the cause.
pub fn bucket_error(error: &Error) -> Option<&s3::Error> {
    match error {
        Error::Store(error) => s3::Error::within(error),
        _ => None,
    }
}
