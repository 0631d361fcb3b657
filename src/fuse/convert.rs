//! From our types to the kernel's. The one place where an error becomes an errno.

use fuser::{Errno, FileAttr, FileType, Generation, INodeNo};

use crate::fs::{Error, Ino, Inode};
use crate::store;

/// Programs size their writes by it, and each write is a round trip.
const PREFERRED_IO: u32 = 128 << 10;
const DIRECTORY_SIZE: u64 = 4096;

pub fn errno(error: &Error) -> Errno {
    match error {
        Error::Refused(errno) => Errno::from_i32(*errno as i32),
        Error::Store(store::Error::NoSpace) => Errno::ENOSPC,
        Error::Store(store::Error::Interrupted) => Errno::EINTR,
        Error::Store(store::Error::ReadOnly) => Errno::EROFS,
        // That was logged when it happened.
        Error::Store(store::Error::Failed) => Errno::EIO,
        _ => {
            tracing::error!("a request to the store failed: {error}");
            Errno::EIO
        }
    }
}

pub fn file_type(mode: u32) -> FileType {
    match mode & libc::S_IFMT {
        libc::S_IFDIR => FileType::Directory,
        libc::S_IFLNK => FileType::Symlink,
        libc::S_IFIFO => FileType::NamedPipe,
        libc::S_IFSOCK => FileType::Socket,
        libc::S_IFCHR => FileType::CharDevice,
        libc::S_IFBLK => FileType::BlockDevice,
        _ => FileType::RegularFile,
    }
}

pub fn generation(inode: &Inode) -> Generation {
    Generation(inode.generation.into())
}

pub fn attr(ino: Ino, inode: &Inode) -> FileAttr {
    let kind = file_type(inode.mode);
    FileAttr {
        ino: INodeNo(ino.0),
        size: match kind {
            FileType::Directory => DIRECTORY_SIZE,
            FileType::Symlink => inode.target.len() as u64,
            _ => inode.size,
        },
        // Logical blocks. With fewer, `cp` would take every file for sparse and not clone it.
        blocks: inode.mapped.div_ceil(4096) * 8,
        atime: inode.atime.into(),
        mtime: inode.mtime.into(),
        ctime: inode.ctime.into(),
        crtime: inode.ctime.into(),
        kind,
        perm: (inode.mode & 0o7777) as u16,
        nlink: inode.links,
        uid: inode.uid,
        gid: inode.gid,
        rdev: inode.device,
        blksize: PREFERRED_IO,
        flags: 0,
    }
}
