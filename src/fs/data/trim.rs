//! Cuts again where a file shows only a part of a chunk, so that its chunks hold no other bytes.

use std::ops::Range;

use super::rechunk::{Ending, Rechunker, Stretch};
use crate::fs::error::Result;
use crate::fs::extents::{self, Extent, SEGMENT, segment_range};
use crate::fs::inode::Ino;
use crate::ingest::StoreSession;
use crate::meta::Rows;
use crate::pack::Stream;
use crate::store::{self, Permit, Store};

/// The extents to cut again, in a segment of a file and at its edges. Each list has no hole.
pub fn untrimmed(
    store: &Store,
    rows: &dyn Rows,
    ino: Ino,
    number: u64,
) -> store::Result<Vec<Vec<Extent>>> {
    let Range { start, end } = segment_range(number);
    // A chunk is shorter than a segment, so this has all of each that touches ours.
    let window = start.saturating_sub(SEGMENT)..end.saturating_add(SEGMENT);
    let around = extents::read(rows, ino, &window)?;
    let longest = store.largest_step().min(SEGMENT);
    let mut stretches: Vec<Range<usize>> = Vec::new();
    let mut place = 0..0;
    for run in around.chunk_by(continues) {
        place = place.end..place.end + run.len();
        let bytes = run[0].offset..run[run.len() - 1].end();
        if bytes.end < start || bytes.start > end {
            continue;
        }
        let chunk = store.reader().descriptor(run[0].source.chunk)?;
        if chunk.is_none_or(|chunk| u64::from(chunk.size) == bytes.end - bytes.start) {
            continue;
        }
        // What was written into a chunk joins the two ends that are left of it.
        let joins = |last: &Range<usize>| {
            let between = &around[last.end - 1..=place.start];
            between
                .windows(2)
                .all(|pair| pair[0].end() == pair[1].offset)
                && bytes.start - between[0].end() <= store.settings().chunk_size as u64
                && bytes.end - around[last.start].offset <= longest
        };
        match stretches.last_mut().filter(|last| joins(last)) {
            Some(last) => last.end = place.end,
            None => stretches.push(place.clone()),
        }
    }
    Ok(stretches
        .into_iter()
        .map(|it| around[it].to_vec())
        .collect())
}

/// Whether the second extent goes on where the first ends, in the file and in their chunk.
fn continues(first: &Extent, second: &Extent) -> bool {
    first.end() == second.offset
        && first.source.chunk == second.source.chunk
        && u64::from(first.source.skip) + first.len == u64::from(second.source.skip)
}

impl Rechunker<'_> {
    /// Leaves only whole chunks in a segment and at its edges. False if a write has come between.
    /// The caller holds the collector, which keeps restores out.
    pub fn trim(&self, permit: &Permit, ino: Ino, number: u64) -> Result<bool> {
        let store = &self.flusher.store;
        let file = self.flusher.use_file(ino);
        let mut is_whole = true;
        let stretches = untrimmed(store, &store.rows(), ino, number)?;
        for old in &stretches {
            store.renew(permit)?;
            let range = old[0].offset..old[old.len() - 1].end();
            let stretch = Stretch {
                old,
                limit: range.end,
                range,
                is_last: true,
            };
            // As deltas against the old chunks, the new ones take next to no space.
            let session =
                StoreSession::new(store, permit, Stream::Rewritten).matching_whole_chunks();
            let ending = self.replace(permit, session, ino, &stretch, &|| file.state.lock())?;
            is_whole &= ending != Ending::Overtaken;
        }
        Ok(is_whole)
    }
}
