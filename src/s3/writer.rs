//! What a store that is open for writing does with its bucket.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crossbeam::channel::Sender;
use parking_lot::Mutex;

use super::address::EPOCH;
use super::client::Client;
use super::lease::Lease;
use super::packs::{PackChanges, Tiers, Uploader};
use super::publisher::{Publication, Publisher};
use super::report::Gauges;
use super::rounds::Rounds;
use crate::base::{Error, Result, caller};
use crate::meta::{ALL, Changes, DirtyRanges, ReadView, RowsExt};
use crate::pack::{PackId, catalog};
use crate::store::{Commits, Space, StoreConfig};

/// A write that has to wait gives up when no upload has succeeded for this many timeouts.
const PATIENCE: u32 = 10;

/// What a writer starts from.
pub struct Parts {
    pub client: Arc<Client>,
    pub tiers: Arc<Tiers>,
    pub gauges: Arc<Gauges>,
    pub lease: Arc<Lease>,
    /// Dropping it ends the renewals of the lease.
    pub heartbeat: Sender<()>,
    pub publisher: Publisher,
    /// Where the directory's rows may differ from the published ones.
    pub dirty: DirtyRanges,
    /// Whether the manifest may have packs that the rows have not, or the other way round.
    pub must_match_packs: bool,
    /// Whether another writer was replaced, whose last uploads may yet arrive.
    pub has_replaced: bool,
}

/// Uploads a store's packs and publishes its commits.
pub struct Writer {
    pub lease: Arc<Lease>,
    heartbeat: Mutex<Option<Sender<()>>>,
    tiers: Arc<Tiers>,
    uploader: Arc<Uploader>,
    space: Space,
    gauges: Arc<Gauges>,
    patience: Duration,
    keeps_in_step: AtomicBool,
    publications: Rounds,
    /// Locked before the store's right to commit.
    publisher: Mutex<Publisher>,
    /// The keys that have been committed since the last state.
    dirty: Mutex<DirtyRanges>,
    must_match_packs: bool,
    has_replaced: bool,
}

/// A commit that needs only finished packs, and what has changed up to it.
struct ClosedCommit {
    rows: ReadView,
    dirty: DirtyRanges,
    packs: PackChanges,
    time: Instant,
}

impl Writer {
    pub fn start(parts: Parts) -> Result<Writer> {
        Ok(Writer {
            space: Space::new(parts.tiers.directory.clone(), None)?,
            patience: PATIENCE * parts.client.timeout,
            uploader: Uploader::start(parts.client, parts.lease.clone(), parts.tiers.clone())?,
            lease: parts.lease,
            heartbeat: Mutex::new(Some(parts.heartbeat)),
            tiers: parts.tiers,
            gauges: parts.gauges,
            keeps_in_step: AtomicBool::new(false),
            publications: Rounds::default(),
            publisher: Mutex::new(parts.publisher),
            dirty: Mutex::new(parts.dirty),
            must_match_packs: parts.must_match_packs,
            has_replaced: parts.has_replaced,
        })
    }

    /// For after recovery, which has finished every pack in the directory. Returns the lowest
    /// number that a new one may have.
    pub fn take_over_packs(&self, config: &StoreConfig, rows: &ReadView) -> Result<PackId> {
        self.lease.set_config(config)?;
        let local = self.tiers.find_local()?;
        if self.must_match_packs {
            self.match_packs(rows)?;
        }
        self.tiers.finish(&local);
        Ok(PackId(self.lease.epoch * EPOCH))
    }

    /// A crash can come between the store's removal of a pack and the state that does without it.
    fn match_packs(&self, rows: &ReadView) -> Result<()> {
        for pack in self.tiers.list() {
            let is_known = rows.get(&catalog::entries().at(pack.0))?.is_some();
            if !is_known && catalog::live_in(rows, pack)? == 0 {
                self.tiers.remove(pack)?;
            }
        }
        rows.scan(&catalog::live_bytes(), ALL, |pack, _| {
            let entry = rows.get(&catalog::entries().at(pack))?;
            let size = entry.map_or(0, |entry| entry.size);
            self.tiers.expect_back(PackId(pack), size);
            Ok(true)
        })
    }

