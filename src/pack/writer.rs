//! Appends records to packs, and makes them durable.
//!
//! Each stream has an open pack of its own. So streams write side by side, and what belongs
//! together lies together.
//!
//! The size of an encrypted pack must not tell what it holds. So it ends at the first record beyond a
//! secret limit, wherever in a batch that is, and gets a secret amount of padding when it is closed.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::catalog::PackEntry;
use super::id::{Location, PackId, Position};
use super::reader::Packs;
use super::record::{self, Head, Payload};
use crate::base::{Error, Result};
use crate::crypto::{Cipher, frame};
use crate::disk::DiskFile;

pub const DATA_STREAMS: usize = 16;
const STREAMS: usize = 3 + DATA_STREAMS;
/// Write-out starts whenever this much has gathered, so that a sync finds little left to do.
const WRITE_OUT: u64 = 1 << 20;
/// A commit copies up to this much of a pack into the log, and so needs only one sync.
const LONGEST_TAIL: u64 = 64 << 10;
/// How many long appends of a stream sync themselves, after another file's `fsync`.
const SYNCED_AHEAD: usize = 16;

/// Records that belong together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stream {
    /// The pages of tree images.
    Pages,
    /// Data that is stored anew by a job, or to heal it.
    Rewritten,
    /// What the optimizer has stored anew.
    Optimized,
    /// New data. The number is below [`DATA_STREAMS`].
    Data(usize),
}

impl Stream {
    fn index(self) -> usize {
        match self {
            Stream::Pages => 0,
            Stream::Rewritten => 1,
            Stream::Optimized => 2,
            Stream::Data(number) => 3 + number,
        }
    }
}

/// Bytes of a pack that are durable in the log, and perhaps not in the pack.
#[derive(Serialize, Deserialize)]
pub struct Tail {
    pub at: Position,
    #[serde(with = "serde_bytes")]
    pub bytes: Vec<u8>,
}

/// A pack that has changed since the last commit, as the next one will describe it.
pub struct PackUpdate {
    pub pack: PackId,
    pub entry: PackEntry,
    /// Whether it takes no more records.
    pub is_final: bool,
    file: Arc<OpenPack>,
}

/// Records that are written. Their packs count as open, and so are not reclaimed, while this exists.
pub struct Appended {
    pub locations: Vec<Location>,
    parts: Vec<Part>,
}

/// The bytes of a batch of records that go to one pack.
struct Part {
    open: Arc<OpenPack>,
    bytes: Range<u64>,
}

/// The writing end of a store's packs. Locks are taken in this order: a stream, `next_pack`,
/// `open_packs`.
pub struct PackWriter {
    packs: Arc<Packs>,
    /// The highest limit that a pack gets.
    limit: u64,
    /// `None` unless packs hide their sizes.
    padding: Option<Arc<Cipher>>,
    streams: Vec<Mutex<StreamState>>,
    /// How many more of each stream's long appends are to be durable before they show.
    to_sync_ahead: Vec<AtomicUsize>,
    /// The packs that no commit has described as closed yet.
    open_packs: Mutex<BTreeMap<PackId, Arc<OpenPack>>>,
    /// Held while a pack is made, so that a commit sees every pack below the highest that it describes.
    next_pack: Mutex<PackId>,
    has_failed: AtomicBool,
}

#[derive(Default)]
struct StreamState {
    open: Option<Arc<OpenPack>>,
    written_out: u64,
}

struct OpenPack {
    pack: PackId,
    file: Arc<dyn DiskFile>,
    size: AtomicU64,
    /// Once it has reached this size, it takes no more records.
    limit: u64,
    is_final: AtomicBool,
    /// How many [`Appended`] exist.
    appending: AtomicUsize,
    /// Its size and whether it was final, at the last commit.
    committed: Mutex<Option<(u64, bool)>>,
    has_durable_name: AtomicBool,
    /// How much of it is durable in the file.
    synced: AtomicU64,
    /// Held during a sync, because the kernel reports a failure to only one caller.
    syncing: Mutex<()>,
}

