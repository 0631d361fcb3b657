//! Reads a pack from front to back, finding its way again after damage.

use std::io;
use std::sync::Arc;

use super::record::{self, FRAME, MAGIC, Record};
use super::{Location, Packs, Position};
use crate::disk::DiskFile;
use crate::s3;

const SEARCH_BLOCK: u64 = 64 << 10;

pub enum Found {
    Record(Location, Record),
    /// Bytes that are no record start here.
    Gap(Position),
}

/// After an error, the scan goes on past the block that could not be read.
pub struct Scan<'a> {
    packs: &'a Packs,
    file: Arc<dyn DiskFile>,
    at: Position,
    size: u64,
}

impl Packs {
    pub fn scan(&self, from: Position) -> io::Result<Scan<'_>> {
        let file = self.file(from.pack)?;
        Ok(Scan {
            packs: self,
            size: file.size()?,
            file,
            at: from,
        })
    }
}

impl Scan<'_> {
    /// The sound records. Damage is passed over, but a bucket that does not answer is no damage.
    pub fn records(self) -> impl Iterator<Item = io::Result<(Location, Record)>> {
        self.filter_map(|found| match found {
            Ok(Found::Record(place, record)) => Some(Ok((place, record))),
            Err(error) if s3::Error::inside(&error).is_some() => Some(Err(error)),
            Ok(Found::Gap(_)) | Err(_) => None,
        })
    }

    fn step(&mut self) -> io::Result<Found> {
        let start = self.at;
        if let Some((place, record)) = self.record_here()? {
            self.at = place.end();
            return Ok(Found::Record(place, record));
        }
        self.at.offset = self.next_magic(start.offset + 1)?;
        Ok(Found::Gap(start))
    }

    fn record_here(&self) -> io::Result<Option<(Location, Record)>> {
        let left = self.size - self.at.offset;
        if left < FRAME as u64 {
            return Ok(None);
        }
        let mut frame = [0; FRAME];
        self.file.read_at(&mut frame, self.at.offset)?;
        let Some(len) = record::length(&frame).filter(|&len| len as u64 <= left) else {
            return Ok(None);
        };
        let place = Location {
            at: self.at,
            len: len as u32,
        };
        Ok(self.packs.read(place)?.map(|record| (place, record)))
    }

    fn next_magic(&self, mut from: u64) -> io::Result<u64> {
        while from + FRAME as u64 <= self.size {
            let mut block = vec![0; SEARCH_BLOCK.min(self.size - from) as usize];
            self.file.read_at(&mut block, from)?;
            match block
                .windows(MAGIC.len())
                .position(|window| window == MAGIC)
            {
                Some(found) => return Ok(from + found as u64),
                None => from += (block.len() - MAGIC.len() + 1) as u64,
            }
        }
        Ok(self.size)
    }
}

impl Iterator for Scan<'_> {
    type Item = io::Result<Found>;

    fn next(&mut self) -> Option<io::Result<Found>> {
        (self.at.offset < self.size).then(|| self.step().inspect_err(|_| self.at.offset += 4096))
    }
}
