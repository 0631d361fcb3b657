//! The file under redb, with a checksum for each page.
//!
//! redb does not verify its own checksums on ordinary reads, and a damaged page could make an
//! extent vanish and read as zeros. So every 1,024 pages follow a page of their CRC-32s. A page
//! and its checksum are not written atomically, and need not be: redb never reads a page that its
//! last commit does not use, nor overwrites one that it does. Its header is the exception on both
//! counts, and has checksums of its own.

use std::fmt;
use std::io;
use std::sync::Arc;

use redb::{BackendError, StorageBackend};

use crate::disk::DiskFile;

const PAGE: u64 = 4096;
const GROUP: u64 = PAGE / 4;

pub struct CheckedFile(pub Arc<dyn DiskFile>);

/// Where a page's bytes and its checksum are in the real file.
fn locate(page: u64) -> (u64, u64) {
    let group_start = page / GROUP * (GROUP + 1) * PAGE;
    (
        group_start + (1 + page % GROUP) * PAGE,
        group_start + page % GROUP * 4,
    )
}

/// The page number is part of it, so that a page in the wrong place is noticed too.
fn checksum(page: u64, bytes: &[u8]) -> [u8; 4] {
    let mut crc = crc32fast::Hasher::new_with_initial(page as u32);
    crc.update(bytes);
    crc.finalize().to_le_bytes()
}

fn damaged(what: String) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, what)
}

/// The numbers of the pages in a range that is not the header.
fn pages(offset: u64, len: usize) -> io::Result<std::ops::RangeFrom<u64>> {
    if !offset.is_multiple_of(PAGE) || !(len as u64).is_multiple_of(PAGE) {
        return Err(damaged(format!(
            "a part of a page at {offset} was asked for"
        )));
    }
    Ok(offset / PAGE..)
}

impl StorageBackend for CheckedFile {
    fn len(&self) -> Result<u64, BackendError> {
        let pages = self.0.size()? / PAGE;
        Ok((pages - pages.div_ceil(GROUP + 1)) * PAGE)
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        let pages = len.div_ceil(PAGE);
        Ok(self.0.resize((pages + pages.div_ceil(GROUP)) * PAGE)?)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        if offset + out.len() as u64 <= PAGE {
            return Ok(self.0.read_at(out, PAGE + offset)?);
        }
        for (page, bytes) in pages(offset, out.len())?.zip(out.chunks_mut(PAGE as usize)) {
            let (bytes_at, checksum_at) = locate(page);
            let mut expected = [0; 4];
            self.0.read_at(bytes, bytes_at)?;
            self.0.read_at(&mut expected, checksum_at)?;
            if checksum(page, bytes) != expected {
                return Err(damaged(format!("page {page} fails its checksum")).into());
            }
        }
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        if offset + data.len() as u64 <= PAGE {
            return Ok(self.0.write_at(data, PAGE + offset)?);
        }
        for (page, bytes) in pages(offset, data.len())?.zip(data.chunks(PAGE as usize)) {
            let (bytes_at, checksum_at) = locate(page);
            self.0.write_at(bytes, bytes_at)?;
            self.0.write_at(&checksum(page, bytes), checksum_at)?;
        }
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(self.0.sync()?)
    }
}

impl fmt::Debug for CheckedFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("CheckedFile")
    }
}