impl Appended {
    pub fn packs(&self) -> impl Iterator<Item = PackId> {
        self.parts.iter().map(|part| part.open.pack)
    }
}

impl Drop for Appended {
    fn drop(&mut self) {
        for part in &self.parts {
            part.open.appending.fetch_sub(1, SeqCst);
        }
    }
}

impl PackWriter {
    pub fn new(
        packs: Arc<Packs>,
        next_pack: PackId,
        limit: u64,
        padding: Option<Arc<Cipher>>,
    ) -> PackWriter {
        PackWriter {
            packs,
            limit,
            padding,
            streams: (0..STREAMS).map(|_| Mutex::default()).collect(),
            to_sync_ahead: (0..STREAMS).map(|_| AtomicUsize::new(0)).collect(),
            open_packs: Mutex::default(),
            next_pack: Mutex::new(next_pack),
            has_failed: AtomicBool::new(false),
        }
    }

    /// From now on nothing is written. After a failed sync the kernel may have dropped the bytes,
    /// and would report success the next time.
    pub fn fail(&self, why: impl std::fmt::Display) -> Error {
        if !self.has_failed.swap(true, SeqCst) {
            tracing::error!("the store takes no more changes, because saving failed: {why}");
        }
        Error::Failed
    }

    pub fn check(&self) -> Result<()> {
        if self.has_failed.load(SeqCst) {
            Err(Error::Failed)
        } else {
            Ok(())
        }
    }

    /// Appends all of the records or none, to a pack from `min_pack` on. A record that replaces
    /// another must come after it, because a rebuild takes the last for the true one.
    pub fn append(
        &self,
        which: Stream,
        min_pack: PackId,
        records: &[(&Head, Payload)],
    ) -> Result<Appended> {
        self.check()?;
        let mut stream = self.streams[which.index()].lock();
        if stream
            .open
            .as_ref()
            .is_some_and(|open| open.pack < min_pack)
        {
            self.close_pack_of(&mut stream);
        }
        let mut parts = Vec::new();
        let locations = match self.write_parts(stream.open.clone(), records, &mut parts) {
            Ok(locations) => locations,
            Err(error) => {
                // What was written could pass for records, so no other may ever follow it.
                *stream = StreamState::default();
                for Part { open, bytes } in parts {
                    open.is_final.store(true, SeqCst);
                    (open.file.resize(bytes.start)).map_err(|error| self.fail(error))?;
                }
                return Err(error);
            }
        };

        for Part { open, bytes } in &parts {
            if self.must_sync_ahead(which, bytes) {
                self.sync_file(open, bytes.end)?;
            }
        }

        // A commit describes all parts or none.
        let no_commit = (parts.len() > 1).then(|| self.open_packs.lock());
        for Part { open, bytes } in &parts {
            open.appending.fetch_add(1, SeqCst);
            open.size.store(bytes.end, SeqCst);
        }
        drop(no_commit);

        let mut write_out = Vec::new();
        for Part { open, bytes } in &parts {
            stream.open = Some(open.clone());
            let gathered = stream.written_out..bytes.end;
            if bytes.end >= open.limit {
                self.close_pack_of(&mut stream);
            } else if gathered.end - gathered.start >= WRITE_OUT {
                stream.written_out = bytes.end;
            } else {
                continue;
            }
            write_out.push((&open.file, gathered));
        }
        drop(stream);
        for (file, bytes) in write_out {
            file.start_sync(bytes.start, bytes.end - bytes.start);
        }
        Ok(Appended { locations, parts })
    }

