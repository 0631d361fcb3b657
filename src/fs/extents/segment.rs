//! Segments: how the extents of 4 MiB of a file are stored, and read.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::base::ChunkId;
use crate::fs::inode::{Ino, Part};
use crate::ingest::{Piece, Source};
use crate::meta::{Key, List, Rows, RowsExt};
use crate::store::{Error, Result};

pub const SEGMENT: u64 = 4 << 20;

/// A range of a file, and the part of a chunk that holds it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Extent {
    pub offset: u64,
    pub len: u64,
    pub source: Source,
}

impl Extent {
    pub fn end(&self) -> u64 {
        self.offset + self.len
    }

    /// The part inside `range`.
    pub fn clip(&self, range: &Range<u64>) -> Option<Extent> {
        let offset = self.offset.max(range.start);
        let end = self.end().min(range.end);
        (offset < end).then(|| {
            let skip = self
                .source
                .skip
                .saturating_add((offset - self.offset) as u32);
            Extent {
                offset,
                len: end - offset,
                source: Source {
                    skip,
                    ..self.source
                },
            }
        })
    }

    pub fn piece(&self) -> Piece {
        Piece {
            offset: self.offset,
            len: self.len,
            source: Some(self.source),
        }
    }
}

/// The extents of [`SEGMENT`] bytes of a file.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Segment {
    Own(Vec<Packed>),
    /// The number of a segment of [`Ino::COMMON`].
    Shared(u64),
}

/// An extent in few bytes: its place and its chunk are relative to the extent before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Packed {
    gap: u32,
    len: u32,
    chunk_step: i64,
    skip: u32,
}

pub fn segments_of(ino: Ino) -> Key<Segment> {
    ino.key(Part::Extents)
}

/// How many files' segments stand for each shared segment.
pub fn shared_counts() -> Key<u64> {
    Key::list(List::SharedSegmentCounts)
}

/// The numbers of the segments that `range` touches.
pub fn segment_numbers(range: &Range<u64>) -> Range<u64> {
    if range.is_empty() {
        0..0
    } else {
        range.start / SEGMENT..range.end.div_ceil(SEGMENT)
    }
}

pub fn segment_range(number: u64) -> Range<u64> {
    number.saturating_mul(SEGMENT)..number.saturating_add(1).saturating_mul(SEGMENT)
}

impl Segment {
    /// `extents` are in order, and all in one segment.
    pub fn pack(extents: &[Extent]) -> Segment {
        let mut end = extents
            .first()
            .map_or(0, |first| first.offset / SEGMENT * SEGMENT);
        let mut chunk = 0;
        let pack = |extent: &Extent| {
            let Source {
                chunk: ChunkId(id),
                skip,
            } = extent.source;
            let gap = (extent.offset - std::mem::replace(&mut end, extent.end())) as u32;
            let chunk_step = id.wrapping_sub(std::mem::replace(&mut chunk, id)) as i64;
            Packed {
                gap,
                len: extent.len as u32,
                chunk_step,
                skip,
            }
        };
        Segment::Own(extents.iter().map(pack).collect())
    }

    /// The extents, if this is segment `number` of a file.
    pub fn extents(&self, rows: &dyn Rows, number: u64) -> Result<Vec<Extent>> {
        match self {
            Segment::Own(packed) => unpack(packed, number),
            Segment::Shared(shared) => match rows.get(&segments_of(Ino::COMMON).at(*shared))? {
                Some(Segment::Own(packed)) => unpack(&packed, number),
                _ => Err(Error::metadata(format!(
                    "shared segment {shared} is missing"
                ))),
            },
        }
    }
}

pub fn unpack(packed: &[Packed], number: u64) -> Result<Vec<Extent>> {
    let segment = segment_range(number);
    let mut end = segment.start;
    let mut chunk = 0u64;
    let mut extents = Vec::with_capacity(packed.len());
    for packed in packed {
        let offset = end.saturating_add(packed.gap.into());
        let len = u64::from(packed.len);
        end = offset.saturating_add(len);
        if len == 0 || end > segment.end || end == u64::MAX {
            return Err(Error::metadata("an extent lies outside its segment"));
        }
        chunk = chunk.wrapping_add_signed(packed.chunk_step);
        let source = Source {
            chunk: ChunkId(chunk),
            skip: packed.skip,
        };
        extents.push(Extent {
            offset,
            len,
            source,
        });
    }
    Ok(extents)
}

/// Visits the whole extents that touch `range`, in order, while `visit` says true.
pub fn visit(
    rows: &dyn Rows,
    ino: Ino,
    range: &Range<u64>,
    mut visit: impl FnMut(Extent) -> bool,
) -> Result<()> {
    let mut visit_segment = |number, segment: Segment| {
        let mut touching = segment
            .extents(rows, number)?
            .into_iter()
            .filter(|extent| extent.clip(range).is_some());
        Ok(touching.all(&mut visit))
    };
    match segment_numbers(range) {
        // One segment is much the most common case, and getting it is quicker than a scan.
        Range { start, end } if end == start + 1 => rows
            .get(&segments_of(ino).at(start))?
            .map_or(Ok(true), |segment| visit_segment(start, segment))
            .map(drop),
        numbers => rows.scan(&segments_of(ino), numbers, visit_segment),
    }
}

/// The extents of `range`, cut to fit it.
pub fn read(rows: &dyn Rows, ino: Ino, range: &Range<u64>) -> Result<Vec<Extent>> {
    let mut extents = Vec::new();
    visit(rows, ino, range, |extent| {
        extents.extend(extent.clip(range));
        true
    })?;
    Ok(extents)
}
