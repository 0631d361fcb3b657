//! Reads many short ranges of one extent map.

use std::ops::Range;

use super::segment::{Extent, read, segment_numbers, segment_range};
use crate::fs::inode::Ino;
use crate::meta::Rows;
use crate::store::Result;

/// Keeps the last segment decoded, so ranges in ascending order decode each segment once.
pub struct MapReader<'a> {
    rows: &'a dyn Rows,
    ino: Ino,
    number: Option<u64>,
    segment: Vec<Extent>,
}

impl<'a> MapReader<'a> {
    pub fn new(rows: &'a dyn Rows, ino: Ino) -> MapReader<'a> {
        MapReader {
            rows,
            ino,
            number: None,
            segment: Vec::new(),
        }
    }

    /// The extents of `range`, cut to fit it. Takes time for each segment of the range.
    pub fn read(&mut self, range: &Range<u64>) -> Result<Vec<Extent>> {
        let mut extents = Vec::new();
        for number in segment_numbers(range) {
            if self.number != Some(number) {
                self.segment = read(self.rows, self.ino, &segment_range(number))?;
                self.number = Some(number);
            }
            let first = self.segment.partition_point(|it| it.end() <= range.start);
            extents.extend(self.segment[first..].iter().map_while(|it| it.clip(range)));
        }
        Ok(extents)
    }
}