    /// Writes the records to `first` and to new packs, whose sizes do not show them yet. `parts` gets
    /// all that may have been written, also after a failure.
    fn write_parts(
        &self,
        mut first: Option<Arc<OpenPack>>,
        records: &[(&Head, Payload)],
        parts: &mut Vec<Part>,
    ) -> Result<Vec<Location>> {
        let mut locations = Vec::with_capacity(records.len());
        while locations.len() < records.len() {
            let open = first.take().map_or_else(|| self.create(), Ok)?;
            let start = open.size.load(SeqCst);
            let bytes = self.lay_out(&open, &records[locations.len()..], &mut locations);
            let written = open.file.write_at(&bytes, start);
            let bytes = start..start + bytes.len() as u64;
            parts.push(Part { open, bytes });
            written?;
        }
        Ok(locations)
    }

    fn close_pack_of(&self, stream: &mut StreamState) {
        if let Some(open) = std::mem::take(stream).open {
            self.pad(&open);
            open.is_final.store(true, SeqCst);
        }
    }

    /// On a full disk the pack stays as it is, since closing it may be what frees space.
    fn pad(&self, open: &OpenPack) {
        let Some(cipher) = self.padding.as_ref().filter(|_| self.check().is_ok()) else {
            return;
        };
        let size = open.size.load(SeqCst);
        // The frame and the head's one byte are part of it.
        let len = (cipher.padding(open.pack.0, size) as usize).saturating_sub(frame::OVERHEAD + 1);
        let zeros = vec![0; len];
        let record = (&Head::Padding, Payload::new(&zeros));
        let bytes = self.lay_out(open, &[record], &mut Vec::new());
        if open.file.write_at(&bytes, size).is_ok() {
            open.size.store(size + bytes.len() as u64, SeqCst);
        } else if let Err(error) = open.file.resize(size) {
            self.fail(error);
        }
    }

    /// For when commits are waited for while this stream is busy with other work. Its appends then
    /// wait for the disk themselves, and leave a commit nothing to sync.
    pub fn sync_ahead(&self, stream: Stream) {
        self.to_sync_ahead[stream.index()].store(SYNCED_AHEAD, SeqCst);
    }

    fn must_sync_ahead(&self, stream: Stream, bytes: &Range<u64>) -> bool {
        let take_one = |left: usize| left.checked_sub(1);
        bytes.end - bytes.start > LONGEST_TAIL
            && (self.to_sync_ahead[stream.index()].fetch_update(SeqCst, SeqCst, take_one)).is_ok()
    }

    /// Has the stream's next record start a new pack.
    pub fn close_stream(&self, stream: Stream) {
        self.close_pack_of(&mut self.streams[stream.index()].lock());
    }

    /// The bytes of as many of the records as the pack takes, and at least of one.
    fn lay_out(
        &self,
        open: &OpenPack,
        records: &[(&Head, Payload)],
        locations: &mut Vec<Location>,
    ) -> Vec<u8> {
        let start = open.size.load(SeqCst);
        let mut bytes =
            Vec::with_capacity(records.iter().map(|(_, payload)| payload.len() + 96).sum());
        for (head, payload) in records {
            let before = bytes.len();
            let at = Position {
                pack: open.pack,
                offset: start + before as u64,
            };
            record::write(&mut bytes, &self.packs.context(at), head, *payload);
            let len = (bytes.len() - before) as u32;
            locations.push(Location { at, len });
            if self.padding.is_some() && start + bytes.len() as u64 >= open.limit {
                break;
            }
        }
        bytes
    }

    fn create(&self) -> Result<Arc<OpenPack>> {
        let mut next_pack = self.next_pack.lock();
        let pack = *next_pack;
        let lowering = |cipher: &Arc<Cipher>| cipher.draw("limit", [pack.0, 0], self.limit / 8);
        let open = Arc::new(OpenPack {
            pack,
            file: self.packs.storage.create(pack)?,
            size: AtomicU64::new(0),
            limit: self.limit - self.padding.as_ref().map_or(0, lowering),
            is_final: AtomicBool::new(false),
            appending: AtomicUsize::new(0),
            committed: Mutex::new(None),
            has_durable_name: AtomicBool::new(false),
            synced: AtomicU64::new(0),
            syncing: Mutex::default(),
        });
        *next_pack = pack.next();
        self.open_packs.lock().insert(pack, open.clone());
        Ok(open)
    }

