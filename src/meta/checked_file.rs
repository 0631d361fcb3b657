//! The file under redb, with a check for each page: a checksum, or in an encrypted store a seal.
//!
//! redb does not verify its own checksums on ordinary reads, and a damaged page could make an
//! extent vanish and read as zeros. So each group of pages follows a page of their checks. A page
//! and its check are not written atomically, and need not be: redb never reads a page that its
//! last commit does not use, nor overwrites one that it does. Its header is the exception on both
//! counts. It has checksums of its own, and is sealed within one sector, which a disk writes whole.
//! The next sector has a copy, for when a write of the first fails part way.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::{fmt, io};

use parking_lot::Mutex;
use redb::{BackendError, StorageBackend};

use super::lineage::Lineage;
use crate::base::bytes::is_zero;
use crate::crypto::{Cipher, Place, SEAL, Seal};
use crate::disk::DiskFile;

const PAGE: u64 = 4096;
const SECTOR: usize = 512;
/// How many pages have their checks kept in memory. Each page of checks saves a seek for every page
/// of its group.
const CACHED_PAGES: u64 = 64 << 10;

/// What redb takes for its file.
pub struct CheckedFile {
    file: Arc<dyn DiskFile>,
    cipher: Option<Arc<Cipher>>,
    /// How many pages share a page of checks.
    group: u64,
    cached: Vec<Mutex<Option<Checks>>>,
    lineage: Lineage,
}

/// A copy of the checks of one group. It may be out of date, and so only ever passes a page.
struct Checks {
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
    pub fn new(file: Arc<dyn DiskFile>, cipher: Option<Arc<Cipher>>) -> CheckedFile {
        let group = PAGE
            / if cipher.is_some() {
                SEAL
            } else {
                size_of::<u32>()
            } as u64;
        CheckedFile {
            file,
            cipher,
            group,
            cached: (0..CACHED_PAGES / group)
                .map(|_| Mutex::default())
                .collect(),
            lineage: Lineage::default(),
        }
    }

    /// Where a page's bytes and its check are in the real file.
    fn locate(&self, page: u64) -> (u64, u64) {
        let group_start = page / self.group * (self.group + 1) * PAGE;
        let within = page % self.group;
        (
            group_start + (1 + within) * PAGE,
            group_start + within * (PAGE / self.group),
        )
    }

    fn slot_of(&self, page: u64) -> &Mutex<Option<Checks>> {
        &self.cached[(page / self.group) as usize % self.cached.len()]
    }

    fn read_pages(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        for (page, bytes) in pages(offset, out.len())?.zip(out.chunks_mut(PAGE as usize)) {
            let check = self.cached_check(page);
            if !check.map_or(Ok(false), |check| self.read_page(page, &check, bytes))?
                && !self.read_page(page, &self.read_check(page)?, bytes)?
            {
                return Err(damaged(format!("page {page} fails its checksum")));
            }
        }
        let first = offset / PAGE;
        match self.lineage.confirms(first, out) {
            true => Ok(()),
            false => Err(damaged(format!("page {first} is an older one"))),
        }
    }

    /// False if the page fails the check.
    fn read_page(&self, page: u64, check: &Seal, bytes: &mut [u8]) -> io::Result<bool> {
        self.file.read_at(bytes, self.locate(page).0)?;
        Ok(match &self.cipher {
            Some(cipher) => cipher.open(Place::Page(page), check, bytes),
            None => check.starts_with(&checksum(page, bytes)),
        })
    }

    fn cached_check(&self, page: u64) -> Option<Seal> {
        let slot = self.slot_of(page).lock();
        let checks = slot
            .as_ref()
            .filter(|checks| checks.group == page / self.group)?;
        Some(self.check_in(checks, page))
    }

    fn read_check(&self, page: u64) -> io::Result<Seal> {
        let mut checks = Checks {
            group: page / self.group,
            bytes: vec![0; PAGE as usize],
        };
        self.file
            .read_at(&mut checks.bytes, self.locate(checks.group * self.group).1)?;
        Ok(self.check_in(self.slot_of(page).lock().insert(checks), page))
    }

    /// A checksum fills only its front.
    fn check_in(&self, checks: &Checks, page: u64) -> Seal {
        let len = (PAGE / self.group) as usize;
        let mut check = Seal::default();
        check[..len].copy_from_slice(&checks.bytes[(page % self.group) as usize * len..][..len]);
        check
    }

    fn write_page(&self, page: u64, bytes: &[u8]) -> io::Result<()> {
        self.lineage.note_written(page, bytes);
        let (bytes_at, check_at) = self.locate(page);
        if let Some(cipher) = &self.cipher {
            let sealed = cipher.sealed(Place::Page(page), bytes);
            self.file.write_at(&sealed[SEAL..], bytes_at)?;
            self.file.write_at(&sealed[..SEAL], check_at)?;
        } else {
            self.file.write_at(bytes, bytes_at)?;
            self.file.write_at(&checksum(page, bytes), check_at)?;
        }
        // With the old check, the old page would pass if this write were lost.
        self.slot_of(page).lock().take();
        Ok(())
    }

    /// Page zero of an encrypted store. A new file has none yet.
    fn read_header(&self, cipher: &Cipher) -> io::Result<Vec<u8>> {
        let mut copies = vec![0; 2 * SECTOR];
        self.file.read_at(&mut copies, PAGE)?;
        let header = if is_zero(&copies) {
            Some(copies)
        } else {
            copies
                .chunks(SECTOR)
                .find_map(|copy| cipher.opened(Place::Page(0), copy))
        };
        let mut header = header.ok_or_else(|| damaged("its header fails its checksum".into()))?;
        header.resize(PAGE as usize, 0);
        Ok(header)
    }

    fn write_header(&self, cipher: &Cipher, offset: usize, data: &[u8]) -> io::Result<()> {
        let mut header = self.read_header(cipher)?;
        header[offset..][..data.len()].copy_from_slice(data);
        let (used, rest) = header.split_at(SECTOR - SEAL);
        if !is_zero(rest) {
            return Err(io::Error::other("its header does not fit in a sector"));
        }
        let sealed = cipher.sealed(Place::Page(0), used);
        self.file.write_at(&sealed, PAGE)?;
        self.file.write_at(&sealed, PAGE + SECTOR as u64)
    }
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
        Ok((pages - pages.div_ceil(self.group + 1)) * PAGE)
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        let pages = len.div_ceil(PAGE);
        Ok(self
            .file
            .resize((pages + pages.div_ceil(self.group)) * PAGE)?)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        if offset + out.len() as u64 <= PAGE {
            match &self.cipher {
                Some(cipher) => {
                    out.copy_from_slice(&self.read_header(cipher)?[offset as usize..][..out.len()])
                }
                None => self.file.read_at(out, PAGE + offset)?,
            }
            if offset == 0 {
                self.lineage.note_header(out);
            }
            return Ok(());
        }
        match self.read_pages(offset, out) {
            Err(error) if UNWINDS.get() => resume_unwind(Box::new(error)),
            result => Ok(result?),
        }
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        if offset + data.len() as u64 <= PAGE {
            return Ok(match &self.cipher {
                Some(cipher) => self.write_header(cipher, offset as usize, data),
                None => self.file.write_at(data, PAGE + offset),
            }?);
        }
        for (page, bytes) in pages(offset, data.len())?.zip(data.chunks(PAGE as usize)) {
            self.write_page(page, bytes)?;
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
