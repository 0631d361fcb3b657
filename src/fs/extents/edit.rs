//! Changes an extent map, and with it the counts of the chunks.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::Range;

use super::segment::{
    Extent, SEGMENT, Segment, segment_numbers, segment_range, segments_of, shared_counts,
};
use super::upkeep;
use crate::base::ChunkId;
use crate::fs::error::Result;
use crate::fs::inode::{self, Ino, Inode, Time};
use crate::ingest::Piece;
use crate::meta::{RowsExt, Txn};
use crate::store::{Counts, Referrer};

/// A change of one file's map. It reaches the transaction in [`MapEdit::finish`].
pub struct MapEdit<'t, 'a> {
    txn: &'t mut Txn<'a>,
    ino: Ino,
    /// The segments touched so far, as they now are.
    segments: BTreeMap<u64, Vec<Extent>>,
    /// Only the net changes reach the descriptors.
    counts: BTreeMap<ChunkId, i64>,
    /// For each segment, how many bytes of each chunk it has lost.
    removed: BTreeMap<u64, BTreeMap<ChunkId, i64>>,
    mapped: i64,
}

impl<'t, 'a> MapEdit<'t, 'a> {
    pub fn new(txn: &'t mut Txn<'a>, ino: Ino) -> Self {
        MapEdit {
            txn,
            ino,
            segments: BTreeMap::new(),
            counts: BTreeMap::new(),
            removed: BTreeMap::new(),
            mapped: 0,
        }
    }

    /// Puts the piece in place of whatever its range held. Takes time for each segment of the range.
    pub fn put(&mut self, piece: Piece) -> Result<()> {
        let range = piece.offset..piece.offset + piece.len;
        let new = piece.source.map(|source| Extent {
            offset: piece.offset,
            len: piece.len,
            source,
        });
        for number in segment_numbers(&range) {
            self.splice(
                number,
                &range,
                new.and_then(|new| new.clip(&segment_range(number))),
            )?;
        }
        Ok(())
    }

    /// Makes a hole of the part of `range` that lies in one segment.
    pub fn clear_in_segment(&mut self, number: u64, range: &Range<u64>) -> Result<()> {
        self.splice(number, range, None)
    }

    fn splice(&mut self, number: u64, range: &Range<u64>, new: Option<Extent>) -> Result<()> {
        let segment = self.segment(number)?;
        let first = segment.partition_point(|extent| extent.end() <= range.start);
        let end = segment.partition_point(|extent| extent.offset < range.end);
        let before = segment[first..end]
            .first()
            .and_then(|extent| extent.clip(&(0..range.start)));
        let after = segment[first..end]
            .last()
            .and_then(|extent| extent.clip(&(range.end..u64::MAX)));
        let added = [before, new, after];
        let removed: Vec<_> = segment
            .splice(first..end, added.into_iter().flatten())
            .collect();
        removed.iter().for_each(|extent| self.count(extent, -1));
        added
            .iter()
            .flatten()
            .for_each(|extent| self.count(extent, 1));
        Ok(())
    }

    fn count(&mut self, extent: &Extent, change: i64) {
        *self.counts.entry(extent.source.chunk).or_default() += change;
        self.mapped += change * extent.len as i64;
        let removed = self.removed.entry(extent.offset / SEGMENT).or_default();
        *removed.entry(extent.source.chunk).or_default() -= change * extent.len as i64;
    }

    /// A shared segment becomes the file's own as soon as it is touched.
    pub fn segment(&mut self, number: u64) -> Result<&mut Vec<Extent>> {
        let vacant = match self.segments.entry(number) {
            Entry::Occupied(loaded) => return Ok(loaded.into_mut()),
            Entry::Vacant(vacant) => vacant,
        };
        let segment = self
            .txn
            .get(&segments_of(self.ino).at(number))?
            .unwrap_or(Segment::Own(Vec::new()));
        let extents = segment.extents(self.txn, number)?;
        if let Segment::Shared(shared) = segment {
            let others = self
                .txn
                .get(&shared_counts().at(shared))?
                .unwrap_or(1)
                .saturating_sub(1);
            self.txn
                .set(&shared_counts().at(shared), (others > 0).then_some(&others));
            if others == 0 {
                self.txn.delete(&segments_of(Ino::COMMON).at(shared));
            } else {
                extents
                    .iter()
                    .for_each(|extent| *self.counts.entry(extent.source.chunk).or_default() += 1);
            }
        }
        Ok(vacant.insert(extents))
    }