    /// Has the open packs for which `should_close` says true take no more records.
    pub fn close(&self, should_close: impl Fn(PackId) -> bool) {
        for stream in &self.streams {
            let mut stream = stream.lock();
            if stream
                .open
                .as_ref()
                .is_some_and(|open| should_close(open.pack))
            {
                self.close_pack_of(&mut stream);
            }
        }
    }

    /// Whether a pack takes no more records, and no commit has said so yet.
    pub fn has_packs_to_close(&self) -> bool {
        self.open_packs
            .lock()
            .values()
            .any(|open| open.is_final.load(SeqCst))
    }

    /// What the packs have gained since the last commit.
    pub fn updates(&self) -> Vec<PackUpdate> {
        let open_packs = self.open_packs.lock();
        let update_of = |open: &Arc<OpenPack>| {
            // In this order, a pack that is seen as final is seen with its last record.
            let is_final = open.is_final.load(SeqCst);
            let size = open.size.load(SeqCst);
            let is_open = !is_final || open.appending.load(SeqCst) > 0;
            let has_changed = !is_open || *open.committed.lock() != Some((size, is_final));
            has_changed.then(|| PackUpdate {
                pack: open.pack,
                entry: PackEntry { size, is_open },
                is_final,
                file: open.clone(),
            })
        };
        open_packs.values().filter_map(update_of).collect()
    }

    /// Makes the updates durable, but for the short tails that it returns for the log to hold.
    pub fn sync_for_commit(&self, updates: &[PackUpdate]) -> Result<Vec<Tail>> {
        let mut tails = Vec::new();
        for PackUpdate {
            pack,
            entry,
            is_final,
            file,
        } in updates
        {
            let offset = file.committed.lock().map_or(0, |(size, _)| size);
            if *is_final || entry.size - offset > LONGEST_TAIL {
                self.sync_file(file, entry.size)?;
            } else {
                let mut bytes = vec![0; (entry.size - offset) as usize];
                file.file.read_at(&mut bytes, offset)?;
                tails.push(Tail {
                    at: Position {
                        pack: *pack,
                        offset,
                    },
                    bytes,
                });
            }
        }
        let unnamed = updates
            .iter()
            .filter(|update| !update.file.has_durable_name.load(SeqCst));
        let unnamed: Vec<PackId> = unnamed.map(|update| update.pack).collect();
        if !unnamed.is_empty() {
            self.packs
                .storage
                .sync_names(&unnamed)
                .map_err(|error| self.fail(error))?;
        }
        Ok(tails)
    }

    /// For updates that a durable commit has described.
    pub fn finish_commit(&self, updates: &[PackUpdate]) {
        for update in updates {
            *update.file.committed.lock() = Some((update.entry.size, update.is_final));
            update.file.has_durable_name.store(true, SeqCst);
            if !update.entry.is_open {
                self.open_packs.lock().remove(&update.pack);
            }
        }
    }

    /// Makes all bytes that were appended durable in their packs.
    #[track_caller]
    pub fn sync(&self) -> Result<()> {
        let open_packs: Vec<_> = self.open_packs.lock().values().cloned().collect();
        for open in open_packs {
            self.sync_file(&open, open.size.load(SeqCst))?;
        }
        Ok(())
    }

    /// Makes at least the first `end` bytes durable.
    #[track_caller]
    fn sync_file(&self, open: &OpenPack, end: u64) -> Result<()> {
        if open.synced.load(SeqCst) >= end {
            return self.check();
        }
        let _syncing = open.syncing.lock();
        self.check()?;
        if open.synced.load(SeqCst) < end {
            let end = end.max(open.size.load(SeqCst));
            open.file.sync().map_err(|error| self.fail(error))?;
            open.synced.store(end, SeqCst);
        }
        Ok(())
    }
}
