//! What a store needs of the directory that holds it.

use std::io;
use std::sync::Arc;

use crate::crypto::Cipher;

/// Names are relative to the store's directory, and `""` is that directory. Nothing is durable until it
/// is synced: a file's bytes by [`DiskFile::sync`], and its name by [`Disk::sync_dir`].
///
/// Syncs track their callers, so that a test can ignore each in turn and show that it is needed.
pub trait Disk: Send + Sync {
    fn open(&self, name: &str) -> io::Result<Arc<dyn DiskFile>>;
    /// Makes an empty file, in place of any of that name.
    fn create(&self, name: &str) -> io::Result<Arc<dyn DiskFile>>;
    fn create_dir(&self, name: &str) -> io::Result<()>;
    /// Removes a file, or a directory that is empty.
    fn remove(&self, name: &str) -> io::Result<()>;
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    fn list(&self, directory: &str) -> io::Result<Vec<String>>;
    #[track_caller]
    fn sync_dir(&self, directory: &str) -> io::Result<()>;
    /// The space that a file, or a directory with all in it, takes: what `du` counts.
    fn usage(&self, name: &str) -> io::Result<u64>;
    fn capacity(&self) -> io::Result<Capacity>;
    /// The key of an encrypted store that has been unlocked. Whoever writes a file seals it with this.
    fn cipher(&self) -> Option<Arc<Cipher>>;

    /// Has the directory behave like a disk of that size, or with `None` like its real one.
    fn set_limit(&self, _account: Option<Account>) {}
}

/// An open file of a [`Disk`].
pub trait DiskFile: Send + Sync {
    /// Fills `buffer`, or fails.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()>;
    fn size(&self) -> io::Result<u64>;
    fn resize(&self, size: u64) -> io::Result<()>;
    #[track_caller]
    fn sync(&self) -> io::Result<()>;
    /// Starts writing a range out, so that a later sync has less to wait for.
    fn start_sync(&self, _offset: u64, _len: u64) {}
    /// Lets the kernel use the memory of its synced pages for something else.
    fn leave_cache(&self) {}
    /// For an empty file: asks that overwriting its bytes take no new space, as it does on btrfs.
    fn overwrite_in_place(&self) {}
    /// Drops any cached copy of a range. True if reading it again may then give other bytes.
    fn forget_cached(&self, _offset: u64, _len: u64) -> bool {
        false
    }
}

/// The most that a directory may take, and what it takes now, in bytes.
#[derive(Clone, Copy)]
pub struct Account {
    pub limit: u64,
    pub used: u64,
}

/// The size of a disk and what is left of it, in bytes.
#[derive(Clone, Copy, Debug)]
pub struct Capacity {
    pub total: u64,
    /// What any user may still fill.
    pub free: u64,
    /// Unused too, but set aside for root. It is no part of `free`.
    pub root_reserve: u64,
}

/// The last bytes of a disk, which users' data and names may not take.
pub fn reserve_of(disk: Capacity) -> u64 {
    (disk.total / 16).clamp(6 << 20, 256 << 20)
}

pub fn is_full(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded
    )
}

/// The last two are what XFS and ext4 say of their own damage.
pub fn is_bad_sector(error: &io::Error) -> bool {
    matches!(
        error.raw_os_error(),
        Some(libc::EIO | libc::EUCLEAN | libc::EBADMSG)
    )
}

/// Turns the failure of a bad sector into `None`.
pub fn unless_bad_sector<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if is_bad_sector(&error) => Ok(None),
        result => result.map(Some),
    }
}

/// Turns "no such file" into `None`.
pub fn if_present<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

/// More than the settings of a store with the most keys.
pub const LONGEST_SMALL_FILE: u64 = 1 << 20;

/// A file of settings, or no more than its start if it is far too long for one.
pub fn read_small(disk: &dyn Disk, name: &str) -> io::Result<Option<Vec<u8>>> {
    let Some(file) = if_present(disk.open(name))? else {
        return Ok(None);
    };
    let mut bytes = vec![0; file.size()?.min(LONGEST_SMALL_FILE) as usize];
    file.read_at(&mut bytes, 0)?;
    Ok(Some(bytes))
}

/// Gives a file at the top of the directory these bytes, durably and all at once.
pub fn replace(disk: &dyn Disk, name: &str, bytes: &[u8]) -> io::Result<()> {
    let unfinished = format!("{name}.new");
    let file = disk.create(&unfinished)?;
    file.write_at(bytes, 0)?;
    file.sync()?;
    disk.rename(&unfinished, name)?;
    disk.sync_dir("")
}
