//! Reads through the extent map, and ahead of a reader that goes from front to back.

use std::ops::Range;

use nix::errno::Errno;

use super::{File, State};
use crate::base::bytes::copy_overlap;
use crate::fs::error::require;
use crate::fs::extents::{self, Extent};
use crate::fs::view::require_tree;
use crate::fs::{Error, Fs, Ino, Result, inode};
use crate::store;

/// What one job reads ahead.
const STEP: u64 = 1 << 20;
/// The kernel's own requests for one stream may arrive this far out of order.
const SLACK: u64 = 4 << 20;

#[derive(Default)]
pub(super) struct Ahead {
    /// The end of the furthest read of this stream, and how much the stream has read.
    reached: u64,
    streak: u64,
    /// How far jobs have been started.
    started: u64,
}

impl Ahead {
    /// What to read ahead after this read. The window grows with the stream.
    fn after(&mut self, read: &Range<u64>, most: u64) -> Range<u64> {
        let len = read.end - read.start;
        let slack = if len >= 64 << 10 {
            SLACK.min(self.streak)
        } else {
            0
        };
        if read.start.abs_diff(self.reached) > slack {
            *self = Ahead::default();
        }
        (self.reached, self.streak) = (self.reached.max(read.end), self.streak + len);
        let from = self.started.max(self.reached);
        let wanted = self
            .reached
            .saturating_add((self.streak.saturating_sub(len) * 4).min(most));
        self.started = from + wanted.saturating_sub(from) / STEP * STEP;
        from..self.started
    }
}

impl State {
    /// Copies of the buffered bytes within `range`, the oldest first.
    fn patches(&self, range: &Range<u64>) -> Vec<(u64, Vec<u8>)> {
        let batches = self.flights.iter().map(|flight| &flight.load.batch);
        let in_flight = batches.flat_map(|batch| {
            batch
                .spans
                .iter()
                .map(|span| (span.offset, &batch.data[span.range.clone()]))
        });
        let clip = |(offset, bytes): (u64, &[u8])| {
            let (start, end) = (
                offset.max(range.start),
                range.end.min(offset + bytes.len() as u64),
            );
            (start < end).then(|| {
                (
                    start,
                    bytes[(start - offset) as usize..(end - offset) as usize].to_vec(),
                )
            })
        };
        in_flight
            .chain(self.runs.within(range))
            .filter_map(clip)
            .collect()
    }
}

impl Fs {
    /// Fills `out` with up to `len` bytes; fewer only at the end of the file.
    pub fn read(&self, ino: Ino, offset: u64, len: usize, out: &mut Vec<u8>) -> Result<()> {
        // Pins do not keep a mount that follows a bucket from moving on to a state without the chunks.
        loop {
            let before = self.store.removals();
            match self.read_once(ino, offset, len, out) {
                Err(Error::Store(store::Error::Chunk(..))) if self.store.removals() != before => {}
                result => return result,
            }
        }
    }

    fn read_once(&self, ino: Ino, offset: u64, len: usize, out: &mut Vec<u8>) -> Result<()> {
        let file = self.file(ino);
        let state = file.state.lock();
        let rows = self.view(ino)?;
        let inode = inode::load(&*rows, rows.ino)?;
        require(inode.is_file(), Errno::EINVAL)?;
        let size = inode.size.max(state.end);
        let range = offset.min(size)..offset.saturating_add(len as u64).min(size);
        let extents = extents::read(&*rows, rows.ino, &range)?;
        drop(rows);
        let patches = state.patches(&range);
        let mut pins = self.store.pins();
        pins.add(extents.iter().map(|extent| extent.source.chunk));
        drop(state);

        self.read_ahead(&file, &range, size);
        // Chunks of a deleted snapshot are gone, not damaged.
        self.read_extents(&extents, &range, out)
            .or_else(|error| require_tree(&*self.store.meta.read(), ino).and(Err(error)))?;
        patches
            .iter()
            .for_each(|(at, bytes)| copy_overlap(bytes, *at, out, range.start));
        Ok(())
    }

    /// Fills `out` with the bytes of `range`, whose extents these are.
    pub(in crate::fs) fn read_extents(
        &self,
        extents: &[Extent],
        range: &Range<u64>,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        out.clear();
        for &Extent {
            offset,
            len,
            source,
        } in extents
        {
            out.resize((offset - range.start) as usize, 0);
            let chunk = self.store.read(source.chunk)?;
            let bytes = chunk
                .get(source.skip as usize..)
                .and_then(|rest| rest.get(..len as usize));
            out.extend_from_slice(
                bytes
                    .ok_or_else(|| store::Error::metadata("an extent is longer than its chunk"))?,
            );
        }
        out.resize((range.end - range.start) as usize, 0);
        Ok(())
    }

    fn read_ahead(&self, file: &File, read: &Range<u64>, size: u64) {
        let threads = self.pool.threads();
        if threads == 0 || self.pool.waiting() > 4 * threads {
            return;
        }
        let most =
            (4 * threads as u64 * STEP).min(self.store.options().memory.chunk_cache() as u64 / 8);
        let (ino, ahead) = (file.ino, file.ahead.lock().after(read, most));
        for start in (ahead.start..ahead.end.min(size)).step_by(STEP as usize) {
            // Whatever goes wrong here, the read itself will meet and report.
            self.in_pool(move |fs| {
                let range = start..start + STEP;
                let extents = fs
                    .view(ino)
                    .and_then(|rows| Ok(extents::read(&*rows, rows.ino, &range)?));
                extents
                    .into_iter()
                    .flatten()
                    .for_each(|extent| drop(fs.store.read(extent.source.chunk)));
            });
        }
    }
}
