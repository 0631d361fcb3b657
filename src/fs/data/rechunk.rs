//! Cuts again the parts of a file that were written in pieces, out of order or patched often, so
//! that they share chunks and read like those of a file written in one go.

use std::ops::Range;
use std::sync::Arc;

use super::assemble::Assembled;
use super::flusher::Flusher;
use super::fragments::{self, fragmented_segments};
use crate::fs::error::{Error, Result};
use crate::fs::extents::{self, Extent, segment_range};
use crate::fs::gate::{Gate, Need};
use crate::fs::inode::Ino;
use crate::ingest::{Batch, LocalityHint};
use crate::meta::{Rows, RowsExt, decode, take_number};
use crate::pack::Stream;

/// Rechunks the segments of files.
pub struct Rechunker<'a> {
    pub(super) gate: &'a Gate,
    pub(super) flusher: &'a Arc<Flusher>,
}

impl Rechunker<'_> {
    /// The first fragmented segment from this one on that has not been written after `quiet_since`.
    pub fn next(&self, (ino, number): (Ino, u64), quiet_since: i64) -> Result<Option<(Ino, u64)>> {
        let list = fragmented_segments();
        let mut found = None;
        self.flusher.store.meta.read().scan_raw(
            list.at(ino.0).at(number).raw()..&list.end(),
            &mut |key, marked| {
                let mut key = &key[list.raw().len()..];
                if decode::<i64>(marked)? <= quiet_since {
                    found = take_number(&mut key).map(Ino).zip(take_number(&mut key));
                }
                Ok(found.is_none())
            },
        )?;
        Ok(found)
    }

    /// Each stretch of data is cut by itself, so holes stay holes. Where the last new chunk ends
    /// inside an old one, the next segment is listed as last written at `quiet_since`, so that the
    /// work goes on until the cuts fall in step again.
    pub fn rechunk(&self, ino: Ino, number: u64, quiet_since: i64) -> Result<()> {
        let _keeps_it_from_being_purged = self.flusher.use_file(ino);
        let has_a_name = self.gate.change(Need::Space, |txn| {
            txn.delete(&fragmented_segments().at(ino.0).at(number));
            Ok(txn.get(&ino.inode())?.is_some_and(|inode| inode.links > 0))
        })?;
        if !has_a_name {
            return Ok(());
        }
        let segment = segment_range(number);
        let margin = self.flusher.cutter.chunker().max_size() as u64;
        let window = segment.start.saturating_sub(margin)..segment.end + 2 * margin;
        let around = extents::read(&self.flusher.store.meta.read(), ino, &window)?;

        let mut is_in_step = true;
        for stretch in around.chunk_by(|a, b| a.end() == b.offset) {
            // From the start of the chunk that holds the segment's first byte.
            let first = stretch
                .iter()
                .rposition(|extent| extent.offset <= segment.start && extent.source.skip == 0);
            let first =
                first.unwrap_or(stretch.partition_point(|extent| extent.end() <= segment.start));
            if let old @ [first, .., last] = &stretch[first..]
                && first.offset < segment.end
                && last.end() > segment.start
            {
                is_in_step = self.replace(
                    ino,
                    old,
                    first.offset..last.end(),
                    last.end() < window.end,
                    segment.end,
                )?;
            }
        }
        if !is_in_step {
            self.gate.change(Need::Nothing, |txn| {
                fragments::mark(txn, ino, number + 1, quiet_since);
                Ok(())
            })?;
        }
        Ok(())
    }

    /// Replaces the front of `old` with chunks that start before `limit`. False if they end where
    /// no old chunk does.
    fn replace(
        &self,
        ino: Ino,
        old: &[Extent],
        range: Range<u64>,
        is_last: bool,
        limit: u64,
    ) -> Result<bool> {
        let store = &self.flusher.store;
        let read = Assembled::of(&store.reader, old, &range);
        let is_unchanged =
            |rows: &dyn Rows| Ok::<_, Error>(extents::read(rows, ino, &range)? == old);
        if !is_unchanged(&store.meta.read())? {
            return Ok(true);
        }
        let mut batch = Batch::from(read?.to_vec());
        batch.describe(
            0,
            range.start,
            &self.flusher.cutter.cut(&batch.data, range.start, is_last),
        );
        batch.spans.retain(|span| span.offset < limit);
        let stored =
            self.flusher
                .store_batch(ino, &batch, LocalityHint::default(), Stream::Rewritten)?;
        let end = stored
            .pieces
            .last()
            .map_or(range.end, |last| last.offset + last.len);

        let file = self.flusher.use_file(ino);
        let _admitted = self.gate.admit(Need::Nothing)?;
        let _state = file.state.lock();
        store.meta.write(|txn| {
            if !is_unchanged(txn)? {
                return Ok(true);
            }
            extents::replace(txn, ino, &stored.pieces)?;
            Ok(end == range.end
                || old
                    .iter()
                    .any(|extent| extent.offset == end && extent.source.skip == 0))
        })
    }
}
