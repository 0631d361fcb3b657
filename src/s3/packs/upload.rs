//! Uploads finished packs in the background, several at a time, and lets others wait for that.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};
use std::{io, thread};

use parking_lot::Mutex;

use super::tiers::Tiers;
use crate::base::{Error, Result};
use crate::pack::PackId;
use crate::s3::address::Object;
use crate::s3::client::Client;
use crate::s3::lease::Lease;
use crate::s3::stamp::Stamp;

/// Uploads hold whole packs in memory.
pub const LARGEST_PACK: u64 = 8 << 20;
const THREADS: usize = 4;
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(500);
/// The uploads that have ended within this time show how fast the line is.
const LATELY: Duration = Duration::from_secs(5);
const POLL: Duration = Duration::from_millis(100);

/// Moves the queued packs from the directory to the bucket.
pub struct Uploader {
    client: Arc<Client>,
    lease: Arc<Lease>,
    tiers: Arc<Tiers>,
    /// This and `is_stopped` change only under the lock of the catalog, which waiters hold.
    outcomes: Mutex<Outcomes>,
    is_stopped: AtomicBool,
}

#[derive(Default)]
struct Outcomes {
    last_success: Option<Instant>,
    /// When the latest uploads ended, and their bytes.
    recent: VecDeque<(Instant, u64)>,
    /// The last upload that was given up for now, unless one has succeeded since.
    failure: Option<(Instant, Error)>,
}

impl Outcomes {
    fn note_success(&mut self, bytes: u64) {
        self.last_success = Some(Instant::now());
        self.failure = None;
        self.recent.retain(|(at, _)| at.elapsed() < LATELY);
        self.recent.push_back((Instant::now(), bytes));
    }

    fn check_since(&self, start: Instant) -> Result<()> {
        match self.failure.as_ref().filter(|(at, _)| *at > start) {
            None => Ok(()),
            Some((_, Error::Remote(error))) => Err(Error::Remote(error.clone())),
            Some((_, error)) => {
                Err(io::Error::other(format!("a pack cannot be uploaded ({error})")).into())
            }
        }
    }
}

impl Uploader {
    /// Its threads run until [`Self::stop`].
    pub fn start(
        client: Arc<Client>,
        lease: Arc<Lease>,
        tiers: Arc<Tiers>,
    ) -> io::Result<Arc<Uploader>> {
        let uploader = Arc::new(Uploader {
            client,
            lease,
            tiers,
            outcomes: Mutex::default(),
            is_stopped: AtomicBool::new(false),
        });
        for _ in 0..THREADS {
            let uploader = uploader.clone();
            let thread = thread::Builder::new().name("uploader".into());
            thread.spawn(move || uploader.run())?;
        }
        Ok(uploader)
    }

    /// From now on the threads leave the directory alone.
    pub fn stop(&self) {
        let _no_upload_is_ending = self.tiers.catalog.lock();
        self.is_stopped.store(true, SeqCst);
        self.tiers.changed.notify_all();
    }

    pub fn is_idle(&self) -> bool {
        let catalog = self.tiers.catalog.lock();
        catalog.queued.is_empty() && catalog.uploading.is_empty()
    }

    /// How many bytes must be waiting to keep the line busy: a pack for each thread, or what it
    /// carries in a few seconds.
    pub fn appetite(&self) -> u64 {
        let outcomes = self.outcomes.lock();
        let recent = (outcomes.recent.iter()).filter(|(at, _)| at.elapsed() < LATELY);
        (THREADS as u64 * LARGEST_PACK).max(recent.map(|(_, bytes)| bytes).sum())
    }

    /// Waits for packs that are finished. Fails as soon as an upload has had its time in vain.
    pub fn await_all(&self, packs: &[PackId]) -> Result<()> {
        let start = Instant::now();
        let mut catalog = self.tiers.catalog.lock();
        for pack in packs {
            while catalog.local.contains(pack) {
                self.outcomes.lock().check_since(start)?;
                if self.is_stopped.load(SeqCst) {
                    return Err(Error::Stopped);
                }
                self.tiers.changed.wait(&mut catalog);
            }
        }
        Ok(())
    }

    /// Waits a moment for the uploads to get on. Fails if they have not since `start`, and
    /// `patience` is over.
    pub fn await_progress(&self, start: Instant, patience: Duration) -> Result<()> {
        let mut catalog = self.tiers.catalog.lock();
        self.tiers.changed.wait_for(&mut catalog, POLL);
        let outcomes = self.outcomes.lock();
        let stalled_since = outcomes.last_success.map_or(start, |last| last.max(start));
        if stalled_since.elapsed() > patience {
            outcomes.check_since(stalled_since)?;
        }
        Ok(())
    }

    fn run(&self) {
        while let Some(pack) = self.next_pack() {
            let result = self.upload(pack);
            if result.is_err() {
                thread::sleep(PAUSE_AFTER_FAILURE);
            }
            self.end_upload(pack, result);
        }
    }

    fn next_pack(&self) -> Option<PackId> {
        let mut catalog = self.tiers.catalog.lock();
        while !self.is_stopped.load(SeqCst) {
            if let Some(pack) = catalog.queued.pop_first() {
                catalog.uploading.insert(pack);
                return Some(pack);
            }
            self.tiers.changed.wait(&mut catalog);
        }
        None
    }

    fn upload(&self, pack: PackId) -> Result<Stamp> {
        self.lease.check()?;
        let file = self.tiers.directory.open(&pack.file())?;
        let size = file.size()?;
        let mut bytes = vec![0; size as usize];
        file.read_at(&mut bytes, 0)?;
        Ok(self.client.create(Object::Pack(pack), bytes.into())?)
    }

    fn end_upload(&self, pack: PackId, uploaded: Result<Stamp>) {
        let catalog = &mut *self.tiers.catalog.lock();
        catalog.uploading.remove(&pack);
        if self.is_stopped.load(SeqCst) {
            return;
        }
        let cached = uploaded.and_then(|stamp| {
            self.tiers.cache.adopt(pack, stamp.size)?;
            Ok(stamp)
        });
        let mut outcomes = self.outcomes.lock();
        match cached {
            Ok(stamp) => {
                catalog.local.remove(&pack);
                catalog.attempted.remove(&pack);
                catalog.set_uploaded(pack, stamp);
                catalog.findings.note_unchanged(pack);
                outcomes.note_success(stamp.size);
            }
            Err(error) => {
                catalog.queued.insert(pack);
                catalog.attempted.insert(pack);
                outcomes.failure = Some((Instant::now(), error));
                // If this fails too, the pack is tried again, and that failure is reported.
                let _ = self.tiers.delete_removed(catalog);
            }
        }
        self.tiers.changed.notify_all();
    }
}
