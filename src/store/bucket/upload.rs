//! Uploads packs in the background, several at a time, and lets others wait for that.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{io, thread};

use super::address::Object;
use super::depot::{Depot, Holdings};
use super::lease::Lease;
use crate::store::pack::PackId;
use crate::store::{self, Result};

const UPLOADERS: usize = 4;
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(500);
const POLL: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct Uploads {
    queued: BTreeSet<PackId>,
    active: BTreeSet<PackId>,
    last_success: Option<Instant>,
    /// The last upload that was given up for now, unless one has succeeded since.
    failure: Option<(Instant, Arc<store::Error>)>,
    is_stopped: bool,
}

impl Uploads {
    pub fn is_active(&self, pack: PackId) -> bool {
        self.active.contains(&pack)
    }

    pub fn cancel(&mut self, pack: PackId) {
        self.queued.remove(&pack);
    }

    fn failure_since(&self, start: Instant) -> Option<store::Error> {
        self.failure
            .as_ref()
            .filter(|(at, _)| *at > start)
            .map(|(_, error)| match &**error {
                store::Error::Bucket(error) => error.clone().into(),
                error => io::Error::other(format!("a pack cannot be uploaded ({error})")).into(),
            })
    }
}

impl Depot {
    pub fn start_uploaders(self: &Arc<Self>, lease: &Arc<Lease>) -> io::Result<()> {
        for (depot, lease) in std::iter::repeat_n((self.clone(), lease.clone()), UPLOADERS) {
            thread::Builder::new()
                .name("uploader".into())
                .spawn(move || {
                    while let Some(pack) = depot.next_upload() {
                        let result = lease.check().and_then(|()| depot.upload(pack));
                        if result.is_err() {
                            thread::sleep(PAUSE_AFTER_FAILURE);
                        }
                        depot.end_upload(pack, result);
                    }
                })?;
        }
        Ok(())
    }

    /// From now on the uploaders leave the folder alone.
    pub fn stop_uploaders(&self) {
        self.holdings.lock().uploads.is_stopped = true;
        self.changed.notify_all();
    }

    /// Only for packs before the checkpoint, which recovery neither reads nor cuts short.
    pub fn queue(&self, packs: impl IntoIterator<Item = PackId>) {
        let Holdings { local, uploads, .. } = &mut *self.holdings.lock();
        let is_waiting = |pack: &PackId| local.contains(pack) && !uploads.active.contains(pack);
        uploads.queued.extend(packs.into_iter().filter(is_waiting));
        self.changed.notify_all();
    }

    /// Fails as soon as an upload has had its time in vain.
    pub fn await_uploads(&self, packs: &[PackId]) -> Result<()> {
        let (start, mut holdings) = (Instant::now(), self.holdings.lock());
        while packs.iter().any(|pack| holdings.local.contains(pack)) {
            holdings.uploads.failure_since(start).map_or(Ok(()), Err)?;
            if holdings.uploads.is_stopped {
                return Err(store::Error::Stopped);
            }
            self.changed.wait(&mut holdings);
        }
        Ok(())
    }

    /// Waits a moment for the uploads to get on. Fails if they have not since `start`, and
    /// `patience` is over.
    pub fn await_progress(&self, start: Instant, patience: Duration) -> Result<()> {
        let mut holdings = self.holdings.lock();
        self.changed.wait_for(&mut holdings, POLL);
        let since = holdings
            .uploads
            .last_success
            .map_or(start, |last| last.max(start));
        let failure = holdings.uploads.failure_since(since);
        failure
            .filter(|_| since.elapsed() > patience)
            .map_or(Ok(()), Err)
    }

    fn next_upload(&self) -> Option<PackId> {
        let mut holdings = self.holdings.lock();
        while !holdings.uploads.is_stopped {
            if let Some(pack) = holdings.uploads.queued.pop_first() {
                holdings.uploads.active.insert(pack);
                return Some(pack);
            }
            self.changed.wait(&mut holdings);
        }
        None
    }

    fn upload(&self, pack: PackId) -> Result<u64> {
        let file = self.folder.open(&pack.file())?;
        let size = file.size()?;
        let mut bytes = vec![0; size as usize];
        file.read_at(&mut bytes, 0)?;
        self.client.create(Object::Pack(pack), bytes.into())?;
        Ok(size)
    }

    fn end_upload(&self, pack: PackId, result: Result<u64>) {
        let holdings = &mut *self.holdings.lock();
        holdings.uploads.active.remove(&pack);
        if holdings.uploads.is_stopped {
            return;
        }
        match result.and_then(|size| Ok(self.cache.adopt(pack, size).map(|()| size)?)) {
            Ok(size) => {
                holdings.local.remove(&pack);
                holdings.uploaded.insert(pack, size);
                (holdings.uploads.last_success, holdings.uploads.failure) =
                    (Some(Instant::now()), None);
            }
            Err(error) => {
                holdings.uploads.queued.insert(pack);
                holdings.uploads.failure = Some((Instant::now(), Arc::new(error)));
                // If this fails too, the pack is tried again, and that failure is reported.
                let _ = self.clear_away(holdings);
            }
        }
        self.changed.notify_all();
    }
}
