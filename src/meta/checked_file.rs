//! The file under redb, with a checksum for each page.
//!
//! redb does not verify its own checksums on ordinary reads, and a damaged page could make an
//! extent vanish and read as zeros. So every 1,024 pages follow a page of their CRC-32s. A page
//! and its checksum are not written atomically, and need not be: redb never reads a page that its
//! last commit does not use, nor overwrites one that it does. Its header is the exception on both
//! counts, and has checksums of its own.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::{fmt, io};

use parking_lot::Mutex;
use redb::{BackendError, StorageBackend};

use crate::disk::DiskFile;

const PAGE: u64 = 4096;
const GROUP: u64 = PAGE / 4;

/// How many pages of checksums are kept in memory. Each saves a seek for every page of its group.
const CACHED_GROUPS: u64 = 64;

/// What redb takes for its file.
pub struct CheckedFile {
    file: Arc<dyn DiskFile>,
    cached: Vec<Mutex<Option<Checksums>>>,
}

/// A copy of the checksums of one group. It may be out of date, and so only ever passes a page.
struct Checksums {
    group: u64,
    bytes: Vec<u8>,
}

thread_local! {
    static UNWINDS: Cell<bool> = const { Cell::new(false) };
}

/// Runs a call of a read transaction, and returns a failed read of the file as its error.
///
/// redb would remember that error, and from then on refuse every page. So the error goes past it by
/// unwinding. That is safe for reading, where redb holds no lock while it waits for the file.
pub fn isolate_read_errors<T>(read: impl FnOnce() -> T) -> io::Result<T> {
    UNWINDS.set(true);
    let result = catch_unwind(AssertUnwindSafe(read));
    UNWINDS.set(false);
    result.map_err(|payload| match payload.downcast::<io::Error>() {
        Ok(error) => *error,
        Err(panic) => resume_unwind(panic),
    })
}

impl CheckedFile {
    pub fn new(file: Arc<dyn DiskFile>) -> CheckedFile {
        CheckedFile {
            file,
            cached: (0..CACHED_GROUPS).map(|_| Mutex::default()).collect(),
        }
    }

    fn read_pages(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        for (page, bytes) in pages(offset, out.len())?.zip(out.chunks_mut(PAGE as usize)) {
            self.file.read_at(bytes, locate(page).0)?;
            if !self.has_checksum(page, checksum(page, bytes))? {
                return Err(damaged(format!("page {page} fails its checksum")));
            }
        }
        Ok(())
    }

    fn slot_of(&self, page: u64) -> &Mutex<Option<Checksums>> {
        &self.cached[(page / GROUP % CACHED_GROUPS) as usize]
    }

    fn has_checksum(&self, page: u64, found: [u8; 4]) -> io::Result<bool> {
        let group = page / GROUP;
        let agrees = |checksums: &Checksums| {
            checksums.group == group && checksums.bytes[(page % GROUP * 4) as usize..][..4] == found
        };
        if self.slot_of(page).lock().as_ref().is_some_and(agrees) {
            return Ok(true);
        }
        let mut checksums = Checksums {
            group,
            bytes: vec![0; PAGE as usize],
        };
        self.file
            .read_at(&mut checksums.bytes, locate(group * GROUP).1)?;
        Ok(agrees(self.slot_of(page).lock().insert(checksums)))
    }
}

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
        let pages = self.file.size()? / PAGE;
        Ok((pages - pages.div_ceil(GROUP + 1)) * PAGE)
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        let pages = len.div_ceil(PAGE);
        Ok(self.file.resize((pages + pages.div_ceil(GROUP)) * PAGE)?)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        if offset + out.len() as u64 <= PAGE {
            return Ok(self.file.read_at(out, PAGE + offset)?);
        }
        match self.read_pages(offset, out) {
            Err(error) if UNWINDS.get() => resume_unwind(Box::new(error)),
            result => Ok(result?),
        }
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        if offset + data.len() as u64 <= PAGE {
            return Ok(self.file.write_at(data, PAGE + offset)?);
        }
        for (page, bytes) in pages(offset, data.len())?.zip(data.chunks(PAGE as usize)) {
            let (bytes_at, checksum_at) = locate(page);
            self.file.write_at(bytes, bytes_at)?;
            self.file.write_at(&checksum(page, bytes), checksum_at)?;
            // With the old checksum, the old page would pass if this write were lost.
            self.slot_of(page).lock().take();
        }
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(self.file.sync()?)
    }
}

impl fmt::Debug for CheckedFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("CheckedFile")
    }
}
