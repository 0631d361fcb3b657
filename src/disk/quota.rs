//! Holds a store's directory under a size, as if its disk were that small.

use std::fs::File;
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use super::traits::{Account, Capacity, DiskFile};

const BLOCK: u64 = 4096;

/// Counts what the files take, in whole blocks, once it has been given a limit.
#[derive(Default)]
pub struct Quota(Mutex<Option<Account>>);

/// A file whose growth is charged to a quota.
pub(super) struct MeteredFile {
    file: File,
    quota: Arc<Quota>,
    size: Mutex<u64>,
}

impl Quota {
    pub fn set(&self, account: Option<Account>) {
        *self.0.lock() = account;
    }

    /// For a file that is to change its size. It may always shrink.
    pub(super) fn charge(&self, old_size: u64, new_size: u64) -> io::Result<()> {
        let [old, new] = [old_size, new_size].map(|size| size.next_multiple_of(BLOCK));
        if old != new
            && let Some(account) = &mut *self.0.lock()
        {
            let used = (account.used + new).saturating_sub(old);
            if new > old && used > account.limit {
                return Err(io::Error::from_raw_os_error(libc::ENOSPC));
            }
            account.used = used;
        }
        Ok(())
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

impl MeteredFile {
    pub fn new(file: File, quota: Arc<Quota>) -> io::Result<MeteredFile> {
        let size = Mutex::new(file.size()?);
        Ok(MeteredFile { file, quota, size })
    }

    /// Charges for `new_size`, runs `change`, and settles for what the file then has if that fails.
    fn change_size(
        &self,
        size: &mut u64,
        new_size: u64,
        change: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<()> {
        self.quota.charge(*size, new_size)?;
        *size = new_size;
        change().inspect_err(|_| {
            *size = self.file.size().unwrap_or(new_size);
            let _ = self.quota.charge(new_size, *size);
        })
    }
}

impl DiskFile for MeteredFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.file.read_at(buffer, offset)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let end = offset + bytes.len() as u64;
        let mut size = self.size.lock();
        if end > *size {
            return self.change_size(&mut size, end, || self.file.write_at(bytes, offset));
        }
        drop(size);
        self.file.write_at(bytes, offset)
    }

    fn size(&self) -> io::Result<u64> {
        self.file.size()
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.change_size(&mut self.size.lock(), size, || self.file.resize(size))
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync()
    }

    fn start_sync(&self, offset: u64, len: u64) {
        self.file.start_sync(offset, len);
    }
}