    /// Makes segment `number` the same as segment `from` of `source`. That segment must not be part of this edit.
    pub fn share_segment(&mut self, number: u64, source: Ino, from: u64) -> Result<()> {
        self.clear_in_segment(number, &segment_range(number))?;
        let Some(segment) = self.txn.get(&segments_of(source).at(from))? else {
            return Ok(());
        };
        self.mapped += segment
            .extents(self.txn, from)?
            .iter()
            .map(|extent| extent.len as i64)
            .sum::<i64>();
        let shared = match segment {
            Segment::Shared(shared) => shared,
            Segment::Own(_) => {
                let shared = inode::take_next_number(self.txn)?;
                self.txn.put(&segments_of(Ino::COMMON).at(shared), &segment);
                self.txn.put(&shared_counts().at(shared), &1);
                self.txn
                    .put(&segments_of(source).at(from), &Segment::Shared(shared));
                shared
            }
        };
        self.txn
            .update(&shared_counts().at(shared), |count| *count += 1)?;
        self.segments.remove(&number);
        self.txn
            .put(&segments_of(self.ino).at(number), &Segment::Shared(shared));
        Ok(())
    }

    /// The segments touched so far.
    pub fn touched(&self) -> impl Iterator<Item = (u64, &[Extent])> {
        self.segments
            .iter()
            .map(|(&number, extents)| (number, &extents[..]))
    }

    /// Lists these segments for rechunking, once they are left alone.
    pub fn mark_fragmented(&mut self, numbers: Vec<u64>) {
        for number in numbers {
            upkeep::mark_fragmented(self.txn, self.ino, number, Time::now().seconds);
        }
    }

    /// How many descriptors the edit will change, roughly.
    pub fn weight(&self) -> usize {
        self.counts.len()
    }

    pub fn finish(self, inode: &mut Inode) -> Result<()> {
        for (number, extents) in &self.segments {
            let segment = (!extents.is_empty()).then(|| Segment::pack(extents));
            self.txn
                .set(&segments_of(self.ino).at(*number), segment.as_ref());
        }
        for (number, removed) in &self.removed {
            let extents = self.segments.get(number).map_or(&[][..], Vec::as_slice);
            upkeep::note_edit(self.txn, (self.ino, *number), extents, removed)?;
        }
        self.txn.adjust_refcounts(Referrer::Tree, &self.counts)?;
        inode.mapped = inode.mapped.saturating_add_signed(self.mapped);
        Ok(())
    }
}

/// One transaction changes about this many descriptors or segments, so that work on a huge file needs
/// little memory and lets commits and other writers in.
pub const SLICE_WEIGHT: usize = 1024;

pub const SLICE_SEGMENTS: usize = 64;

/// Makes a hole of a slice at the front of `range`, and returns what is left of the range.
pub fn clear_slice(
    txn: &mut Txn,
    ino: Ino,
    inode: &mut Inode,
    range: Range<u64>,
) -> Result<Range<u64>> {
    let segments = match segment_numbers(&range) {
        // Most files have one segment, which needs no search.
        Range { start, end } if end == start + 1 => vec![start],
        numbers => txn.first_numbers(&segments_of(ino), numbers, SLICE_SEGMENTS + 1)?,
    };
    let mut edit = MapEdit::new(txn, ino);
    let mut rest = range.end..range.end;
    for (done, &number) in segments.iter().enumerate() {
        if done == SLICE_SEGMENTS || edit.weight() >= SLICE_WEIGHT {
            rest.start = segment_range(number).start;
            break;
        }
        edit.clear_in_segment(number, &range)?;
    }
    edit.finish(inode)?;
    Ok(rest)
}

/// Puts pieces in place of extents that stand for the same bytes.
pub fn replace(txn: &mut Txn, ino: Ino, pieces: &[Piece]) -> Result<()> {
    inode::update(txn, ino, |txn, inode| {
        let mut edit = MapEdit::new(txn, ino);
        pieces.iter().try_for_each(|piece| edit.put(*piece))?;
        edit.finish(inode)
    })?;
    Ok(())
}
