//! Reads a pack from front to back, finding its way again after damage.

use std::io;
use std::sync::Arc;

use super::id::{Location, Position};
use super::record::{Context, Record};
use crate::disk::{DiskFile, is_bad_sector};

const SEARCH_BLOCK: u64 = 64 << 10;
/// How much is read at once, so that small records cost few calls.
const READ_AHEAD: u64 = 256 << 10;
const SECTOR: u64 = 4096;

/// What a scan comes upon.
pub enum Found {
    Record(Location, Record),
    /// Bytes that are no record start here.
    Gap(Position),
}

/// The records of one pack, in order. After an error it goes on past the block that failed.
pub struct Scan {
    file: Arc<dyn DiskFile>,
    /// Of the next record.
    context: Context,
    size: u64,
    buffer: Vec<u8>,
    buffer_offset: u64,
}

impl Scan {
    pub(super) fn new(file: Arc<dyn DiskFile>, context: Context) -> io::Result<Scan> {
        Ok(Scan {
            size: file.size()?,
            file,
            context,
            buffer: Vec::new(),
            buffer_offset: 0,
        })
    }

    /// The next record that is sound. Gaps and bad sectors are passed over, and other errors are not.
    pub fn next_sound(&mut self) -> io::Result<Option<(Location, Record)>> {
        for found in self {
            match found {
                Ok(Found::Record(location, record)) => return Ok(Some((location, record))),
                Err(error) if !is_bad_sector(&error) => return Err(error),
                Ok(Found::Gap(_)) | Err(_) => {}
            }
        }
        Ok(None)
    }

    pub fn is_at_end(&self) -> bool {
        self.context.at.offset >= self.size
    }

    fn step(&mut self) -> io::Result<Found> {
        let start = self.context.at;
        if let Some((location, record)) = self.record_here()? {
            self.context.at = location.end();
            return Ok(Found::Record(location, record));
        }
        self.context.at.offset = self.next_start(start.offset + 1)?;
        Ok(Found::Gap(start))
    }

    fn record_here(&mut self) -> io::Result<Option<(Location, Record)>> {
        let context = &self.context.clone();
        let offset = context.at.offset;
        let left = self.size - offset;
        let header = self.bytes(offset, left.min(context.header_size() as u64))?;
        for len in context.lengths(header, left) {
            let len = len as u64;
            let mut record = Record::parse(self.bytes(offset, len)?.to_vec(), context);
            if record.is_none() && self.file.forget_cached(offset, len) {
                self.buffer.clear();
                record = Record::parse(self.bytes(offset, len)?.to_vec(), context);
            }
            if let Some(record) = record {
                let (at, len) = (context.at, len as u32);
                return Ok(Some((Location { at, len }, record)));
            }
        }
        Ok(None)
    }

    fn next_start(&mut self, mut from: u64) -> io::Result<u64> {
        let context = self.context.clone();
        let header = context.header_size();
        while from + header as u64 <= self.size {
            let left = self.size - from;
            let block = self.bytes(from, SEARCH_BLOCK.min(left))?;
            match context.find_start(block, left) {
                Some(found) => return Ok(from + found as u64),
                None => from += (block.len() - header + 1) as u64,
            }
        }
        Ok(self.size)
    }

    fn bytes(&mut self, offset: u64, len: u64) -> io::Result<&[u8]> {
        let buffered = self.buffer_offset..self.buffer_offset + self.buffer.len() as u64;
        if !buffered.contains(&offset) || offset + len > buffered.end {
            // A bad sector further on must not hide the records before it.
            self.fill(offset, len.max(READ_AHEAD).min(self.size - offset))
                .or_else(|_| self.fill(offset, len))?;
        }
        Ok(&self.buffer[(offset - self.buffer_offset) as usize..][..len as usize])
    }

    /// What the buffer has of the range is not read again, so the disk only ever moves on.
    fn fill(&mut self, offset: u64, len: u64) -> io::Result<()> {
        let mut buffer = std::mem::take(&mut self.buffer);
        let passed = offset.checked_sub(self.buffer_offset).unwrap_or(u64::MAX);
        buffer.drain(..passed.min(buffer.len() as u64) as usize);
        let kept = buffer.len();
        buffer.resize(len as usize, 0);
        self.file
            .read_at(&mut buffer[kept..], offset + kept as u64)?;
        self.buffer = buffer;
        self.buffer_offset = offset;
        Ok(())
    }
}

impl Iterator for Scan {
    type Item = io::Result<Found>;

    fn next(&mut self) -> Option<io::Result<Found>> {
        if self.is_at_end() {
            return None;
        }
        let found = self.step();
        if found.is_err() {
            self.context.at.offset += SECTOR;
        }
        Some(found)
    }
}
