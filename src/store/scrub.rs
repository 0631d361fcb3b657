//! Reads and verifies every chunk, a slice at a time, so that the work can stop and resume.
//!
//! The packs are read from front to back, with their parity, and damage is healed where it can be.
//! A record that stays damaged does not say whose it was, so a
//! pack that does not yield all of its live bytes is *doubtful*. One scan of the descriptors at the
//! end finds the chunks of those packs.

use std::collections::BTreeSet;
use std::{io, thread};

use crossbeam::channel::{self, Sender};
use serde::{Deserialize, Serialize};

use super::descriptor::{Descriptor, described_in, descriptors, totals};
use super::health;
use super::parts::Store;
use crate::base::{ChunkId, Error, Result, cores};
use crate::meta::{ALL, ReadView, RowsExt};
use crate::pack::record::Record;
use crate::pack::{Found, Healed, PackId, Position, catalog, parity};

/// A slice ends after this many records, or this many of their bytes.
const SLICE_RECORDS: u64 = 4096;
const SLICE_BYTES: u64 = 64 << 20;
/// Descriptors that a slice of the last stage looks at.
const SLICE_DESCRIPTORS: usize = 8192;

/// How far a pass over the data has come. The default is its start.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct DataCursor {
    stage: Stage,
    doubtful: BTreeSet<PackId>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
enum Stage {
    #[default]
    Start,
    /// The next pack is the first from this one on that has live bytes.
    Before(PackId),
    /// In a pack, of whose live bytes `unseen` are still to come.
    Within {
        at: Position,
        unseen: u64,
    },
    /// Looking for the chunks of doubtful packs, from this one on.
    Doubtful(ChunkId),
    End,
}

/// What one slice has found.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DataSlice {
    /// Where the next slice starts, if there is one.
    pub next: Option<DataCursor>,
    /// The live bytes of this slice, and of the whole store.
    pub bytes: u64,
    pub total_bytes: u64,
    /// The chunks that could not be read.
    pub suspects: Vec<ChunkId>,
    pub findings: Vec<Finding>,
}

/// Damage that costs no data, and whether it is mended on the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Finding {
    Pack(PackId, bool),
    Parity(PackId, bool),
}

impl Finding {
    pub fn is_mended(self) -> bool {
        let (Finding::Pack(_, is_mended) | Finding::Parity(_, is_mended)) = self;
        is_mended
    }
}

/// A record and its live chunks, on their way to a thread that verifies them.
type Work = (Record, Vec<(ChunkId, Descriptor)>);

/// It ends soon after `most_bytes`. A writable store remembers when the last slice was read.
pub fn data_slice(store: &Store, from: DataCursor, most_bytes: Option<u64>) -> Result<DataSlice> {
    let mut slice = Slice {
        store,
        rows: store.meta.read(),
        cursor: from,
        records: 0,
        bytes: 0,
        most_bytes: most_bytes.unwrap_or(SLICE_BYTES).clamp(1, SLICE_BYTES),
        suspects: Vec::new(),
        findings: Vec::new(),
    };
    match slice.run() {
        // The check of the structure meets the same damage, and reports it.
        Err(Error::Metadata(_)) => slice.cursor.stage = Stage::End,
        Ok(()) if slice.cursor.stage == Stage::End && store.options.writable => {
            health::note_scrub(store)?
        }
        result => result?,
    }
    let totals = slice.rows.get(&totals()).ok().flatten();
    Ok(DataSlice {
        next: Some(slice.cursor).filter(|cursor| cursor.stage != Stage::End),
        bytes: slice.bytes,
        total_bytes: totals.unwrap_or_default().described_bytes(),
        suspects: slice.suspects,
        findings: slice.findings,
    })
}

struct Slice<'a> {
    store: &'a Store,
    rows: ReadView,
    cursor: DataCursor,
    records: u64,
    bytes: u64,
    most_bytes: u64,
    suspects: Vec<ChunkId>,
    findings: Vec<Finding>,
}

