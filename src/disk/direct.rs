//! Reads around a bad sector.
//!
//! The kernel's cache holds a file in folios of up to 2 MiB, and one bad sector fails every read of
//! its folio. That is more than parity can rebuild. Past the cache, only the sector's block fails.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};

use parking_lot::RwLock;
use rangemap::RangeSet;

use super::traits::is_bad_sector;

/// What the offset, the length and the memory of a direct read are multiples of.
const ALIGNMENT: usize = 4096;
const LARGEST_FOLIO: u64 = 2 << 20;
/// The most that one direct read takes.
const PIECE: usize = 1 << 20;

/// The parts of one file in which a read has failed. They are read past the cache from then on,
/// since a disk can take seconds over each try of a bad sector.
#[derive(Default)]
pub(super) struct BadFolios(RwLock<RangeSet<u64>>);

impl BadFolios {
    /// Fills `buffer` from `file`, unless a block that it needs is itself unreadable.
    pub fn read_at(&self, file: &File, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let end = offset.saturating_add(buffer.len() as u64);
        if self.0.read().overlaps(&(offset..end)) {
            // The cache may still have the block, and not every file system allows direct reads.
            return read_directly(file, buffer, offset)
                .or_else(|_| file.read_exact_at(buffer, offset));
        }
        match file.read_exact_at(buffer, offset) {
            Err(error) if is_bad_sector(&error) => {
                let folios = offset - offset % LARGEST_FOLIO..end.next_multiple_of(LARGEST_FOLIO);
                self.0.write().insert(folios);
                read_directly(file, buffer, offset).or(Err(error))
            }
            read => read,
        }
    }
}

/// The kernel first writes out what its cache has changed in the range, so this sees every write.
fn read_directly(file: &File, mut buffer: &mut [u8], mut offset: u64) -> io::Result<()> {
    // Setting the flag on `file` would fail the unaligned calls of other threads.
    let direct = File::options()
        .read(true)
        .custom_flags(libc::O_DIRECT)
        .open(format!("/proc/self/fd/{}", file.as_raw_fd()))?;
    let mut memory = vec![0; buffer.len().min(PIECE) + 3 * ALIGNMENT];
    let padding = memory.as_ptr().addr().wrapping_neg() % ALIGNMENT;
    while !buffer.is_empty() {
        let skipped = (offset % ALIGNMENT as u64) as usize;
        let wanted = PIECE.min(skipped + buffer.len());
        let blocks = &mut memory[padding..][..wanted.next_multiple_of(ALIGNMENT)];
        let end = direct.read_at(blocks, offset - skipped as u64)?.min(wanted);
        if end <= skipped {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let (filled, rest) = buffer.split_at_mut(end - skipped);
        filled.copy_from_slice(&blocks[skipped..end]);
        offset += filled.len() as u64;
        buffer = rest;
    }
    Ok(())
}
