//! What a store that is open for writing does with its bucket.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Instant;

use crossbeam::channel::Sender;
use parking_lot::Mutex;

use super::address::EPOCH;
use super::error::Error;
use super::lease::Lease;
use super::pages::Dirty;
use super::publisher::{Cut, Publisher};
use super::remote_state::SyncStatus;
use super::{Bucket, Role};
use crate::meta::{Changes, Rows, RowsExt};
use crate::pack::PackId;
use crate::store::descriptor::live_bytes;
use crate::store::{self, Commit, Quiesce, Result, Store};

/// A writer that has to wait gives up when no upload has succeeded for this many timeouts.
const PATIENCE: u32 = 10;
/// A smaller pack with nothing live in it is not uploaded. It will soon be removed.
const SMALL_PACK: u64 = 256 << 10;

pub struct Writing {
    pub lease: Arc<Lease>,
    /// Taken before the store's right to commit.
    publisher: Mutex<Publisher>,
    dirty: Mutex<Dirty>,
    /// Dropping it ends the renewals of the lease.
    heartbeat: Mutex<Option<Sender<()>>>,
}

impl Writing {
    pub fn new(
        lease: Arc<Lease>,
        heartbeat: Sender<()>,
        publisher: Publisher,
        dirty: Dirty,
    ) -> Self {
        let (publisher, dirty) = (Mutex::new(publisher), Mutex::new(dirty));
        Writing {
            lease,
            publisher,
            dirty,
            heartbeat: Mutex::new(Some(heartbeat)),
        }
    }
}

impl Bucket {
    fn writing(&self) -> Option<&Writing> {
        match &self.role {
            Role::Writer(writing) => Some(writing),
            Role::Follower(_) | Role::Stranded => None,
        }
    }

    pub(crate) fn check_lease(&self) -> Result<()> {
        self.writing()
            .map_or(Ok(()), |writing| writing.lease.check())
    }

    /// For after recovery, which has made the log end in `last`. Returns the pack to go on with.
    pub(crate) fn start_writing(&self, last: PackId) -> Result<PackId> {
        let writing = self.writing().ok_or(store::Error::ReadOnly)?;
        self.packs.count_local()?;
        Ok(last.next().max(PackId(writing.lease.epoch * EPOCH)))
    }

    /// Hears of the rows of each commit.
    pub(crate) fn note_commit(&self, changes: &Changes) {
        if let Some(writing) = self.writing().filter(|_| !changes.is_empty()) {
            let mut dirty = writing.dirty.lock();
            dirty.note(changes);
            self.begin_to_lag();
        }
    }

    /// Hears of each checkpoint, whose log starts in `first_of_log`.
    pub(crate) fn note_checkpoint(&self, rows: &dyn Rows, first_of_log: PackId) {
        let mut sealed = self.packs.local_before(first_of_log);
        sealed.retain(|pack| {
            matches!(rows.get(&live_bytes().at(pack.0)), Ok(Some(_)))
                || self
                    .directory
                    .usage(&pack.file())
                    .is_ok_and(|size| size > SMALL_PACK)
        });
        self.packs.queue(sealed);
    }

    fn set_publishing(&self, is_publishing: bool) -> Result<BTreeSet<PackId>> {
        let mut catalog = self.packs.catalog.lock();
        catalog.is_publishing = is_publishing;
        self.packs.clear_away(&mut catalog)?;
        Ok(catalog.removed.clone())
    }
}

impl Store {
    fn writing(&self) -> Option<(&Bucket, &Writing)> {
        let bucket = self.bucket().filter(|_| self.options.writable)?;
        Some((bucket, bucket.writing()?))
    }

    fn is_backed_up(&self, bucket: &Bucket) -> Result<bool> {
        let (waiting, open_pack) = (bucket.packs.cache.reserved(), self.space.pack_size());
        Ok(waiting > bucket.packs.cache.size / 4 * 3
            || (waiting > 2 * open_pack && self.space.is_tight()?))
    }

