//! Uploads packs in the background, several at a time, and lets others wait for that.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{io, thread};

use super::address::Object;
use super::lease::Lease;
use super::tiered::{PackCatalog, TieredPacks};
use crate::pack::PackId;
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

impl TieredPacks {
    pub fn start_uploaders(self: &Arc<Self>, lease: &Arc<Lease>) -> io::Result<()> {
        for (packs, lease) in std::iter::repeat_n((self.clone(), lease.clone()), UPLOADERS) {
            thread::Builder::new()
                .name("uploader".into())
                .spawn(move || {
                    while let Some(pack) = packs.next_upload() {
                        let result = lease.check().and_then(|()| packs.upload(pack));
                        if result.is_err() {
                            thread::sleep(PAUSE_AFTER_FAILURE);
                        }
                        packs.end_upload(pack, result);
                    }
                })?;
        }
        Ok(())
    }

    /// From now on the uploaders leave the directory alone.
    pub fn stop_uploaders(&self) {
        self.catalog.lock().uploads.is_stopped = true;
        self.changed.notify_all();
    }

    /// Only for packs before the checkpoint, which recovery neither reads nor cuts short.
    pub fn queue(&self, packs: impl IntoIterator<Item = PackId>) {
        let PackCatalog { local, uploads, .. } = &mut *self.catalog.lock();
        let is_waiting = |pack: &PackId| local.contains(pack) && !uploads.active.contains(pack);
        uploads.queued.extend(packs.into_iter().filter(is_waiting));
        self.changed.notify_all();
    }

    /// Fails as soon as an upload has had its time in vain.
    pub fn await_uploads(&self, packs: &[PackId]) -> Result<()> {
        let (start, mut catalog) = (Instant::now(), self.catalog.lock());
        while packs.iter().any(|pack| catalog.local.contains(pack)) {
            catalog.uploads.failure_since(start).map_or(Ok(()), Err)?;
            if catalog.uploads.is_stopped {
                return Err(store::Error::Stopped);
            }
            self.changed.wait(&mut catalog);
        }
        Ok(())
    }

    /// Waits a moment for the uploads to get on. Fails if they have not since `start`, and
    /// `patience` is over.
    pub fn await_progress(&self, start: Instant, patience: Duration) -> Result<()> {
        let mut catalog = self.catalog.lock();
        self.changed.wait_for(&mut catalog, POLL);
        let since = catalog
            .uploads
            .last_success
            .map_or(start, |last| last.max(start));
        let failure = catalog.uploads.failure_since(since);
        failure
            .filter(|_| since.elapsed() > patience)
            .map_or(Ok(()), Err)
    }

    fn next_upload(&self) -> Option<PackId> {
        let mut catalog = self.catalog.lock();
        while !catalog.uploads.is_stopped {
            if let Some(pack) = catalog.uploads.queued.pop_first() {
                catalog.uploads.active.insert(pack);
                return Some(pack);
            }
            self.changed.wait(&mut catalog);
        }
        None
    }

    fn upload(&self, pack: PackId) -> Result<u64> {
        let file = self.directory.open(&pack.file())?;
        let size = file.size()?;
        let mut bytes = vec![0; size as usize];
        file.read_at(&mut bytes, 0)?;
        self.client.create(Object::Pack(pack), bytes.into())?;
        Ok(size)
    }

    fn end_upload(&self, pack: PackId, result: Result<u64>) {
        let catalog = &mut *self.catalog.lock();
        catalog.uploads.active.remove(&pack);
        if catalog.uploads.is_stopped {
            return;
        }
        match result.and_then(|size| Ok(self.cache.adopt(pack, size).map(|()| size)?)) {
            Ok(size) => {
                catalog.local.remove(&pack);
                catalog.uploaded.insert(pack, size);
                (catalog.uploads.last_success, catalog.uploads.failure) =
                    (Some(Instant::now()), None);
            }
            Err(error) => {
                catalog.uploads.queued.insert(pack);
                catalog.uploads.failure = Some((Instant::now(), Arc::new(error)));
                // If this fails too, the pack is tried again, and that failure is reported.
                let _ = self.clear_away(catalog);
            }
        }
        self.changed.notify_all();
    }
}
