//! A store's directory on a real file system.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use rustix::fs::{IFlags, ioctl_getflags, ioctl_setflags};

use super::quota::{MeteredFile, Quota, count_written_blocks};
use super::{Account, Capacity, Disk, DiskFile, if_present};
use crate::crypto::Cipher;

/// An empty file that is never replaced. On NFS a lock on it reaches the server, and so other
/// machines, while one on a directory does not.
pub const LOCK_FILE: &str = "dedupfs.lock";

/// A store's directory, with the locks that keep other processes out of it.
pub struct LocalDisk {
    /// Locked too, since version 0.1.0 locks nothing else. Files are reached through it, so the
    /// directory may be moved while in use.
    directory: File,
    lock_file: OnceLock<File>,
    writable: bool,
    cipher: OnceLock<Arc<Cipher>>,
    quota: Arc<Quota>,
}

pub fn open_dir(path: &Path) -> io::Result<File> {
    OpenOptions::new()
        .read(true)
        .custom_flags(libc::O_DIRECTORY)
        .open(path)
}

/// A short path for a name in an open directory, for the calls that take no directory.
pub fn path_of(directory: impl std::os::fd::AsFd, name: &[u8]) -> Vec<u8> {
    let directory = format!("/proc/self/fd/{}/", directory.as_fd().as_raw_fd());
    [directory.as_bytes(), name].concat()
}

impl LocalDisk {
    /// Opens and locks the directory, and its lock file if it has one: for one writer, or for any
    /// number of readers. `None` if another process is in the way.
    pub fn lock(path: &Path, writable: bool) -> io::Result<Option<LocalDisk>> {
        let disk = LocalDisk {
            writable,
            ..LocalDisk::peek(path)?
        };
        if !disk.try_lock(&disk.directory)? {
            return Ok(None);
        }
        let is_ours = match if_present(disk.options().open(disk.path(LOCK_FILE)))? {
            Some(file) => disk.hold_lock_file(file)?,
            None => true,
        };
        Ok(is_ours.then_some(disk))
    }

    /// For a writer, once it knows that the directory is a store or is to become one: makes the lock
    /// file if that is missing, and locks it. False if another machine was faster.
    pub fn make_lock_file(&self) -> io::Result<bool> {
        if self.lock_file.get().is_some() {
            return Ok(true);
        }
        let file = self.options().create(true).open(self.path(LOCK_FILE))?;
        self.give_to_owner(LOCK_FILE)?;
        self.hold_lock_file(file)
    }

    fn hold_lock_file(&self, file: File) -> io::Result<bool> {
        // A store whose making fails is removed again, lock file and all.
        let is_held = self.try_lock(&file)? && file.metadata()?.nlink() > 0;
        Ok(is_held && self.lock_file.set(file).is_ok())
    }

    fn try_lock(&self, file: &File) -> io::Result<bool> {
        let locked = if self.writable {
            file.try_lock()
        } else {
            file.try_lock_shared()
        };
        match locked {
            Ok(()) => Ok(true),
            Err(TryLockError::WouldBlock) => Ok(false),
            Err(TryLockError::Error(error)) => Err(error),
        }
    }

    /// Without a lock, which is enough to read the settings.
    pub fn peek(path: &Path) -> io::Result<LocalDisk> {
        Ok(LocalDisk {
            directory: open_dir(path)?,
            lock_file: OnceLock::new(),
            writable: false,
            cipher: OnceLock::new(),
            quota: Arc::default(),
        })
    }

    /// Frees the store before the process has ended. Nothing may be written afterwards.
    pub fn unlock(&self) {
        if let Some(file) = self.lock_file.get() {
            let _ = file.unlock();
        }
        let _ = self.directory.unlock();
    }

    /// For an encrypted store, before it is opened.
    pub fn set_cipher(&self, cipher: Arc<Cipher>) {
        self.cipher.get_or_init(|| cipher);
    }

    pub fn path(&self, name: &str) -> PathBuf {
        format!("/proc/self/fd/{}/{name}", self.directory.as_raw_fd()).into()
    }

    /// What root makes in someone else's store, say in a repair, must stay theirs to use.
    pub fn give_to_owner(&self, name: &str) -> io::Result<()> {
        let directory = self.directory.metadata()?;
        if nix::unistd::geteuid().is_root() && directory.uid() != 0 {
            std::os::unix::fs::lchown(
                self.path(name),
                Some(directory.uid()),
                Some(directory.gid()),
            )?;
        }
        Ok(())
    }

