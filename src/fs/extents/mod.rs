//! A file's extent map: rows that each cover [`ROW`] bytes and say which chunks hold them.
//!
//! What no extent covers is a hole. Each extent counts as one reference to its chunk. Clones share
//! a row by moving it to a common place, where it is counted like a chunk.

mod edit;

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::inode::{Ino, Part};
use crate::base::ChunkId;
use crate::ingest::{Piece, Source};
use crate::meta::{Key, List, Rows, RowsExt};
use crate::store::{Error, Result};
pub use edit::MapEdit;

pub const ROW: u64 = 4 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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
        let (offset, end) = (self.offset.max(range.start), self.end().min(range.end));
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

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Row {
    Own(Vec<Packed>),
    /// The number of a row of [`Ino::COMMON`].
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

pub fn rows_of(ino: Ino) -> Key<Row> {
    ino.key(Part::Extents)
}

/// How many files' rows stand for each shared row.
pub fn shared_counts() -> Key<u64> {
    Key::list(List::SharedRowCounts)
}

/// The numbers of the rows that `range` touches.
pub fn row_numbers(range: &Range<u64>) -> Range<u64> {
    if range.is_empty() {
        0..0
    } else {
        range.start / ROW..range.end.div_ceil(ROW)
    }
}

pub fn row_range(number: u64) -> Range<u64> {
    number.saturating_mul(ROW)..number.saturating_add(1).saturating_mul(ROW)
}

impl Row {
    /// `extents` are in order, and all in one row.
    pub fn pack(extents: &[Extent]) -> Row {
        let (mut end, mut chunk) = (
            extents.first().map_or(0, |first| first.offset / ROW * ROW),
            0,
        );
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
        Row::Own(extents.iter().map(pack).collect())
    }

    /// The extents, if this is row `number` of a file.
    pub fn extents(&self, rows: &dyn Rows, number: u64) -> Result<Vec<Extent>> {
        match self {
            Row::Own(packed) => unpack(packed, number),
            Row::Shared(shared) => match rows.get(&rows_of(Ino::COMMON).at(*shared))? {
                Some(Row::Own(packed)) => unpack(&packed, number),
                _ => Err(Error::metadata(format!("shared row {shared} is missing"))),
            },
        }
    }
}

pub fn unpack(packed: &[Packed], number: u64) -> Result<Vec<Extent>> {
    let row = row_range(number);
    let (mut end, mut chunk) = (row.start, 0u64);
    let unpack = |packed: &Packed| {
        let (offset, len) = (end.saturating_add(packed.gap.into()), u64::from(packed.len));
        (end, chunk) = (
            offset.saturating_add(len),
            chunk.wrapping_add_signed(packed.chunk_step),
        );
        let extent = Extent {
            offset,
            len,
            source: Source {
                chunk: ChunkId(chunk),
                skip: packed.skip,
            },
        };
        let is_sound = len > 0 && end <= row.end && end < u64::MAX;
        is_sound
            .then_some(extent)
            .ok_or_else(|| Error::metadata("an extent lies outside its row"))
    };
    packed.iter().map(unpack).collect()
}

/// Visits the whole extents that touch `range`, in order, while `visit` says true.
pub fn visit(
    rows: &dyn Rows,
    ino: Ino,
    range: &Range<u64>,
    mut visit: impl FnMut(Extent) -> bool,
) -> Result<()> {
    let mut visit_row = |number, row: Row| {
        let mut touching = row
            .extents(rows, number)?
            .into_iter()
            .filter(|extent| extent.clip(range).is_some());
        Ok(touching.all(&mut visit))
    };
    match row_numbers(range) {
        // One row is much the most common case, and getting it is quicker than a scan.
        Range { start, end } if end == start + 1 => rows
            .get(&rows_of(ino).at(start))?
            .map_or(Ok(true), |row| visit_row(start, row))
            .map(drop),
        numbers => rows.scan(&rows_of(ino), numbers, visit_row),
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