    pub fn note_commit(&self, changes: &Changes, finished: &[PackId]) {
        let mut dirty = self.dirty.lock();
        for (key, _) in changes.iter() {
            dirty.add(key);
        }
        self.gauges.begin_to_lag();
        self.tiers.finish(finished);
    }

    pub fn keep_in_step(&self) {
        self.keeps_in_step.store(true, Relaxed);
    }

    /// Whether the packs that are not uploaded fill most of the cache or of the disk, or are too far ahead.
    fn is_congested(&self) -> Result<bool> {
        let waiting = self.tiers.cache.reserved();
        Ok(waiting > self.tiers.cache.size / 4 * 3
            || (self.keeps_in_step.load(Relaxed) && waiting > self.uploader.appetite())
            || (waiting > 2 * self.space.pack_size() && self.space.is_tight()?))
    }

    pub fn throttle(&self, commits: &dyn Commits) -> Result<()> {
        let start = Instant::now();
        while self.is_congested()? {
            self.lease.check()?;
            caller::check()?;
            // A full pack is uploaded only once a commit has finished it.
            commits.commit()?;
            if self.uploader.is_idle() && self.is_congested()? {
                commits.commit_closed(&mut |_rows| {})?;
            }
            self.uploader.await_progress(start, self.patience)?;
        }
        Ok(())
    }

    /// When this returns, all that was done before it is durable in the bucket.
    pub fn publish(&self, commits: &dyn Commits) -> Result<()> {
        self.publications.share(|| self.publish_alone(commits))
    }

    fn publish_alone(&self, commits: &dyn Commits) -> Result<()> {
        let publisher = &mut *self.publisher.lock();
        self.lease.check()?;
        publisher.commit_root()?;

        let commit = self.commit_closed(commits)?;
        if let Err(error) = self.prepare(publisher, &commit) {
            self.dirty.lock().absorb(commit.dirty);
            self.tiers.end_publication(&PackChanges::default())?;
            return Err(error);
        }
        self.tiers.end_publication(&commit.packs)?;
        publisher.commit_root()?;

        self.gauges.count(&publisher.manifest);
        let dirty = self.dirty.lock();
        let lags_since = (!dirty.is_empty()).then_some(commit.time);
        self.gauges.set_lag(lags_since);
        Ok(())
    }

    fn commit_closed(&self, commits: &dyn Commits) -> Result<ClosedCommit> {
        let mut commit = None;
        commits.commit_closed(&mut |rows| {
            commit = Some(ClosedCommit {
                rows,
                dirty: std::mem::take(&mut *self.dirty.lock()),
                packs: self.tiers.begin_publication(),
                time: Instant::now(),
            });
        })?;
        commit.ok_or(Error::Bug)
    }

    fn prepare(&self, publisher: &mut Publisher, commit: &ClosedCommit) -> Result<()> {
        if commit.dirty.is_empty() && commit.packs.is_empty() {
            return Ok(());
        }
        self.uploader.await_all(&commit.packs.added)?;
        publisher.prepare(Publication {
            rows: &commit.rows,
            dirty: &commit.dirty,
            added: self.tiers.stamps(&commit.packs.added),
            removed: self.tiers.stamps(&commit.packs.removed),
        })
    }

    /// The number of the last state, unless something has been committed since.
    pub fn published_state(&self) -> Option<u64> {
        let number = self.publisher.lock().state.as_ref()?.number;
        self.dirty.lock().is_empty().then_some(number)
    }

    /// Deletes some of the objects whose grace is over. False if there were none.
    pub fn delete_retired(&self, grace: u64) -> Result<bool> {
        let mut publisher = self.publisher.lock();
        let has_deleted = publisher.delete_retired(grace)?;
        self.gauges.count(&publisher.manifest);
        Ok(has_deleted)
    }

    /// Leaves the bucket to the next writer. All must be published.
    pub fn release(&self, grace: u64) -> Result<()> {
        drop(self.heartbeat.lock().take());
        self.uploader.stop();
        self.delete_retired(grace)?;
        let lists_all = !self.has_replaced && self.tiers.is_all_published();
        let deleted_before = self.publisher.lock().deleted_before();
        self.lease.release(lists_all.then_some(deleted_before))
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.uploader.stop();
    }
}