    /// Runs `call`, which takes away the bytes of any file of this name.
    fn freeing<T>(&self, name: &str, call: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        let is_file = || fs::symlink_metadata(self.path(name)).is_ok_and(|it| it.is_file());
        let old = (self.quota.is_limited() && is_file()).then(|| File::open(self.path(name)));
        let blocks = old.map_or(Ok(0), |old| count_written_blocks(&old?))?;
        let result = call()?;
        self.quota.refund(blocks);
        Ok(result)
    }

    fn metered(&self, file: File) -> io::Result<Arc<dyn DiskFile>> {
        Ok(Arc::new(MeteredFile::new(file, self.quota.clone())?))
    }

    fn options(&self) -> OpenOptions {
        let mut options = OpenOptions::new();
        options
            .read(true)
            .write(self.writable)
            .mode(0o600)
            .custom_flags(libc::O_NOFOLLOW);
        options
    }
}

impl Disk for LocalDisk {
    fn open(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        self.metered(self.options().open(self.path(name))?)
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        let file = self.freeing(name, || {
            self.options()
                .create(true)
                .truncate(true)
                .open(self.path(name))
        })?;
        self.give_to_owner(name)?;
        self.metered(file)
    }

    fn create_dir(&self, name: &str) -> io::Result<()> {
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(self.path(name))?;
        self.give_to_owner(name)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        match self.freeing(name, || fs::remove_file(self.path(name))) {
            Err(error) if error.kind() == io::ErrorKind::IsADirectory => {
                fs::remove_dir(self.path(name))
            }
            result => result,
        }
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.freeing(to, || fs::rename(self.path(from), self.path(to)))
    }

    fn list(&self, directory: &str) -> io::Result<Vec<String>> {
        fs::read_dir(self.path(directory))?
            .map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()))
            .collect()
    }

    fn sync_dir(&self, directory: &str) -> io::Result<()> {
        File::open(self.path(directory))?.sync_all()
    }

    fn usage(&self, name: &str) -> io::Result<u64> {
        let Some(metadata) = if_present(fs::symlink_metadata(self.path(name)))? else {
            return Ok(0);
        };
        let mut bytes = metadata.blocks() * 512;
        if metadata.is_dir() && !name.ends_with("lost+found") {
            for entry in self.list(name)? {
                bytes += self.usage(&format!("{name}/{entry}"))?;
            }
        }
        Ok(bytes)
    }

    fn cipher(&self) -> Option<Arc<Cipher>> {
        self.cipher.get().cloned()
    }

    fn set_limit(&self, account: Option<Account>) {
        self.quota.set(account);
    }

    fn capacity(&self) -> io::Result<Capacity> {
        let disk = nix::sys::statvfs::fstatvfs(&self.directory)?;
        let for_root = disk.blocks_free().saturating_sub(disk.blocks_available());
        Ok(self.quota.narrow(Capacity {
            total: disk.blocks() * disk.fragment_size(),
            free: disk.blocks_available() * disk.fragment_size(),
            root_reserve: for_root * disk.fragment_size(),
        }))
    }
}

impl DiskFile for File {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.read_exact_at(buffer, offset)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.set_len(size)
    }

    fn sync(&self) -> io::Result<()> {
        let synced = self.sync_data();
        if synced.is_err() {
            // The kernel keeps pages that it failed to write, as clean ones. The next mount would
            // take them for durable.
            self.leave_cache();
        }
        synced
    }

    fn leave_cache(&self) {
        let _ = posix_fadvise(self, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED);
    }

    /// Most file systems refuse the flag, as they have no need of it.
    fn overwrite_in_place(&self) {
        let _ = ioctl_getflags(self).and_then(|flags| ioctl_setflags(self, flags | IFlags::NOCOW));
    }

    fn start_sync(&self, offset: u64, len: u64) {
        // SAFETY: the call takes no pointers. Without a WAIT flag it consumes no write error, so
        // the sync that follows still reports one.
        unsafe {
            libc::sync_file_range(
                self.as_raw_fd(),
                offset as _,
                len as _,
                libc::SYNC_FILE_RANGE_WRITE,
            )
        };
    }
}
