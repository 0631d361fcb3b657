//! Cuts again the parts of a file that were written in pieces, out of order or patched often, so
//! that they share chunks and read like those of a file written in one go, and keep no dead bytes.

use std::ops::Range;
use std::sync::Arc;

use super::assemble::Assembled;
use super::flusher::Flusher;
use crate::base::clock;
use crate::fs::error::{Error, Result};
use crate::fs::extents::upkeep::{self, dead_parts, fragmented_segments};
use crate::fs::extents::{self, Extent, SEGMENT, segment_range};
use crate::fs::gate::Gate;
use crate::fs::inode::Ino;
use crate::ingest::{LocalityHint, StoreSession};
use crate::meta::{Key, Rows, RowsExt, decode, take_number};
use crate::pack::Stream;
use crate::store::{self, Class, Permit};

/// Rechunks the segments of files.
pub struct Rechunker<'a> {
    pub(super) gate: &'a Gate,
    pub(super) flusher: &'a Arc<Flusher>,
}

/// How rechunking some extents has ended.
#[derive(PartialEq, Eq)]
pub(super) enum Ending {
    InStep,
    /// The last new chunk ends where no old one does.
    OutOfStep,
    /// A write came first, so nothing was replaced.
    Overtaken,
    OutOfSpace,
}

