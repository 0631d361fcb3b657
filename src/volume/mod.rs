//! Opens a store and wires its parts together. Below the command line, only this module and `s3`
//! know whether a store has a bucket.

pub mod bucket_cache;
mod collect;
pub mod create;
mod data_pass;
pub mod directory;
mod follow;
pub mod fsck;
mod health;
pub mod keyring;
mod publish;
mod stats;
pub mod unmounted;

use std::ops::Deref;
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use crate::base::progress::{Deadline, Progress};
use crate::disk::Disk;
use crate::fs::{self, Fs, Ino, Result, Usage};
use crate::optimize::{Optimizer, unoptimized_bytes};
pub use crate::s3::Access;
use crate::s3::Bucket;
use crate::store::job::{Effort, Kind};
use crate::store::{self, Backend, Lanes, Options, Setting, Store, StoreConfig};
pub use collect::{Collected, Forecast};
pub use health::{HealthReport, Status, Vitals};
pub use stats::Stats;

/// Users' writes may leave more to optimize after every pass.
const MOST_PASSES: usize = 4;

/// A store's directory, joined to its bucket if it has one.
pub struct Attached {
    pub backend: Backend,
    pub bucket: Option<Arc<Bucket>>,
}

impl Attached {
    /// With a bucket even reading changes the directory, so the caller must have that to itself.
    pub fn new(disk: Arc<dyn Disk>, access: Access) -> store::Result<Attached> {
        let bucket = Bucket::attach(disk.clone(), access)?.map(Arc::new);
        let backend = bucket
            .as_ref()
            .map_or_else(|| Backend::local(disk), Bucket::backend);
        Ok(Attached { backend, bucket })
    }
}

/// What `optimize` has done. The keys are those of its JSON.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Optimized {
    pub freed_bytes: u64,
    pub stored_bytes: u64,
    pub unoptimized_bytes: u64,
    /// False if its time was up first.
    pub finished: bool,
}

/// An open store with its file system and jobs.
pub struct Volume {
    fs: Arc<Fs>,
    optimizer: Optimizer,
    bucket: Option<Arc<Bucket>>,
}

impl Deref for Volume {
    type Target = Fs;

    fn deref(&self) -> &Fs {
        &self.fs
    }
}

impl Volume {
    /// With no `threads`, each write is stored by its caller.
    pub fn open(disk: Arc<dyn Disk>, options: Options, threads: usize) -> Result<Volume> {
        let access = if options.writable {
            Access::Write
        } else {
            Access::Read
        };
        Volume::on(Attached::new(disk, access)?, options, threads)
    }

    pub fn on(attached: Attached, options: Options, threads: usize) -> Result<Volume> {
        let store = Arc::new(Store::open(attached.backend, options)?);
        Ok(Volume {
            fs: Arc::new(Fs::new(store, threads)?),
            optimizer: Optimizer::default(),
            bucket: attached.bucket,
        })
    }

    pub fn fs(&self) -> &Arc<Fs> {
        &self.fs
    }

    pub fn bucket(&self) -> Option<&Arc<Bucket>> {
        self.bucket.as_ref()
    }

    /// Starts the threads of a mount, which run until the result is dropped.
    pub fn start_background(&self) -> std::io::Result<Lanes> {
        let store = self.store();
        let options = store.options();
        match (self.bucket.clone(), options.optimize_after) {
            (Some(bucket), _) if bucket.is_followed() => {
                store.register(follow::Follow::new(bucket, self.kernel().clone()))
            }
            _ if !options.writable => {}
            // With a bucket, the optimizer would download all that it works on.
            (Some(bucket), _) => store.register(publish::Publish(bucket)),
            (None, Some(cold)) => self.optimizer.work_when_idle(store, cold),
            (None, None) => {}
        }
        Lanes::start(store)
    }

    /// Stores every buffer and commits, and writes the rows to the database if that can be done.
    pub fn checkpoint(&self) -> Result<()> {
        self.commit()?;
        Ok(self.store().tidy()?)
    }

    /// Stores what is buffered and gives these jobs a moment, so that figures include the latest
    /// changes. On a full or failed disk they are given as they are.
    pub fn catch_up(&self, kinds: &[Kind]) {
        let _ = (self.store()).run_if_free(kinds, &Deadline::after(Duration::from_secs(1)));
        let _ = self.checkpoint();
    }

    pub fn stats(&self) -> Result<Stats> {
        self.catch_up(Kind::RELEASING);
        Stats::of(&self.fs, self.bucket.as_deref())
    }

    /// With `acknowledge`, the read errors so far no longer need attention.
    pub fn health(&self, acknowledge: bool) -> Result<HealthReport> {
        if acknowledge {
            health::acknowledge(self.store())?;
        }
        HealthReport::of(self.store(), self.bucket.as_deref())
    }

    pub fn usage(&self, top: Ino, progress: &dyn Progress) -> Result<Usage> {
        self.catch_up(Kind::SWEEPING);
        fs::usage(self.store(), top, progress)
    }

    /// Does at once what a mount would do by itself after a deletion.
    pub fn reclaim(&self, progress: &dyn Progress) -> Result<()> {
        Ok(self
            .store()
            .run(Kind::RECLAIMING, Effort::Routine, progress)?)
    }

    /// Stores the data smaller, at `level` or the store's default one, and returns when that is done.
    pub fn optimize(
        &self,
        level: Option<i32>,
        most: Option<Duration>,
        progress: &dyn Progress,
    ) -> Result<Optimized> {
        let deadline = most.and_then(|most| Instant::now().checked_add(most));
        self.await_deletions();
        self.store().check_writable()?;
        self.checkpoint()?;
        let before = stats::stored_bytes(self.store(), self.bucket.as_deref())?;
        // Only a run with no limit has the time to leave out first all that is about to die.
        let effort = if most.is_some() {
            Effort::Routine
        } else {
            Effort::Thorough
        };
        let unoptimized = || unoptimized_bytes(self.store(), &self.store().rows());
        let is_in_use = || self.files().any_open();
        let pass = || -> Result<(bool, u64)> {
            self.store()
                .run(Kind::BEFORE_OPTIMIZING, effort, progress)?;
            let finished =
                self.optimizer
                    .run(self.store(), level, deadline, &is_in_use, progress)?;
            let effort = if finished {
                Effort::Thorough
            } else {
                Effort::Routine
            };
            Ok((finished, self.collect(effort, progress)?.stored_bytes))
        };
        // Reclaiming stores a few chunks anew, which a further pass then finds. On a nearly full disk it
        // may do so only once a pass has freed the space.
        let (mut finished, mut stored_bytes) = pass()?;
        for _ in 1..MOST_PASSES {
            if finished && unoptimized()? > 0 {
                (finished, stored_bytes) = pass()?;
            }
        }
        Ok(Optimized {
            freed_bytes: before.saturating_sub(stored_bytes),
            stored_bytes,
            unoptimized_bytes: unoptimized()?,
            finished,
        })
    }

    /// Changes the store's settings, and returns them.
    pub fn configure(&self, changes: &[Setting]) -> Result<StoreConfig> {
        Ok(self.store().configure(changes)?)
    }

    /// Makes everything durable, when nothing uses the file system any more.
    pub fn close(&self) -> Result<()> {
        let store = self.store();
        if !store.options().writable {
            return Ok(());
        }
        self.release_all();
        store.close()?;
        Ok((self.bucket.as_ref()).map_or(Ok(()), |bucket| bucket.leave(store))?)
    }
}
