//! Cuts again the parts of a file that were written in pieces, out of order or patched often, so
//! that they share chunks and read like those of a file written in one go.

use std::ops::Range;

use super::runs::WriteBatch;
use crate::base::progress::Progress;
use crate::fs::extents::{self, Extent, MapEdit, ROW, row_range};
use crate::fs::inode::{self, Ino, Time};
use crate::fs::{Error, Fs, Need, Result};
use crate::ingest::{Batch, LocalityHint};
use crate::meta::{Key, List, Rows, RowsExt, Txn, decode, take_number};
use crate::store::{self, Effort};

/// A row with this many places where a write broke into it is worth cutting again.
const MOST_BREAKS: usize = 8;
/// Seconds that a row is left alone after its last write, unless the work was asked for.
const QUIET: i64 = 15;

/// By inode and row: when it was last found untidy.
pub fn fragmented_segments() -> Key<i64> {
    Key::list(List::FragmentedSegments)
}

pub(super) fn mark(txn: &mut Txn, ino: Ino, number: u64) {
    txn.put(
        &fragmented_segments().at(ino.0).at(number),
        &Time::now().seconds,
    );
}

/// The rows in which a load is about to fill a hole right next to data, and so to make a cut that
/// the content did not choose.
pub(super) fn rows_with_seams(rows: &dyn Rows, ino: Ino, load: &WriteBatch) -> Result<Vec<u64>> {
    let mut numbers = Vec::new();
    let starts = load
        .loose_starts
        .iter()
        .filter(|&&at| at > 0)
        .map(|&at| (at, at - 1));
    for (seam, outside) in starts.chain(load.loose_ends.iter().map(|&at| (at, at))) {
        let around = extents::read(rows, ino, &(seam - 1..seam + 1))?;
        if matches!(around[..], [Extent { offset, len: 1, .. }] if offset == outside) {
            numbers.push((seam - 1) / ROW);
        }
    }
    Ok(numbers)
}

impl Fs {
    pub(super) fn is_crumbled(&self, row: &[Extent]) -> bool {
        let crumb = self.store.settings().chunk_size as u64 / 8;
        let is_adaptive = self.store.settings().chunker == crate::chunk::Algorithm::Adaptive;
        let is_break = |pair: &&[Extent]| {
            pair[0].end() == pair[1].offset
                && (pair[0].len < crumb || (pair[1].source.skip > 0 && !is_adaptive))
        };
        row.windows(2).filter(is_break).count() >= MOST_BREAKS
    }

    pub(in crate::fs) fn tidy(&self, effort: Effort, progress: &dyn Progress) -> Result<()> {
        let quiet_since = if effort == Effort::Thorough {
            i64::MAX
        } else {
            Time::now().seconds - QUIET
        };
        let mut from = fragmented_segments();
        while let Some((ino, number)) = self.next_untidy(&from, quiet_since)? {
            if from.raw() == fragmented_segments().raw() {
                progress.begin("cutting patched files again", 0);
            }
            from = fragmented_segments().at(ino.0).at(number + 1);
            match self.recut_row(ino, number) {
                Err(Error::Store(store::Error::NoSpace)) => break,
                // Damage is for fsck to report, and trying again would not help.
                Err(Error::Store(store::Error::Chunk(..))) | Ok(()) => {}
                Err(error) => return Err(error),
            }
            self.store.await_uploads(self)?;
            progress.advance(1).map_err(store::Error::from)?;
        }
        Ok(())
    }

    fn next_untidy(&self, from: &Key<i64>, quiet_since: i64) -> Result<Option<(Ino, u64)>> {
        let mut found = None;
        self.store.meta.committed().scan_raw(
            from.raw()..&fragmented_segments().end(),
            &mut |key, marked| {
                let mut key = &key[fragmented_segments().raw().len()..];
                if decode::<i64>(marked)? <= quiet_since {
                    found = take_number(&mut key).map(Ino).zip(take_number(&mut key));
                }
                Ok(found.is_none())
            },
        )?;
        Ok(found)
    }

    /// Each stretch of data is cut by itself, so holes stay holes. Where the last new chunk ends
    /// inside an old one, the next row is cut too, until the cuts fall in step again.
    fn recut_row(&self, ino: Ino, mut number: u64) -> Result<()> {
        let _keeps_it_from_being_purged = self.file(ino);
        if self
            .store
            .meta
            .read()
            .get(&fragmented_segments().at(ino.0).at(number))?
            .is_none()
        {
            return Ok(());
        }
        loop {
            let is_there = self.change(Need::Space, |txn| {
                txn.delete(&fragmented_segments().at(ino.0).at(number));
                Ok(txn.get(&ino.inode())?.is_some_and(|inode| inode.links > 0))
            })?;
            let (row, margin) = (row_range(number), self.cutter.chunker().max_size() as u64);
            let window = row.start.saturating_sub(margin)..row.end + 2 * margin;
            let around = extents::read(&*self.store.meta.read(), ino, &window)?;
            let mut is_in_step = true;
            for stretch in around
                .chunk_by(|a, b| a.end() == b.offset)
                .filter(|_| is_there)
            {
                // From the start of the chunk that holds the row's first byte.
                let first = stretch
                    .iter()
                    .rposition(|extent| extent.offset <= row.start && extent.source.skip == 0);
                let stretch = &stretch[first
                    .unwrap_or(stretch.partition_point(|extent| extent.end() <= row.start))..];
                if let [first, .., last] = stretch
                    && first.offset < row.end
                    && last.end() > row.start
                {
                    is_in_step = self.recut(
                        ino,
                        stretch,
                        first.offset..last.end(),
                        last.end() < window.end,
                        row.end,
                    )?;
                }
            }
            if is_in_step {
                return Ok(());
            }
            number += 1;
            // The mark lets the work go on after a stop or a crash.
            self.change(Need::Nothing, |txn| {
                mark(txn, ino, number);
                Ok(())
            })?;
            if number.is_multiple_of(64) {
                return Ok(());
            }
        }
    }

    /// Replaces the front of `old` with chunks that start before `limit`. False if they end where
    /// no old chunk does.
    fn recut(
        &self,
        ino: Ino,
        old: &[Extent],
        range: Range<u64>,
        is_last: bool,
        limit: u64,
    ) -> Result<bool> {
        let mut batch = Batch::default();
        let read = self.read_extents(old, &range, &mut batch.data);
        let is_unchanged =
            |rows: &dyn Rows| Ok::<_, Error>(extents::read(rows, ino, &range)? == old);
        if !is_unchanged(&*self.store.meta.read())? {
            return Ok(true);
        }
        read?;
        batch.describe(
            0,
            range.start,
            &self.cutter.cut(&batch.data, range.start, is_last),
        );
        batch.spans.retain(|span| span.offset < limit);
        let stored = self.store_batch(ino, &batch, LocalityHint::default())?;
        let end = stored
            .pieces
            .last()
            .map_or(range.end, |last| last.offset + last.len);

        let file = self.file(ino);
        let _operation = self.begin(Need::Nothing)?;
        let _state = file.state.lock();
        self.store.meta.write(|txn| {
            if !is_unchanged(txn)? {
                return Ok(true);
            }
            inode::update(txn, ino, |txn, inode| {
                let mut edit = MapEdit::new(txn, ino);
                stored
                    .pieces
                    .iter()
                    .try_for_each(|piece| edit.put(*piece))?;
                edit.finish(inode)
            })?;
            Ok(end == range.end
                || old
                    .iter()
                    .any(|extent| extent.offset == end && extent.source.skip == 0))
        })
    }
}
