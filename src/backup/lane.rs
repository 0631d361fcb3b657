//! Takes what a thread has read to the store. Small files share a batch, and so their groups.

use std::ops::Range;

use parking_lot::{Mutex, MutexGuard};
use rayon::prelude::*;

use super::error::Result;
use super::rows::{AllRows, NewFile, NewRows};
use crate::base::ChunkId;
use crate::base::memory::Memory;
use crate::fs::extents::Extent;
use crate::ingest::{Batch, Buffer, Cutter, FilePart};
use crate::repository::{Origin, Repository};

/// The most files in a batch, however small they are.
const MOST_FILES: usize = 4096;

/// Where the threads of a backup put what they have read.
pub struct Output<'a> {
    repository: &'a dyn Repository,
    pub cutter: &'a Cutter,
    pub rows: AllRows,
    /// One for each thread, which holds it only while it calls nothing of rayon's.
    lanes: Vec<Mutex<Lane>>,
    spares: Mutex<Vec<Buffer>>,
}

/// The small files that one thread has read, and not stored yet.
#[derive(Default)]
pub struct Lane {
    buffer: Option<Buffer>,
    files: Vec<NewFile>,
    parts: Vec<FilePart>,
    /// For each part, the extents that its file had in the previous snapshot.
    olds: Vec<Vec<Extent>>,
}

impl<'a> Output<'a> {
    pub fn new(
        repository: &'a dyn Repository,
        cutter: &'a Cutter,
        threads: usize,
        memory: Memory,
    ) -> Output<'a> {
        Output {
            repository,
            cutter,
            rows: AllRows::new(memory.write_buffers() / 2),
            lanes: (0..threads).map(|_| Mutex::default()).collect(),
            spares: Mutex::default(),
        }
    }

    /// A file of fewer bytes shares a batch.
    pub fn least_large(&self) -> u64 {
        self.cutter.batch_size() as u64 / 2
    }

    pub fn lane(&self) -> MutexGuard<'_, Lane> {
        self.lanes[rayon::current_thread_index().unwrap_or(0)].lock()
    }

    /// As long as a batch, with any content.
    pub fn take_buffer(&self) -> Buffer {
        let spare = self.spares.lock().pop();
        spare.unwrap_or_else(|| {
            let zeros = vec![0; self.cutter.batch_size()];
            match self.cutter.pinned_buffer() {
                Some(mut pinned) => {
                    pinned.extend_from_slice(&zeros);
                    pinned
                }
                None => Buffer::Heap(zeros),
            }
        })
    }

    pub fn give_back(&self, buffer: Buffer) {
        self.spares.lock().push(buffer);
    }

    /// Stores a batch that was cut from `parts`, and returns the extents of each of those. `olds` has
    /// for each the extents that its file had there.
    pub fn store(
        &self,
        mut batch: Batch,
        parts: &[FilePart],
        olds: &[Vec<Extent>],
        origin: Origin,
    ) -> Result<Vec<Vec<Extent>>> {
        let part_at = |at: usize| parts.partition_point(|part| part.range.end <= at);
        let mut replaced: Vec<Option<ChunkId>> = Vec::new();
        for span in &mut batch.spans {
            let old = &olds[part_at(span.range.start)];
            let there = old.get(old.partition_point(|extent| extent.end() <= span.offset));
            replaced.push(there.map(|extent| extent.source.chunk));
            span.offset = span.range.start as u64;
        }
        let mut extents = vec![Vec::new(); parts.len()];
        for piece in self.repository.store(&batch, &replaced, origin)? {
            let at = piece.offset as usize;
            extents[part_at(at)].extend(piece.source.map(|source| Extent {
                offset: parts[part_at(at)].offset_of(at),
                len: piece.len,
                source,
            }));
        }
        self.give_back(batch.data);
        Ok(extents)
    }

    /// Stores what is left in the lanes.
    pub fn flush(&self) -> Result<()> {
        self.lanes.par_iter().try_for_each(|lane| {
            let mut rows = self.rows.gather();
            lane.lock().flush(self, &mut rows)?;
            rows.flush()
        })
    }

    pub fn send_rows(&self) -> Result<()> {
        self.spares.lock().clear();
        self.rows.send(self.repository)
    }
}

impl Lane {
    /// Where the next file is read to. If the batch has less space left, that is stored first.
    pub fn space(&mut self, len: usize, output: &Output, rows: &mut NewRows) -> Result<&mut [u8]> {
        if self.next(len).end > output.cutter.batch_size() || self.files.len() == MOST_FILES {
            self.flush(output, rows)?;
        }
        let range = self.next(len);
        Ok(&mut self.buffer.get_or_insert_with(|| output.take_buffer())[range])
    }

    /// Adds the file that has just been read to the [`Self::space`].
    pub fn add(&mut self, file: NewFile, old: Vec<Extent>) {
        self.parts.push(FilePart {
            range: self.next(file.inode.size as usize),
            offset: 0,
            is_last: true,
        });
        self.files.push(file);
        self.olds.push(old);
    }

    fn next(&self, len: usize) -> Range<usize> {
        let start = self.parts.last().map_or(0, |last| last.range.end);
        start..start + len
    }

    fn flush(&mut self, output: &Output, rows: &mut NewRows) -> Result<()> {
        let Lane {
            buffer,
            files,
            parts,
            olds,
        } = std::mem::take(self);
        let Some(buffer) = buffer else {
            return Ok(());
        };
        let extents = output.store(
            output.cutter.cut(buffer, &parts),
            &parts,
            &olds,
            Origin::SmallFiles,
        )?;
        let mut files = files.into_iter().zip(extents);
        files.try_for_each(|(file, extents)| rows.put_file(file, extents.into_iter().map(Ok)))
    }
}
