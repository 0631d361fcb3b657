//! Notices the parts of a file that were written in pieces.

use super::write_buffer::WriteBatch;
use crate::base::ChunkId;
use crate::chunk::Algorithm;
use crate::fs::error::Result;
use crate::fs::extents::{Extent, MapReader, SEGMENT};
use crate::fs::inode::Ino;
use crate::meta::Rows;
use crate::store::Settings;

/// A segment with this many places where a write broke into it is worth cutting again.
const MOST_BREAKS: usize = 8;
/// This many tiny extents at the end of a file are joined at once.
const LEAST_JOINED: usize = 8;

/// The segments in which a batch is about to fill a hole right next to data, and so to make a cut
/// that the content did not choose.
pub fn with_forced_cuts(rows: &dyn Rows, ino: Ino, batch: &WriteBatch) -> Result<Vec<u64>> {
    // Each cut, with the byte next to it that the batch does not write.
    let starts = batch.forced_starts.iter().filter(|&&at| at > 0);
    let mut cuts: Vec<(u64, u64)> = starts.map(|&at| (at, at - 1)).collect();
    cuts.extend(batch.forced_ends.iter().map(|&at| (at, at)));
    cuts.sort_unstable();

    let mut map = MapReader::new(rows, ino);
    let mut numbers = Vec::new();
    for (cut, outside) in cuts {
        let around = map.read(&(cut - 1..cut + 1))?;
        if matches!(around[..], [Extent { offset, len: 1, .. }] if offset == outside) {
            numbers.push((cut - 1) / SEGMENT);
        }
    }
    Ok(numbers)
}

/// The chunk that `extents` have at an offset. If that is a page which was written into a larger chunk,
/// it is the larger one, which holds more of what follows.
pub fn chunk_at(extents: &[Extent], offset: u64, chunk_size: u64) -> Option<ChunkId> {
    let from = &extents[extents.partition_point(|extent| extent.end() <= offset)..];
    let first = from.first().filter(|first| first.offset <= offset)?;
    let mut near = from
        .iter()
        .take_while(|it| it.offset < offset + chunk_size / 2);
    let larger = near.find(|it| it.source.skip > 0 || it.len > chunk_size / 4);
    let is_around = |it: &&Extent| it.offset.saturating_sub(it.source.skip.into()) <= offset;
    Some(larger.filter(is_around).unwrap_or(first).source.chunk)
}

pub fn is_fragmented(settings: &Settings, segment: &[Extent]) -> bool {
    let tiny = settings.chunk_size as u64 / 8;
    let matches_parts = settings.chunker == Algorithm::Adaptive;
    let is_break = |pair: &&[Extent]| {
        pair[0].end() == pair[1].offset
            && (pair[0].len < tiny || (pair[1].source.skip > 0 && !matches_parts))
    };
    segment.windows(2).filter(is_break).count() >= MOST_BREAKS
}

/// The tiny extents at the end of a file's last segment that should be joined now, if any.
///
/// A log gains one with each line. An extent joins only those after it that are together half as long as
/// it is, so a byte is stored again just a few times, and the extents stay few.
pub fn tail_to_join<'a>(
    settings: &Settings,
    segment: &'a [Extent],
    file_size: u64,
) -> Option<&'a [Extent]> {
    let mut start = file_size;
    let joined = segment.iter().rev().take_while(|extent| {
        let is_tiny = extent.len < settings.chunk_size as u64 / 4;
        let is_outweighed = start == file_size || extent.len <= 2 * (file_size - start);
        let joins = extent.end() == start && is_tiny && is_outweighed;
        start = extent.offset;
        joins
    });
    let count = joined.count();
    (count >= LEAST_JOINED).then(|| &segment[segment.len() - count..])
}
