//! The written bytes of one file that have not been cut yet: runs of adjacent bytes.

use std::collections::BTreeMap;
use std::ops::Range;

use super::buffer_pool::BufferPool;
use crate::ingest::{Batch, Buffer, Cutter, FilePart};

/// What the map and the allocator take for a run, beyond its bytes.
const RUN_OVERHEAD: usize = 128;
/// A file that has gathered this many runs is being changed in place, as a busy database is.
const BUSY_RUNS: usize = 128;
/// A database's page is no longer than this.
const LONGEST_PAGE: usize = 16 << 10;

#[derive(Default)]
struct Run {
    bytes: Buffer,
    /// This much of the front is in the file already. A commit stores a stream's tail for now, and
    /// the run stays so that cutting can resume from the last true cut.
    stored: usize,
    /// Whether that front was stored in several pieces, and so should be stored again as one.
    is_patchwork: bool,
    starts_at_cut: bool,
}

/// A batch, and the offsets where it begins or ends without a true cut.
pub struct WriteBatch {
    pub chunks: Batch,
    pub forced_starts: Vec<u64>,
    pub forced_ends: Vec<u64>,
    /// Whether it holds the pages of a busy file. Those are soon overwritten or cut again, so a search
    /// for their bases would not pay.
    pub is_short_lived: bool,
}

/// Runs that nothing follows, gathered so that small ones share a batch.
#[derive(Default)]
struct EndedRuns {
    data: Buffer,
    parts: Vec<FilePart>,
    forced_starts: Vec<u64>,
}

impl EndedRuns {
    fn add(&mut self, offset: u64, run: Run) {
        self.parts.push(FilePart {
            range: self.data.len()..self.data.len() + run.bytes.len(),
            offset,
            is_last: true,
        });
        (self.forced_starts).extend((!run.starts_at_cut).then_some(offset));
        if self.data.is_empty() {
            self.data = run.bytes;
        } else {
            self.data.extend_from_slice(&run.bytes);
        }
    }

    fn cut(self, cutter: &Cutter, is_busy: bool) -> Option<WriteBatch> {
        let end = |part: &FilePart| part.offset + part.range.len() as u64;
        (!self.data.is_empty()).then(|| WriteBatch {
            is_short_lived: is_busy && self.data.len() <= self.parts.len() * LONGEST_PAGE,
            chunks: cutter.cut(self.data, &self.parts),
            forced_starts: self.forced_starts,
            forced_ends: self.parts.iter().map(end).collect(),
        })
    }
}

/// Why buffered bytes are stored.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Drain {
    /// More may follow the last write, so the tail of its run is kept.
    KeepTail,
    Final,
}

/// The runs never overlap, but may touch.
#[derive(Default)]
pub struct WriteBuffer {
    runs: BTreeMap<u64, Run>,
    /// Where the last write ended.
    cursor: u64,
    pub memory: usize,
    pub unstored: usize,
}

impl WriteBuffer {
    pub fn run_count(&self) -> usize {
        self.runs.len()
    }

    fn insert(&mut self, offset: u64, run: Run) {
        self.memory += run.bytes.capacity() + RUN_OVERHEAD;
        self.unstored += run.bytes.len() - run.stored;
        self.runs.insert(offset, run);
    }

    fn take(&mut self, offset: u64) -> Option<Run> {
        let run = self.runs.remove(&offset)?;
        self.memory -= run.bytes.capacity() + RUN_OVERHEAD;
        self.unstored -= run.bytes.len() - run.stored;
        Some(run)
    }

    /// Returns a batch for each run that the write has filled.
    pub fn write(
        &mut self,
        mut offset: u64,
        mut data: &[u8],
        cutter: &Cutter,
        spares: &BufferPool,
    ) -> Vec<WriteBatch> {
        let mut batches = Vec::new();
        while !data.is_empty() {
            let (start, mut run) = self.take_run_for(offset);
            let at = (offset - start) as usize;
            let len = if at < run.bytes.len() {
                let len = data.len().min(run.bytes.len() - at);
                run.bytes[at..at + len].copy_from_slice(&data[..len]);
                len
            } else {
                let gap = self
                    .runs
                    .range(offset..)
                    .next()
                    .map_or(u64::MAX, |(next, _)| next - offset);
                let len = gap.min(data.len().min(cutter.batch_size() - at) as u64) as usize;
                spares.reserve(&mut run.bytes, len, cutter);
                run.bytes.extend_from_slice(&data[..len]);
                len
            };
            offset += len as u64;
            data = &data[len..];
            if run.bytes.len() < cutter.batch_size() {
                self.insert(start, run);
            } else {
                batches.push(self.cut_front(start, run, cutter, spares.take(cutter)));
            }
        }
        self.cursor = offset;
        batches
    }

