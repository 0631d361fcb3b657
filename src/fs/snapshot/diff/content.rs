//! Whether two files of one size have other bytes.
//!
//! The same bytes can be cut into other chunks, as after rechunking. So where the extents differ and
//! their fingerprints do not settle it, the data is read, up to the first difference.

use std::ops::Range;

use super::trees::Trees;
use crate::base::fingerprint::Fingerprint;
use crate::fs::extents::{self, Extent, segment_range, segments_of};
use crate::fs::inode::Ino;
use crate::meta::{ALL, Rows, RowsExt};
use crate::store::chunks::ChunkReader;
use crate::store::{Error, Result};

/// The segments in which two files have other extents, each as its number and the extents of both.
pub struct UnequalSegments<'a> {
    trees: Trees<'a>,
    old: Ino,
    new: Ino,
    /// The only segments that can differ, if those are known.
    candidates: Option<&'a [u64]>,
    from: u64,
}

impl<'a> UnequalSegments<'a> {
    pub fn new(trees: Trees<'a>, old: Ino, new: Ino, candidates: Option<&'a [u64]>) -> Self {
        UnequalSegments {
            trees,
            old,
            new,
            candidates,
            from: 0,
        }
    }

    pub fn next_segment(&mut self) -> Result<Option<(u64, [Vec<Extent>; 2])>> {
        while let Some(number) = self.next_candidate()? {
            self.from = number + 1;
            let before = extents::read(self.trees.old, self.old, &segment_range(number))?;
            let after = extents::read(self.trees.new, self.new, &segment_range(number))?;
            if before != after {
                return Ok(Some((number, [before, after])));
            }
        }
        Ok(None)
    }

    fn next_candidate(&self) -> Result<Option<u64>> {
        if let Some(all) = self.candidates {
            return Ok(all.get(all.partition_point(|&it| it < self.from)).copied());
        }
        let first =
            |rows: &dyn Rows, ino| rows.first_numbers(&segments_of(ino), self.from..ALL.end, 1);
        let before = first(self.trees.old, self.old)?;
        let after = first(self.trees.new, self.new)?;
        Ok(before.into_iter().chain(after).min())
    }
}

/// Whether the files have other bytes. With `segments`, the others are known to be the same.
pub fn differs(trees: Trees, old: Ino, new: Ino, segments: Option<&[u64]>) -> Result<bool> {
    let mut unequal = UnequalSegments::new(trees, old, new, segments);
    while let Some((_, [before, after])) = unequal.next_segment()? {
        if extents_differ(trees.reader, &before, &after)? {
            return Ok(true);
        }
    }
    Ok(false)
}

fn extents_differ(reader: &ChunkReader, old: &[Extent], new: &[Extent]) -> Result<bool> {
    let all = old.iter().chain(new);
    let mut edges: Vec<u64> = all.flat_map(|it| [it.offset, it.end()]).collect();
    edges.sort_unstable();
    edges.dedup();
    for pair in edges.windows(2) {
        let range = pair[0]..pair[1];
        match parts_differ(reader, part(old, &range), part(new, &range)) {
            Ok(false) => {}
            // Data that is lost in one tree, and stored otherwise in the other, is not the same.
            Ok(true) | Err(Error::Chunk(..)) => return Ok(true),
            Err(error) => return Err(error),
        }
    }
    Ok(false)
}

/// The extent of a range that no extent starts or ends inside. `None` in a hole.
fn part(extents: &[Extent], range: &Range<u64>) -> Option<Extent> {
    let first = extents.partition_point(|it| it.end() <= range.start);
    extents.get(first)?.clip(range)
}

fn parts_differ(reader: &ChunkReader, old: Option<Extent>, new: Option<Extent>) -> Result<bool> {
    match (old, new) {
        (Some(old), Some(new)) if old != new => {
            match (fingerprint(reader, &old)?, fingerprint(reader, &new)?) {
                (Some(old), Some(new)) => Ok(old != new),
                _ => Ok(bytes(reader, &old)? != bytes(reader, &new)?),
            }
        }
        (Some(only), None) | (None, Some(only)) => {
            Ok(bytes(reader, &only)?.iter().any(|&byte| byte != 0))
        }
        _ => Ok(false),
    }
}

/// `None` unless the extent is a whole chunk.
fn fingerprint(reader: &ChunkReader, extent: &Extent) -> Result<Option<Fingerprint>> {
    let descriptor = reader.descriptor(extent.source.chunk)?;
    let whole = descriptor.filter(|chunk| u64::from(chunk.size) == extent.len);
    Ok(whole.map(|chunk| chunk.fingerprint))
}

fn bytes(reader: &ChunkReader, extent: &Extent) -> Result<Vec<u8>> {
    let chunk = reader.read(extent.source.chunk)?;
    let start = extent.source.skip as usize;
    let bytes = chunk.get(start..start + extent.len as usize);
    Ok(bytes
        .ok_or_else(|| Error::metadata("an extent lies outside its chunk"))?
        .to_vec())
}
