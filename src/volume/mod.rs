//! Opens a store and wires its parts together. Below the command line, only this module and `s3`
//! know whether a store has a bucket.

mod background;
pub mod bucket_cache;
pub mod create;
mod data_pass;
pub mod directory;
mod follow;
pub mod fsck;
mod health;
pub mod keyring;
mod stats;
pub mod unmounted;

use std::ops::Deref;
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use crate::base::ignore_no_space;
use crate::base::progress::{Deadline, NoProgress, Progress};
use crate::disk::Disk;
use crate::fs::{self, Error, Fs, Ino, Reclaim, Result, Usage};
use crate::jobs::{self, Effort, Kind, Optimizer, Scheduler, SpaceMaker};
use crate::meta;
pub use crate::s3::Access;
use crate::s3::Bucket;
use crate::store::{self, Backend, Options, Setting, Store, StoreConfig, quota};
pub use background::Background;
pub use health::{HealthReport, Status, Vitals};
pub use stats::Stats;

/// How long closing may spend on work that could also wait for the next mount.
const CLOSING_CHORES: Duration = Duration::from_secs(3);
/// Copying a larger database would not end in that time, and would be thrown away.
const LARGEST_SHRUNK_AT_CLOSE: u64 = 64 << 20;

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

/// What `gc` has done. The keys are those of its JSON.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Collected {
    pub freed_bytes: u64,
    pub stored_bytes: u64,
    /// Dead space in packs that were not worth rewriting, and how much that would copy.
    pub remaining_bytes: u64,
    pub remaining_copy_bytes: u64,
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
    pub fs: Arc<Fs>,
    pub scheduler: Arc<Scheduler>,
    optimizer: Arc<Optimizer>,
    space_maker: Arc<dyn Reclaim>,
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
        let fs = Arc::new(Fs::new(store, threads)?);
        let scheduler = Arc::new(Scheduler::new(fs.clone()));
        Ok(Volume {
            optimizer: Arc::new(Optimizer::new(fs.clone(), scheduler.clone())),
            space_maker: Arc::new(SpaceMaker::new(fs.clone(), scheduler.clone())),
            fs,
            scheduler,
            bucket: attached.bucket,
        })
    }

    pub fn bucket(&self) -> Option<&Arc<Bucket>> {
        self.bucket.as_ref()
    }

    pub fn start_background(&self) -> std::io::Result<Background> {
        if self.store.options.writable {
            // A job tries again, and reports what stands in the way.
            let _ = self.store.space.ensure_reserve_file();
        }
        self.gate.set_reclaimer(Arc::downgrade(&self.space_maker));
        Background::start(
            &self.fs,
            &self.scheduler,
            &self.optimizer,
            self.bucket.as_ref(),
        )
    }

    /// Stores every buffer, and writes all rows to the database.
    pub fn checkpoint(&self) -> Result<()> {
        let committed = self.commit();
        match self.store.journal.checkpoint() {
            // The log has it all.
            Err(store::Error::NoSpace | store::Error::Metadata(_)) if committed.is_ok() => Ok(()),
            result => Ok(result?),
        }
    }

    /// Stores what is buffered and gives these jobs a moment, so that figures include the latest
    /// changes. On a full or failed disk they are given as they are.
    pub fn catch_up(&self, kinds: &[Kind]) {
        if self.store.collector.try_lock().is_some() && !self.gate.would_wait() {
            let deadline = Deadline::after(Duration::from_secs(1));
            let _ = self.scheduler.run_if_free(kinds, &deadline);
        }
        let _ = self.checkpoint();
    }

    pub fn stats(&self) -> Result<Stats> {
        self.catch_up(Kind::RELEASING);
        Stats::of(&self.fs, self.bucket.as_deref())
    }

    /// With `acknowledge`, the read errors so far no longer need attention.
    pub fn health(&self, acknowledge: bool) -> Result<HealthReport> {
        if acknowledge {
            health::acknowledge(&self.store)?;
        }
        HealthReport::of(&self.store, self.bucket.as_deref())
    }

    pub fn usage(&self, top: Ino, progress: &dyn Progress) -> Result<Usage> {
        self.catch_up(Kind::SWEEPING);
        fs::usage(&self.store, top, progress)
    }

    /// Does at once what a mount would do by itself after a deletion.
    pub fn reclaim(&self, progress: &dyn Progress) -> Result<()> {
        self.scheduler
            .run(Kind::RECLAIMING, Effort::Routine, progress)
    }

    /// Gives dead space back, and returns when that is done.
    pub fn collect(&self, effort: Effort, progress: &dyn Progress) -> Result<Collected> {
        let bucket = self.bucket.as_deref();
        self.orphans.await_kernel_forget();
        let committed = self.commit();
        if !matches!(committed, Err(Error::Store(store::Error::NoSpace))) {
            committed?;
        }
        let before = stats::stored_bytes(&self.store, bucket)?;
        if self.store.space.is_tight()? {
            // Some jobs work only with the space that later ones free.
            self.scheduler.run(Kind::COLLECTING, effort, progress)?;
        }
        self.scheduler.run(Kind::COLLECTING, effort, progress)?;
        self.checkpoint()?;
        if let Some(bucket) = bucket {
            bucket.publish(&self.store.journal)?;
            while bucket.delete_retired()? {
                progress.advance(0).map_err(store::Error::from)?;
            }
        }
        let stored_bytes = stats::stored_bytes(&self.store, bucket)?;
        let (remaining_bytes, remaining_copy_bytes) =
            jobs::sparse_remainder(&self.store.meta.read())?;
        Ok(Collected {
            freed_bytes: before.saturating_sub(stored_bytes),
            stored_bytes,
            remaining_bytes,
            remaining_copy_bytes,
        })
    }

    /// Stores the data smaller, at `level` or the store's default one, and returns when that is done.
    pub fn optimize(
        &self,
        level: Option<i32>,
        most: Option<Duration>,
        progress: &dyn Progress,
    ) -> Result<Optimized> {
        let deadline = most.and_then(|most| Instant::now().checked_add(most));
        self.orphans.await_kernel_forget();
        self.store.journal.check_writable()?;
        self.checkpoint()?;
        let before = stats::stored_bytes(&self.store, self.bucket.as_deref())?;
        // Only a run with no limit has the time to leave out first all that is about to die.
        let effort = if most.is_some() {
            Effort::Routine
        } else {
            Effort::Thorough
        };
        let unoptimized = || jobs::unoptimized_bytes(&self.store, &self.store.meta.read());
        let pass = || -> Result<(bool, u64)> {
            self.scheduler
                .run(Kind::BEFORE_OPTIMIZING, effort, progress)?;
            let finished = self.optimizer.run(level, deadline, progress)?;
            let effort = if finished {
                Effort::Thorough
            } else {
                Effort::Routine
            };
            Ok((finished, self.collect(effort, progress)?.stored_bytes))
        };
        // Reclaiming stores a few chunks anew, which a second pass then finds.
        let (finished, stored_bytes) = match pass()? {
            (true, _) if unoptimized()? > 0 => pass()?,
            ended => ended,
        };
        Ok(Optimized {
            freed_bytes: before.saturating_sub(stored_bytes),
            stored_bytes,
            unoptimized_bytes: unoptimized()?,
            finished,
        })
    }

    /// Changes the store's settings, and returns them.
    pub fn configure(&self, changes: &[Setting]) -> Result<StoreConfig> {
        let store = &self.store;
        if changes.is_empty() {
            return Ok(store.config.get());
        }
        store.journal.check_writable()?;
        let disk = &store.backend.disk;
        let cipher = disk.cipher();
        let old_limit = store.config.get().upkeep.max_size;
        // The rows then describe all packs.
        ignore_no_space(store.journal.commit())?;
        let new_limit = changes.iter().rev().find_map(Setting::max_size);
        let lowered = new_limit
            .flatten()
            .filter(|&new| old_limit.is_none_or(|old| new < old));
        if new_limit.is_some() && lowered.is_none() {
            // The settings of a store that is over its limit could not be written.
            store.space.set_limit(None).map_err(store::Error::from)?;
        }
        let config = store.config.try_update(|config| {
            changes
                .iter()
                .try_for_each(|change| change.apply(config, cipher.as_deref()))?;
            lowered.map_or(Ok(()), |limit| {
                quota::require_room(&**disk, &store.meta.read(), limit)
            })
        });
        if new_limit.is_some() {
            let limit = store.config.get().upkeep.max_size;
            quota::apply(&**disk, &store.meta.read(), &store.space, limit)?;
        }
        let config = config?;
        // A password that was removed must not come back in the copy.
        disk.sync_dir(crate::pack::DIRECTORY)
            .map_err(store::Error::from)?;
        store.backend.replication.set_config(&config)?;
        Ok(config)
    }

    /// Makes everything durable, when nothing uses the file system any more.
    pub fn close(&self) -> Result<()> {
        let store = &self.store;
        if !store.options.writable {
            return Ok(());
        }
        self.release_all();
        let saved = self.commit();

        let deadline = Deadline::after(CLOSING_CHORES);
        self.do_chores(Kind::RECLAIMING, Effort::Routine, &deadline);
        self.do_chores(&[Kind::Backup], Effort::Routine, &NoProgress);
        if store.chunks.open_indexes().is_some() {
            self.do_chores(&[Kind::Index], Effort::Thorough, &deadline);
        }
        store.journal.close_packs(|_| true);
        self.do_chores(&[Kind::ProtectNew], Effort::Thorough, &NoProgress);
        self.do_chores(
            &[Kind::ProtectOld],
            Effort::Routine,
            &Deadline::after(CLOSING_CHORES),
        );
        if let Err(error) = store::health::save(store) {
            tracing::warn!("the counts of errors are not saved: {error}");
        }
        match self.checkpoint() {
            Err(Error::Store(store::Error::NoSpace)) if saved.is_ok() => {}
            result => result?,
        }
        let database = store.backend.disk.usage(meta::FILE);
        if database.is_ok_and(|size| size <= LARGEST_SHRUNK_AT_CLOSE) {
            self.do_chores(&[Kind::Shrink], Effort::Thorough, &deadline);
        }
        ignore_no_space(store.meta.stop_shrinking())?;
        if let Some(bucket) = &self.bucket {
            bucket.leave(&store.journal)?;
        }
        Ok(())
    }

    fn do_chores(&self, kinds: &[Kind], effort: Effort, progress: &dyn Progress) {
        match self.scheduler.run(kinds, effort, progress) {
            Ok(())
            | Err(Error::Store(
                store::Error::Stopped | store::Error::NoSpace | store::Error::Failed,
            )) => {}
            Err(error) => tracing::warn!("some upkeep of the store is left for later: {error}"),
        }
    }
}
