//! Holds a store's directory under a size, as if its disk were that small.
//!
//! As on a real disk, a hole takes nothing. The database grows by doubling its file, and fills the
//! new half only little by little.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

use parking_lot::Mutex;
use rangemap::RangeSet;
use rustix::fs::{SeekFrom, seek};

use super::direct::BadFolios;
use super::traits::{Account, Capacity, DiskFile};

const BLOCK: u64 = 4096;

/// Counts what the files take, in whole blocks, once it has been given a limit.
#[derive(Default)]
pub struct Quota(Mutex<Option<Account>>);

/// A file whose blocks are charged to a quota.
pub(super) struct MeteredFile {
    file: File,
    bad_folios: BadFolios,
    quota: Arc<Quota>,
    /// The numbers of the blocks that are no holes.
    written: Mutex<RangeSet<u64>>,
}

impl Quota {
    pub fn set(&self, account: Option<Account>) {
        *self.0.lock() = account;
    }

    pub(super) fn is_limited(&self) -> bool {
        self.0.lock().is_some()
    }

    fn charge(&self, blocks: u64) -> io::Result<()> {
        if let Some(account) = &mut *self.0.lock() {
            if account.used + blocks * BLOCK > account.limit {
                return Err(io::Error::from_raw_os_error(libc::ENOSPC));
            }
            account.used += blocks * BLOCK;
        }
        Ok(())
    }

    pub(super) fn refund(&self, blocks: u64) {
        if let Some(account) = &mut *self.0.lock() {
            account.used = account.used.saturating_sub(blocks * BLOCK);
        }
    }

    pub(super) fn narrow(&self, disk: Capacity) -> Capacity {
        self.0
            .lock()
            .map_or(disk, |Account { limit, used }| Capacity {
                total: disk.total.min(limit),
                free: disk.free.min(limit.saturating_sub(used)),
                root_reserve: 0,
            })
    }
}

/// The numbers of the blocks that hold these bytes.
fn blocks_of(bytes: Range<u64>) -> Range<u64> {
    bytes.start / BLOCK..bytes.end.div_ceil(BLOCK)
}

fn count(blocks: impl Iterator<Item = Range<u64>>) -> u64 {
    blocks.map(|range| range.end - range.start).sum()
}

fn written_blocks(file: &File) -> io::Result<RangeSet<u64>> {
    let metadata = file.metadata()?;
    let has_holes = metadata.blocks() * 512 < metadata.len();
    let mut written = RangeSet::new();
    let mut data = 0..if has_holes { 0 } else { metadata.len() };
    loop {
        written.extend((!data.is_empty()).then(|| blocks_of(data.clone())));
        match has_holes.then(|| seek(file, SeekFrom::Data(data.end))) {
            None | Some(Err(rustix::io::Errno::NXIO)) => return Ok(written),
            Some(start) => data = start?..seek(file, SeekFrom::Hole(start?))?,
        }
    }
}

pub(super) fn count_written_blocks(file: &File) -> io::Result<u64> {
    Ok(count(written_blocks(file)?.into_iter()))
}

impl MeteredFile {
    pub fn new(file: File, quota: Arc<Quota>) -> io::Result<MeteredFile> {
        Ok(MeteredFile {
            written: Mutex::new(written_blocks(&file)?),
            file,
            bad_folios: BadFolios::default(),
            quota,
        })
    }
}

impl DiskFile for MeteredFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.bad_folios.read_at(&self.file, buffer, offset)
    }

    /// The blocks stay charged after a failure, as some may have been written.
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let blocks = blocks_of(offset..offset + bytes.len() as u64);
        let mut written = self.written.lock();
        let new = count(written.gaps(&blocks));
        if new > 0 {
            self.quota.charge(new)?;
            written.insert(blocks);
        }
        drop(written);
        self.file.write_at(bytes, offset)
    }

    fn size(&self) -> io::Result<u64> {
        self.file.size()
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.file.resize(size)?;
        let mut written = self.written.lock();
        let before = count(written.iter().cloned());
        written.remove(size.div_ceil(BLOCK)..u64::MAX);
        self.quota.refund(before - count(written.iter().cloned()));
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync()
    }

    fn start_sync(&self, offset: u64, len: u64) {
        self.file.start_sync(offset, len);
    }

    fn leave_cache(&self) {
        self.file.leave_cache();
    }

    fn overwrite_in_place(&self) {
        self.file.overwrite_in_place();
    }
}