    /// Waits while the packs that are not uploaded fill most of the cache, or of the disk. No lock
    /// may be held.
    pub fn await_uploads(&self, above: &dyn Quiesce) -> Result<()> {
        let Some((bucket, writing)) = self.writing() else {
            return Ok(());
        };
        let start = Instant::now();
        while self.is_backed_up(bucket)? {
            writing.lease.check()?;
            if self.first_of_log() < self.writer()?.end().pack {
                self.commit(Commit::Checkpoint, above)?;
            }
            bucket
                .packs
                .queue(bucket.packs.local_before(self.first_of_log()));
            bucket
                .packs
                .await_progress(start, PATIENCE * bucket.client.timeout)?;
        }
        Ok(())
    }

    /// When this returns, all that was done before it is durable in the bucket, if there is one.
    pub fn sync_bucket(&self, above: &dyn Quiesce) -> Result<()> {
        let Some((bucket, writing)) = self.writing() else {
            return Ok(());
        };
        let publisher = &mut *writing.publisher.lock();
        writing.lease.check()?;
        publisher.confirm(bucket, &writing.lease)?;
        let published = bucket.set_publishing(true).and_then(|removed| {
            let Some((cut, at)) = self.cut(bucket, writing, removed, above)? else {
                return Ok(());
            };
            let published = publisher.publish(bucket, &writing.lease, &cut);
            let mut dirty = writing.dirty.lock();
            match published {
                Ok(()) => bucket.lag.store((!dirty.is_empty()).then_some(at)),
                Err(_) => dirty.absorb(cut.dirty),
            }
            published
        });
        bucket.set_publishing(false)?;
        published
    }

    /// A checkpoint that needs only closed packs, and its time. `None` if the bucket has it all.
    fn cut(
        &self,
        bucket: &Bucket,
        writing: &Writing,
        mut removed: BTreeSet<PackId>,
        above: &dyn Quiesce,
    ) -> Result<Option<(Cut, Instant)>> {
        removed.retain(|pack| bucket.packs.catalog.lock().uploaded.contains_key(pack));
        let mut log = self.log.lock();
        self.commit_in(&mut log, Commit::Checkpoint, above)?;
        if writing.dirty.lock().is_empty() && removed.is_empty() {
            return Ok(None);
        }
        let next_pack = self.close_log(&mut log)?;
        let (rows, dirty) = (
            self.meta.committed(),
            std::mem::take(&mut *writing.dirty.lock()),
        );
        Ok(Some((
            Cut {
                rows,
                dirty,
                next_pack,
                removed,
            },
            Instant::now(),
        )))
    }

    /// Deletes some of the objects whose grace is over. False if there were none.
    pub fn sweep_bucket(&self) -> Result<bool> {
        let Some((bucket, writing)) = self.writing() else {
            return Ok(false);
        };
        writing.publisher.lock().sweep(bucket, &writing.lease)
    }

    /// Publishes all, and leaves the bucket to the next writer. Nothing may change afterwards.
    pub fn leave_bucket(&self, above: &dyn Quiesce) -> Result<()> {
        let Some((bucket, writing)) = self.writing() else {
            return Ok(());
        };
        self.sync_bucket(above).map_err(|error| match error {
            store::Error::Bucket(error) if writing.lease.check().is_ok() => {
                Error::LeftBehind(Box::new(error)).into()
            }
            error => error,
        })?;
        if let Some(state) = &writing.publisher.lock().state {
            bucket
                .remote_state
                .lock()
                .set_status(SyncStatus::At(state.number), &*bucket.directory)?;
        }
        writing.heartbeat.lock().take();
        bucket.packs.stop_uploaders();
        // All is published. What fails here is left to the next writer, who may have to wait.
        if let Err(error) = self.sweep_bucket().and_then(|_| writing.lease.release()) {
            tracing::warn!("the bucket has all, but still names us as its writer: {error}");
        }
        Ok(())
    }
}
