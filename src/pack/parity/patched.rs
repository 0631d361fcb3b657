//! A pack as it would be once mended, for when its file cannot be or may not be.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::code::Blocks;
use super::layout::BLOCK;
use crate::disk::DiskFile;

/// Reads some blocks from memory, and never touches their sectors.
pub struct Patched {
    /// `None` if the pack is missing.
    pub file: Option<Arc<dyn DiskFile>>,
    pub size: u64,
    pub blocks: BTreeMap<usize, Vec<u8>>,
}

impl Patched {
    /// Whether any of these bytes is not as it was `found` in the file.
    pub(super) fn differs_from(&self, found: &Blocks, bytes: Range<usize>) -> bool {
        let mut blocks = self
            .blocks
            .range(bytes.start / BLOCK..bytes.end.div_ceil(BLOCK));
        blocks.any(|(&number, block)| {
            let first = number * BLOCK;
            let within = bytes.start.saturating_sub(first)..BLOCK.min(bytes.end - first);
            let mut old = vec![0; within.len()];
            let is_readable = found.read(&mut old, first + within.start).unwrap_or(false);
            is_readable && block[within] != old
        })
    }
}

impl DiskFile for Patched {
    fn read_at(&self, mut buffer: &mut [u8], offset: u64) -> io::Result<()> {
        if offset + buffer.len() as u64 > self.size {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let mut offset = offset as usize;
        while !buffer.is_empty() {
            let next = self.blocks.range(offset / BLOCK..).next();
            let len = match next {
                Some((&number, block)) if number == offset / BLOCK => {
                    let rest = &block[offset % BLOCK..];
                    let len = rest.len().min(buffer.len());
                    buffer[..len].copy_from_slice(&rest[..len]);
                    len
                }
                _ => {
                    let until_next = next.map_or(usize::MAX, |(number, _)| number * BLOCK - offset);
                    let len = until_next.min(buffer.len());
                    let file = self.file.as_ref().ok_or(io::ErrorKind::NotFound)?;
                    file.read_at(&mut buffer[..len], offset as u64)?;
                    len
                }
            };
            buffer = &mut buffer[len..];
            offset += len;
        }
        Ok(())
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.size)
    }

    fn write_at(&self, _bytes: &[u8], _offset: u64) -> io::Result<()> {
        Err(io::ErrorKind::ReadOnlyFilesystem.into())
    }

    fn resize(&self, _size: u64) -> io::Result<()> {
        Err(io::ErrorKind::ReadOnlyFilesystem.into())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}
