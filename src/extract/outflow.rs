//! Writes files' bytes to a stream in their order, while all threads read what comes next.

use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rayon::prelude::*;

use super::error::{Error, Result, is_damage};
use super::report::{DAMAGED, Report};
use crate::fs::extents::{self, Extent};
use crate::fs::snapshot::paths;
use crate::fs::{Ino, inode};
use crate::repository::SnapshotTree;
use crate::store::Chunk;

/// The most that is read ahead: bytes, and parts.
const WINDOW: u64 = 16 << 20;
const MOST_PARTS: usize = 8192;
/// The chunks that a thread reads at a time.
const SLICE: usize = 32;

/// What a stream is made of.
pub enum Part {
    Bytes(Vec<u8>),
    Zeros(u64),
    Stored(Extent),
}

/// A stream that files are added to.
pub struct Outflow<'a, W> {
    tree: &'a SnapshotTree<'a>,
    report: &'a Report,
    out: W,
    /// The files that wait, each with its parts, and how much they are in all.
    files: Vec<(PathBuf, Vec<Part>)>,
    bytes: u64,
    parts: usize,
    /// Whether some of the first file has been written.
    is_within_a_file: bool,
}

/// An extent's bytes. `None` if its chunk is damaged.
pub fn bytes_of<'c>(extent: &Extent, chunk: &'c Option<Arc<Chunk>>) -> Option<&'c [u8]> {
    chunk
        .as_ref()?
        .get(extent.source.skip as usize..)?
        .get(..extent.len as usize)
}

/// Writes one regular file.
pub fn cat(tree: &SnapshotTree, path: &Path, out: impl Write) -> Result<()> {
    let found = paths::find(
        tree,
        &tree.snapshot.salt,
        path.as_os_str().as_encoded_bytes(),
    )?;
    let entries =
        found.ok_or_else(|| Error::NoSuchPath(tree.snapshot.name.clone(), path.into()))?;
    let ino = entries.last().map_or(Ino::ROOT, |entry| entry.ino);
    let inode = inode::load(tree, ino)?;
    if !inode.is_file() {
        return Err(Error::NotAFile(path.into()));
    }
    let report = Report::default();
    let mut outflow = Outflow::new(tree, &report, out);
    outflow.begin(path)?;
    // All that can be read comes out before a failure.
    outflow.is_within_a_file = true;
    outflow.push_data(ino, inode.size, true)?;
    outflow.finish()
}

impl<'a, W: Write> Outflow<'a, W> {
    pub fn new(tree: &'a SnapshotTree<'a>, report: &'a Report, out: W) -> Self {
        Outflow {
            tree,
            report,
            out,
            files: Vec::new(),
            bytes: 0,
            parts: 0,
            is_within_a_file: false,
        }
    }

    /// Starts the next file. If that turns out damaged before any of it is written, it is left out.
    pub fn begin(&mut self, path: &Path) -> Result<()> {
        if self.bytes >= WINDOW / 2 || self.parts >= MOST_PARTS / 2 {
            self.flush()?;
        }
        self.files.push((path.into(), Vec::new()));
        Ok(())
    }

    pub fn push(&mut self, part: Part) -> Result<()> {
        self.parts += 1;
        self.bytes += match &part {
            Part::Bytes(bytes) => bytes.len() as u64,
            Part::Zeros(_) => 0,
            Part::Stored(extent) => extent.len,
        };
        let (path, parts) = self.files.last_mut().ok_or(crate::store::Error::Bug)?;
        parts.push(part);
        if self.bytes >= WINDOW || self.parts >= MOST_PARTS {
            let rest = (path.clone(), Vec::new());
            self.write_files(true)?;
            self.files.push(rest);
        }
        Ok(())
    }

    /// Adds a file's data, and if it `fills_holes` the zeros between.
    pub fn push_data(&mut self, ino: Ino, size: u64, fills_holes: bool) -> Result<()> {
        let mut end = 0;
        let mut pushed = Ok(());
        let tree = self.tree;
        let visited = extents::visit(tree, ino, &(0..size), |extent| {
            let hole = extent.offset - std::mem::replace(&mut end, extent.end());
            pushed = self
                .push_hole(hole, fills_holes)
                .and_then(|()| self.push(Part::Stored(extent)));
            pushed.is_ok()
        });
        pushed?;
        if visited.as_ref().is_err_and(is_damage) || end > size {
            return Err(Error::CutShort(self.files.pop().unwrap_or_default().0));
        }
        visited?;
        self.push_hole(size - end, fills_holes)
    }

    pub fn finish(mut self) -> Result<()> {
        self.flush()?;
        self.out.flush().map_err(Error::Output)
    }

    fn push_hole(&mut self, len: u64, is_filled: bool) -> Result<()> {
        match len > 0 && is_filled {
            true => self.push(Part::Zeros(len)),
            false => Ok(()),
        }
    }

    fn flush(&mut self) -> Result<()> {
        self.write_files(false)
    }

    /// Writes all that waits. The last file may be one that `goes_on`.
    fn write_files(&mut self, goes_on: bool) -> Result<()> {
        let files = std::mem::take(&mut self.files);
        (self.bytes, self.parts) = (0, 0);
        let ids: Vec<_> = files
            .iter()
            .flat_map(|(_, parts)| stored(parts))
            .map(|it| it.source.chunk)
            .collect();
        let repository = self.tree.repository;
        let slice = if repository.is_far() {
            8 * SLICE
        } else {
            SLICE
        };
        let slices = ids.par_chunks(slice).map(|ids| repository.read(ids));
        let chunks = slices.collect::<Result<Vec<_>, _>>()?.concat();
        let mut chunks = &chunks[..];
        for (number, (path, parts)) in files.iter().enumerate() {
            let own = chunks
                .split_off(..stored(parts).count())
                .unwrap_or_default();
            let is_sound = stored(parts)
                .zip(own)
                .all(|(extent, chunk)| bytes_of(extent, chunk).is_some());
            let is_cut =
                (number == 0 && self.is_within_a_file) || (number + 1 == files.len() && goes_on);
            if is_sound || is_cut {
                self.write(path, parts, own)?;
            } else {
                self.report.fail(path, DAMAGED);
            }
        }
        self.is_within_a_file = goes_on;
        Ok(())
    }

    fn write(&mut self, path: &Path, parts: &[Part], chunks: &[Option<Arc<Chunk>>]) -> Result<()> {
        let mut chunks = chunks.iter();
        for part in parts {
            let written = match part {
                Part::Bytes(bytes) => self.out.write_all(bytes),
                &Part::Zeros(len) => {
                    io::copy(&mut io::repeat(0).take(len), &mut self.out).map(drop)
                }
                Part::Stored(extent) => {
                    let bytes = chunks.next().and_then(|chunk| bytes_of(extent, chunk));
                    self.report.count(0, extent.len);
                    self.out
                        .write_all(bytes.ok_or_else(|| Error::CutShort(path.into()))?)
                }
            };
            written.map_err(Error::Output)?;
        }
        Ok(())
    }
}

fn stored(parts: &[Part]) -> impl Iterator<Item = &Extent> {
    parts.iter().filter_map(|part| match part {
        Part::Stored(extent) => Some(extent),
        _ => None,
    })
}
