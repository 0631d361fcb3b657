//! A store's directory on a real file system.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};

use super::{Capacity, Disk, DiskFile, if_present};
use crate::s3;

pub struct LocalDisk {
    /// Carries the lock. Files are reached through it, so the directory may be moved while in use.
    directory: File,
    writable: bool,
}

pub fn open_dir(path: &Path) -> io::Result<File> {
    OpenOptions::new()
        .read(true)
        .custom_flags(libc::O_DIRECTORY)
        .open(path)
}

impl LocalDisk {
    /// Opens and locks the directory: for one writer, or for any number of readers. `None` if another
    /// process is in the way. With a bucket even a reader changes the directory, and has it alone.
    pub fn lock(path: &Path, writable: bool) -> io::Result<Option<LocalDisk>> {
        let directory = open_dir(path)?;
        let writable = writable || path.join(s3::NOTE).exists();
        match if writable {
            directory.try_lock()
        } else {
            directory.try_lock_shared()
        } {
            Ok(()) => Ok(Some(LocalDisk {
                directory,
                writable,
            })),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error),
        }
    }

    /// Without a lock, which is enough to read the settings: they never change.
    pub fn peek(path: &Path) -> io::Result<LocalDisk> {
        Ok(LocalDisk {
            directory: open_dir(path)?,
            writable: false,
        })
    }

    /// Frees the store before the process has ended. Nothing may be written afterwards.
    pub fn unlock(&self) {
        let _ = self.directory.unlock();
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
        Ok(Arc::new(self.options().open(self.path(name))?))
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        let file = self
            .options()
            .create(true)
            .truncate(true)
            .open(self.path(name))?;
        self.give_to_owner(name)?;
        Ok(Arc::new(file))
    }

    fn create_dir(&self, name: &str) -> io::Result<()> {
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(self.path(name))?;
        self.give_to_owner(name)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        match fs::remove_file(self.path(name)) {
            Err(error) if error.kind() == io::ErrorKind::IsADirectory => fs::remove_dir(self.path(name)),
            result => result,
        }
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.path(from), self.path(to))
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

    fn capacity(&self) -> io::Result<Capacity> {
        let disk = nix::sys::statvfs::fstatvfs(&self.directory)?;
        Ok(Capacity {
            total: disk.blocks() * disk.fragment_size(),
            free: disk.blocks_available() * disk.fragment_size(),
        })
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
        // The kernel keeps pages that it failed to write, as clean ones. The next mount would take
        // them for durable.
        self.sync_data().inspect_err(|_| {
            let _ = posix_fadvise(self, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED);
        })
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
