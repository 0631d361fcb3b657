//! The written bytes of one file that have not been cut yet: runs of adjacent bytes.

use std::collections::BTreeMap;
use std::ops::Range;

use super::buffer_pool::BufferPool;
use crate::ingest::{Batch, Cutter};

/// What the map and the allocator take for a run, beyond its bytes.
const RUN_OVERHEAD: usize = 128;

#[derive(Default)]
struct Run {
    bytes: Vec<u8>,
    /// This much of the front is in the file already. A commit stores a stream's tail for now, and
    /// the run stays so that cutting can resume from the last true cut.
    stored: usize,
    /// Whether that front was stored in several pieces, and so should be stored again as one.
    is_patchwork: bool,
    starts_at_cut: bool,
}

/// A batch, and the offsets where it begins or ends without a true cut.
#[derive(Default)]
pub struct WriteBatch {
    pub chunks: Batch,
    pub forced_starts: Vec<u64>,
    pub forced_ends: Vec<u64>,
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
                spares.reserve(&mut run.bytes, len);
                run.bytes.extend_from_slice(&data[..len]);
                len
            };
            offset += len as u64;
            data = &data[len..];
            if run.bytes.len() < cutter.batch_size() {
                self.insert(start, run);
            } else {
                batches.push(self.cut_front(start, run, cutter, spares.take()));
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
                        bytes: run.bytes[run.stored..].to_vec(),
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
    fn cut_front(
        &mut self,
        start: u64,
        run: Run,
        cutter: &Cutter,
        mut tail: Vec<u8>,
    ) -> WriteBatch {
        let mut batch = WriteBatch::default();
        let covered = batch
            .chunks
            .describe(0, start, &cutter.cut(&run.bytes, start, false));
        batch
            .forced_starts
            .extend((!run.starts_at_cut).then_some(start));
        tail.extend_from_slice(&run.bytes[covered..]);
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
        batch.chunks.data = run.bytes;
        batch
    }

    /// Cuts every byte that is not stored yet.
    pub fn drain(&mut self, drain: Drain, cutter: &Cutter) -> Vec<WriteBatch> {
        let mut batches = Vec::new();
        let mut small = WriteBatch::default();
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
                let cuts = cutter.cut(&run.bytes, start, true);
                small.chunks.describe(small.chunks.data.len(), start, &cuts);
                small
                    .forced_starts
                    .extend((!run.starts_at_cut).then_some(start));
                small.forced_ends.push(end);
                if small.chunks.data.is_empty() {
                    small.chunks.data = run.bytes;
                } else {
                    small.chunks.data.extend_from_slice(&run.bytes);
                }
                if small.chunks.data.len() >= cutter.batch_size() / 8 {
                    batches.push(std::mem::take(&mut small));
                }
            }
        }
        batches.extend((!small.chunks.spans.is_empty()).then_some(small));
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
        let mut batch = self.cut_front(start, run, cutter, Vec::new());
        batch.forced_ends.push(end);
        let tail_start = batch
            .chunks
            .spans
            .last()
            .map_or(start, |span| start + span.range.end as u64);
        if let Some(mut tail) = self.take(tail_start) {
            let from = tail_start + tail.stored as u64;
            let cuts = cutter.cut(&tail.bytes[tail.stored..], from, true);
            batch.chunks.describe((from - start) as usize, from, &cuts);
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