impl Rechunker<'_> {
    /// The first fragmented segment from this one on that has not been written after `quiet_since`.
    pub fn next_fragmented(
        &self,
        from: (Ino, u64),
        quiet_since: i64,
    ) -> Result<Option<(Ino, u64)>> {
        self.next_in(&fragmented_segments(), from, |marked| {
            let marked = decode::<i64>(marked)?;
            Ok(marked <= quiet_since || clock::is_in_the_future(marked))
        })
    }

    /// The first from this one on that has any dead bytes.
    pub fn next_with_dead_bytes(&self, from: (Ino, u64)) -> Result<Option<(Ino, u64)>> {
        self.next_in(&dead_parts(), from, |_| Ok(true))
    }

    fn next_in<V>(
        &self,
        list: &Key<V>,
        (ino, number): (Ino, u64),
        is_due: impl Fn(&[u8]) -> store::Result<bool>,
    ) -> Result<Option<(Ino, u64)>> {
        let mut found = None;
        let rows = self.flusher.store.rows();
        rows.scan_raw(
            list.at(ino.0).at(number).raw()..&list.end(),
            &mut |key, value| {
                let mut key = &key[list.raw().len()..];
                if is_due(value)? {
                    found = take_number(&mut key).map(Ino).zip(take_number(&mut key));
                }
                Ok(found.is_none())
            },
        )?;
        Ok(found)
    }

    /// Where the last new chunk ends inside an old one, the next segment is listed as last written at
    /// `quiet_since`, so that the work goes on until the cuts fall in step again.
    pub fn rechunk(&self, ino: Ino, number: u64, quiet_since: i64) -> Result<()> {
        drop(self.admit_step()?);
        let has_a_name = self.gate.change(|txn| {
            txn.delete(&fragmented_segments().at(ino.0).at(number));
            Ok(txn.get(&ino.inode())?.is_some_and(|inode| inode.links > 0))
        })?;
        let ending = match has_a_name {
            true => self.rechunk_in_steps(ino, number)?,
            false => Ending::InStep,
        };
        self.gate.change(|txn| {
            if ending == Ending::OutOfSpace {
                upkeep::mark_fragmented(txn, ino, number, quiet_since);
                return Ok(());
            }
            if ending == Ending::OutOfStep {
                upkeep::mark_fragmented(txn, ino, number + 1, quiet_since);
            }
            Ok(upkeep::set_dead_bytes(txn, ino, number, 0)?)
        })?;
        match ending {
            Ending::OutOfSpace => Err(store::Error::NoSpace.into()),
            _ => Ok(()),
        }
    }

    /// How much is stored at a time: a segment, unless the reserve of a small disk cannot hold that.
    fn step(&self) -> u64 {
        self.flusher.store.largest_step().min(SEGMENT)
    }

    fn admit_step(&self) -> store::Result<Permit> {
        self.flusher.store.admit(Class::Upkeep, self.step())
    }

    /// Each step starts at the segment's start, and finds the chunks of the earlier ones stored.
    fn rechunk_in_steps(&self, ino: Ino, number: u64) -> Result<Ending> {
        let file = self.flusher.use_file(ino);
        let segment = segment_range(number);
        let mut front = segment.start..segment.start;
        let mut ending = Ending::InStep;
        while front != segment {
            let permit = &match self.admit_step() {
                Err(store::Error::NoSpace) => return Ok(Ending::OutOfSpace),
                permit => permit?,
            };
            front.end = segment.end.min(front.end + self.step());
            let lock = || (self.gate.enter(), file.state.lock());
            ending = self.rechunk_range(permit, ino, &front, &lock)?;
            if ending == Ending::Overtaken {
                // A busy file would always be first, so its writers wait this time.
                let _locked = lock();
                ending = self.rechunk_range(permit, ino, &front, &|| ())?;
            }
        }
        Ok(ending)
    }

    /// Each stretch of data is cut by itself, so holes stay holes. `lock` keeps writers from the map.
    fn rechunk_range<G>(
        &self,
        permit: &Permit,
        ino: Ino,
        range: &Range<u64>,
        lock: &dyn Fn() -> G,
    ) -> Result<Ending> {
        let margin = self.flusher.cutter.chunker().max_size() as u64;
        let window = range.start.saturating_sub(margin)..range.end + 2 * margin;
        let around = extents::read(&self.flusher.store.rows(), ino, &window)?;
        let mut ending = Ending::InStep;
        for stretch in around.chunk_by(|a, b| a.end() == b.offset) {
            // From the start of the chunk that holds the range's first byte.
            let first = stretch
                .iter()
                .rposition(|extent| extent.offset <= range.start && extent.source.skip == 0);
            let old = &stretch
                [first.unwrap_or(stretch.partition_point(|extent| extent.end() <= range.start))..];
            if let Some((first, last)) = old.first().zip(old.last())
                && first.offset < range.end
                && last.end() > range.start
                && ending != Ending::Overtaken
            {
                let stretch = Stretch {
                    old,
                    range: first.offset..last.end(),
                    is_last: last.end() < window.end,
                    limit: range.end,
                };
                // As deltas against the old chunks, the new ones cost nothing where those must stay,
                // and are materialized where not. But that takes space twice.
                let store = &self.flusher.store;
                let mut session = StoreSession::new(store, permit, Stream::Rewritten);
                if store.is_nearly_full() {
                    session = session.without_deltas();
                }
                ending = self.replace(permit, session, ino, &stretch, lock)?;
            }
        }
        Ok(ending)
    }

    /// Cuts a stretch again, and puts the new chunks in its place unless a write has come between.
    pub(super) fn replace<G>(
        &self,
        permit: &Permit,
        session: StoreSession,
        ino: Ino,
        stretch: &Stretch,
        lock: &dyn Fn() -> G,
    ) -> Result<Ending> {
        let Stretch { old, range, .. } = stretch;
        let store = &self.flusher.store;
        let read = Assembled::of(store.reader(), old, range);
        let is_unchanged =
            |rows: &dyn Rows| Ok::<_, Error>(extents::read(rows, ino, range)? == *old);
        if !is_unchanged(&store.rows())? {
            return Ok(Ending::Overtaken);
        }
        let cutter = &self.flusher.cutter;
        let mut batch = cutter.cut_on_cpu(read?.to_vec(), range.start, stretch.is_last);
        batch.spans.retain(|span| span.offset < stretch.limit);
        let stored = self
            .flusher
            .store_batch(ino, &batch, LocalityHint::default(), session)?;
        let end = stored
            .pieces
            .last()
            .map_or(range.end, |last| last.offset + last.len);
        let is_in_step = end == range.end
            || old
                .iter()
                .any(|extent| extent.offset == end && extent.source.skip == 0);
        let _locked = lock();
        store.write(permit, |txn| {
            if !is_unchanged(txn)? {
                return Ok(Ending::Overtaken);
            }
            extents::replace(txn, ino, &stored.pieces)?;
            Ok(if is_in_step {
                Ending::InStep
            } else {
                Ending::OutOfStep
            })
        })
    }
}

/// Extents with no hole between them, whose front is to be replaced.
pub(super) struct Stretch<'a> {
    pub old: &'a [Extent],
    pub range: Range<u64>,
    /// Whether a hole or the end of the file follows.
    pub is_last: bool,
    /// The new chunks start before this.
    pub limit: u64,
}