impl Slice<'_> {
    /// This thread reads, so that the disk sees one stream, and the others decode and hash.
    fn run(&mut self) -> Result<()> {
        let store = self.store;
        thread::scope(|scope| {
            let (sender, receiver) = channel::bounded(2 * cores());
            let spawn = |receiver| scope.spawn(move || verify_all(store, receiver));
            let workers: Vec<_> = std::iter::repeat_n(receiver, cores()).map(spawn).collect();
            let read = self.read(sender);
            for worker in workers {
                self.suspects
                    .extend(worker.join().map_err(|_| Error::Bug)??);
            }
            read
        })
    }

    fn is_full(&self) -> bool {
        self.records >= SLICE_RECORDS || self.bytes >= self.most_bytes
    }

    fn read(&mut self, workers: Sender<Work>) -> Result<()> {
        while !self.is_full() && self.cursor.stage != Stage::End {
            self.cursor.stage = match self.cursor.stage {
                Stage::Start => {
                    self.store.packs.storage.drop_copies()?;
                    Stage::Before(PackId(0))
                }
                Stage::Before(pack) => self.next_pack(pack)?,
                Stage::Within { at, unseen } => self.read_pack(at, unseen, &workers)?,
                Stage::Doubtful(from) => self.read_doubtful(from)?,
                Stage::End => Stage::End,
            };
        }
        Ok(())
    }

    fn next_pack(&self, from: PackId) -> Result<Stage> {
        let first = self
            .rows
            .first(&catalog::live_bytes(), from.0..ALL.end, 1)?;
        Ok(match first.first() {
            Some(&(pack, live)) => Stage::Within {
                at: PackId(pack).start(),
                unseen: live,
            },
            None if self.cursor.doubtful.is_empty() => Stage::End,
            None => Stage::Doubtful(ChunkId(0)),
        })
    }

    fn read_pack(
        &mut self,
        mut at: Position,
        mut unseen: u64,
        workers: &Sender<Work>,
    ) -> Result<Stage> {
        let pack = at.pack;
        let mut has_gap = false;
        let scan = unless_failed(self.store.packs.scan(at))?;
        for found in scan.into_iter().flatten() {
            let Some(Found::Record(location, record)) = unless_failed(found)? else {
                has_gap = true;
                break;
            };
            self.records += 1;
            let mut chunks = match described_in(&self.rows, &record.head, location) {
                // The records after it can still be healed.
                Err(Error::Metadata(_)) => Vec::new(),
                chunks => chunks?,
            };
            let live: u64 = chunks.iter().map(|(_, chunk)| chunk.stored()).sum();
            unseen = unseen.saturating_sub(live);
            self.bytes += live;
            chunks.retain(|(_, chunk)| chunk.count > 0);
            if !chunks.is_empty() {
                workers.send((record, chunks)).map_err(|_| Error::Bug)?;
            }
            at = location.end();
            if self.is_full() {
                return Ok(Stage::Within { at, unseen });
            }
        }
        if has_gap || unseen > 0 {
            if self.heal(pack)? {
                return Ok(Stage::Within { at, unseen });
            }
            self.cursor.doubtful.insert(pack);
        } else {
            self.read_parity(pack)?;
        }
        Ok(Stage::Before(pack.next()))
    }

    /// False if that has made no more of the pack readable.
    fn heal(&mut self, pack: PackId) -> Result<bool> {
        let was_healed = self
            .findings
            .iter()
            .any(|finding| matches!(finding, Finding::Pack(other, _) if *other == pack));
        let healed = if was_healed {
            Healed::Nothing
        } else {
            self.store.healer.heal(pack)?
        };
        if healed != Healed::Nothing {
            self.findings
                .push(Finding::Pack(pack, healed == Healed::OnDisk));
        }
        Ok(healed != Healed::Nothing)
    }

    fn read_parity(&mut self, pack: PackId) -> Result<()> {
        let rows = self.store.meta.read();
        let entry = rows.get(&parity::rows::entries().at(pack.0))?;
        if let Some((entry, listed)) = entry.zip(rows.get(&catalog::entries().at(pack.0))?)
            && let Some(healed) = self.store.healer.scrub_parity(pack, listed.size, entry)?
        {
            self.findings
                .push(Finding::Parity(pack, healed == Healed::OnDisk));
        }
        Ok(())
    }

    fn read_doubtful(&mut self, from: ChunkId) -> Result<Stage> {
        let chunks = self
            .rows
            .first(&descriptors(), from.0..ALL.end, SLICE_DESCRIPTORS)?;
        for (id, chunk) in &chunks {
            let id = ChunkId(*id);
            let is_doubtful = self.cursor.doubtful.contains(&chunk.location.at.pack);
            if is_doubtful && chunk.count > 0 && failure_of(self.store, id)?.is_some() {
                self.suspects.push(id);
            }
        }
        self.records += chunks.len() as u64;
        let next = chunks.last().map(|(last, _)| ChunkId(last + 1));
        Ok(next.map_or(Stage::End, Stage::Doubtful))
    }
}

/// What a disk fails to read, the last stage meets again and reports. An outage ends the pass.
fn unless_failed<T>(result: io::Result<T>) -> Result<Option<T>> {
    match result.map_err(Error::from) {
        Err(Error::Io(_)) => Ok(None),
        result => result.map(Some),
    }
}

/// Returns the chunks that fail.
fn verify_all(store: &Store, work: channel::Receiver<Work>) -> Result<Vec<ChunkId>> {
    let mut suspects = Vec::new();
    for (record, chunks) in work {
        suspects.extend(store.reader.check_scanned(record, &chunks)?);
    }
    Ok(suspects)
}

/// Reads a chunk. If that fails, returns the rest of a sentence about it.
pub fn failure_of(store: &Store, id: ChunkId) -> Result<Option<String>> {
    Ok(Some(match store.reader.check_data(id) {
        Ok(()) => return Ok(None),
        Err(Error::Chunk(culprit, why)) if culprit == id => format!("is damaged: {why}"),
        Err(Error::Chunk(base, _)) => format!("is damaged: its base {base} is"),
        Err(Error::Metadata(why)) => format!("is damaged: {why}"),
        Err(Error::Unreadable(_, why)) => format!("cannot be read, which may pass: {why}"),
        Err(error) => return Err(error),
    }))
}
