//! Stores a file of many batches. The threads take turns to read and cut, and store side by side.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;

use parking_lot::Mutex;
use rayon::prelude::*;
use rustix::fs as sys;
use rustix::io::Errno;

use super::error::Result;
use super::lane::Output;
use super::pass::Pass;
use crate::base::sort::{Sorted, Sorter};
use crate::fs::Ino;
use crate::fs::extents::{self, Extent};
use crate::ingest::{Batch, FilePart, LEAST_HOLE};
use crate::repository::Origin;

/// How much of a file is read.
#[derive(Clone, Copy)]
pub enum Reach {
    /// All up to its end, wherever that turns out to be.
    ToTheEnd,
    /// The data between its holes, up to this size.
    Sparse(u64),
    /// All up to this size, so that a file that keeps growing has an end.
    Dense(u64),
}

/// What has been stored of a file.
pub struct Stored {
    pub size: u64,
    extents: Sorted<Extent>,
}

impl Iterator for Stored {
    type Item = Result<Extent>;

    fn next(&mut self) -> Option<Result<Extent>> {
        self.extents.pop().map_err(Into::into).transpose()
    }
}

/// Reads from the file's position on, which is its start. `old` is its inode in the previous snapshot.
pub fn store(
    pass: &Pass,
    output: &Output,
    file: &File,
    reach: Reach,
    old: Option<Ino>,
) -> Result<Stored> {
    let reader = Mutex::new(Reader {
        file,
        reach,
        region: 0..0,
        tail: Vec::new(),
        size: None,
    });
    let placed = Mutex::new(Sorter::new(pass.memory.sort_buffer() / 4));
    let work = || -> Result<()> {
        loop {
            pass.report.check_stopped()?;
            let Some((batch, parts)) = reader.lock().next_batch(output)? else {
                return Ok(());
            };
            let old_extents = |part: &FilePart| match pass.previous().zip(old) {
                Some((rows, old)) => {
                    extents::read(rows, old, &(part.offset..part.offset_of(part.range.end)))
                }
                None => Ok(Vec::new()),
            };
            let olds = parts
                .iter()
                .map(old_extents)
                .collect::<Result<Vec<_>, _>>()?;
            let stored = output.store(batch, &parts, &olds, Origin::LargeFile)?;
            let mut placed = placed.lock();
            for extent in stored.into_iter().flatten() {
                pass.report.count_read(extent.len);
                placed.push(extent)?;
            }
        }
    };
    let batches = match reach {
        Reach::ToTheEnd => usize::MAX,
        Reach::Sparse(size) | Reach::Dense(size) => size as usize / output.cutter.batch_size() + 1,
    };
    let threads = (0..batches.min(rayon::current_num_threads())).into_par_iter();
    // A failure ends the file for the other threads too.
    threads
        .with_max_len(1)
        .try_for_each(|_| work().inspect_err(|_| reader.lock().size = Some(0)))?;
    Ok(Stored {
        size: reader.into_inner().size.unwrap_or_default(),
        extents: placed.into_inner().sorted()?,
    })
}

/// Reads into `buffer` until that is full, or the file ends.
pub fn read_fully(mut file: &File, buffer: &mut [u8]) -> io::Result<usize> {
    let mut len = 0;
    while len < buffer.len() {
        match file.read(&mut buffer[len..]) {
            Ok(0) => break,
            Ok(more) => len += more,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(len)
}

/// How far a file has been read and cut.
struct Reader<'a> {
    file: &'a File,
    reach: Reach,
    /// What is left to read before the next hole.
    region: Range<u64>,
    /// The bytes before that, whose cuts depend on what follows.
    tail: Vec<u8>,
    /// Known once all is read.
    size: Option<u64>,
}

impl Reader<'_> {
    fn next_batch(&mut self, output: &Output) -> io::Result<Option<(Batch, Vec<FilePart>)>> {
        if self.size.is_some() {
            return Ok(None);
        }
        let mut buffer = output.take_buffer();
        let mut parts = Vec::new();
        let mut filled = self.tail.len();
        buffer[..filled].copy_from_slice(&self.tail);
        let mut start = 0;
        while filled < buffer.len() && self.size.is_none() {
            if self.region.is_empty() {
                self.find_region()?;
                continue;
            }
            let offset = self.region.start - (filled - start) as u64;
            let wanted =
                (self.region.end - self.region.start).min((buffer.len() - filled) as u64) as usize;
            let len = read_fully(self.file, &mut buffer[filled..][..wanted])?;
            filled += len;
            self.region.start += len as u64;
            self.size = (len < wanted).then_some(self.region.start);
            let is_last = self.region.is_empty() || self.size.is_some();
            parts.extend((start < filled).then_some(FilePart {
                range: start..filled,
                offset,
                is_last,
            }));
            start = filled;
        }
        let batch = output.cutter.cut(buffer, &parts);
        self.tail.clear();
        if let Some(part) = parts.last().filter(|part| !part.is_last) {
            (self.tail)
                .extend_from_slice(&batch.data[batch.covered().max(part.range.start)..filled]);
        }
        Ok(Some((batch, parts)))
    }

    /// Moves on to the next data, or finds that there is none.
    fn find_region(&mut self) -> io::Result<()> {
        let from = self.region.end;
        let (region, size) = match self.reach {
            Reach::ToTheEnd => (from..u64::MAX, u64::MAX),
            Reach::Dense(size) => (from..size, size),
            Reach::Sparse(size) => {
                let region = self.data_from(from, size)?;
                self.file.seek(SeekFrom::Start(region.start))?;
                (region, size)
            }
        };
        self.size = region.is_empty().then_some(size);
        self.region = region;
        Ok(())
    }

    /// It reaches across holes that the cutter would not keep, so the chunks are those of a plain copy.
    fn data_from(&self, from: u64, size: u64) -> io::Result<Range<u64>> {
        let seek = |to| match sys::seek(self.file, to) {
            Err(Errno::NXIO) => Ok(size),
            found => found.map(|offset: u64| offset.min(size)),
        };
        let start = seek(sys::SeekFrom::Data(from))?;
        let mut next = start;
        loop {
            let end = seek(sys::SeekFrom::Hole(next))?;
            next = seek(sys::SeekFrom::Data(end))?;
            if next >= size || next - end >= LEAST_HOLE as u64 {
                return Ok(start..end);
            }
        }
    }
}