    /// The run that holds `offset` or ends there, or a new one.
    fn take_run_for(&mut self, offset: u64) -> (u64, Run) {
        let before = self.runs.range(..=offset).next_back();
        let start = before
            .filter(|(start, run)| offset - **start <= run.bytes.len() as u64)
            .map(|(start, _)| *start);
        match start.and_then(|start| Some((start, self.take(start)?))) {
            // No stream writes into its own past, so there is no point in keeping the stored part.
            Some((start, run)) if offset - start < run.stored as u64 => {
                if run.stored < run.bytes.len() {
                    let rest = Run {
                        bytes: Buffer::Heap(run.bytes[run.stored..].to_vec()),
                        ..Run::default()
                    };
                    self.insert(start + run.stored as u64, rest);
                }
                (offset, Run::default())
            }
            Some(found) => found,
            None => (offset, Run::default()),
        }
    }

    /// Turns all before the run's last true cut into a batch. The rest stays, in `tail`.
    fn cut_front(&mut self, start: u64, run: Run, cutter: &Cutter, mut tail: Buffer) -> WriteBatch {
        let part = FilePart::whole(&run.bytes, start, false);
        let batch = WriteBatch {
            chunks: cutter.cut(run.bytes, &[part]),
            forced_starts: Vec::from_iter((!run.starts_at_cut).then_some(start)),
            forced_ends: Vec::new(),
            is_short_lived: false,
        };
        let covered = batch.chunks.covered();
        tail.extend_from_slice(&batch.chunks.data[covered..]);
        let stored = run.stored.saturating_sub(covered);
        let rest = Run {
            bytes: tail,
            stored,
            is_patchwork: stored > 0,
            starts_at_cut: covered > 0 || run.starts_at_cut,
        };
        if !self.runs.contains_key(&(start + covered as u64)) {
            self.insert(start + covered as u64, rest);
        }
        batch
    }

    /// Cuts every byte that is not stored yet.
    pub fn drain(&mut self, drain: Drain, cutter: &Cutter) -> Vec<WriteBatch> {
        let mut batches = Vec::new();
        let mut ended = EndedRuns::default();
        let is_busy = self.runs.len() >= BUSY_RUNS;
        let mut old = std::mem::replace(
            self,
            WriteBuffer {
                cursor: self.cursor,
                ..WriteBuffer::default()
            },
        );
        while let Some((start, run)) = old.take_first_joined(cutter) {
            let end = start + run.bytes.len() as u64;
            let is_kept = drain == Drain::KeepTail && end == self.cursor;
            if run.stored == run.bytes.len() && (is_kept || !run.is_patchwork) {
                if is_kept {
                    self.insert(start, run);
                }
            } else if is_kept {
                batches.push(self.cut_for_now(start, run, cutter));
            } else {
                ended.add(start, run);
                if ended.data.len() >= cutter.batch_size() / 8 {
                    batches.extend(std::mem::take(&mut ended).cut(cutter, is_busy));
                }
            }
        }
        batches.extend(ended.cut(cutter, is_busy));
        batches
    }

    /// The first run, with those that follow it directly.
    fn take_first_joined(&mut self, cutter: &Cutter) -> Option<(u64, Run)> {
        let start = *self.runs.keys().next()?;
        let mut run = self.take(start)?;
        while run.bytes.len() < cutter.batch_size()
            && let Some(next) = self.take(start + run.bytes.len() as u64)
        {
            run.bytes.extend_from_slice(&next.bytes);
        }
        Some((start, run))
    }

    /// Of the tail, only what is new is stored, so that frequent syncs store each byte once.
    fn cut_for_now(&mut self, start: u64, run: Run, cutter: &Cutter) -> WriteBatch {
        let end = start + run.bytes.len() as u64;
        let mut batch = self.cut_front(start, run, cutter, Buffer::default());
        batch.forced_ends.push(end);
        let covered = batch.chunks.covered();
        let tail_start = start + covered as u64;
        if let Some(mut tail) = self.take(tail_start) {
            let Batch { data, spans, .. } = &mut batch.chunks;
            let new = FilePart {
                range: covered + tail.stored..data.len(),
                offset: tail_start + tail.stored as u64,
                is_last: true,
            };
            spans.extend(cutter.spans_of(data, new));
            tail.stored = tail.bytes.len();
            self.insert(tail_start, tail);
        }
        batch
    }

    /// The runs that may touch `range`.
    pub fn within(&self, range: &Range<u64>) -> impl Iterator<Item = (u64, &[u8])> {
        let from = self
            .runs
            .range(..=range.start)
            .next_back()
            .map_or(range.start, |(start, _)| *start);
        self.runs
            .range(from..range.end)
            .map(|(start, run)| (*start, &run.bytes[..]))
    }
}
