//! Gives what has been written its owner, mode, extended attributes and times.

use std::io;
use std::os::fd::BorrowedFd;

use rustix::fs::{self as sys, AtFlags, Gid, Mode, Timespec, Timestamps, Uid, XattrFlags};
use rustix::io::Errno;

use super::error::Result;
use crate::base::text::{cause, printable_bytes};
use crate::disk::path_of;
use crate::fs::{Ino, Inode, Time, xattr};
use crate::meta::{RowsExt, decode};
use crate::repository::SnapshotTree;

/// Something that has been made.
#[derive(Clone, Copy)]
pub enum Made<'a> {
    Open(BorrowedFd<'a>),
    /// A link, a device or a pipe, by its directory and its name.
    At(BorrowedFd<'a>, &'a [u8]),
}

/// Who writes, and what the files that they make get by themselves.
pub struct Writer {
    owner: (u32, u32),
    umask: u32,
}

/// An inode's extended attributes, each with its value.
pub fn attributes(tree: &SnapshotTree, ino: Ino, inode: &Inode) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
    let mut attributes = Vec::new();
    if inode.attribute_names > 0 {
        tree.scan_all(&xattr::attributes(ino), |name, value| {
            attributes.push((name.to_vec(), decode::<&[u8]>(value)?.to_vec()));
            Ok(true)
        })?;
    }
    Ok(attributes)
}

impl Writer {
    pub fn this_process() -> Writer {
        let umask = nix::sys::stat::umask(nix::sys::stat::Mode::from_bits_truncate(0o077));
        nix::sys::stat::umask(umask);
        Writer {
            owner: (
                nix::unistd::geteuid().as_raw(),
                nix::unistd::getegid().as_raw(),
            ),
            umask: umask.bits(),
        }
    }

    /// Whether a file that is made with its mode in a new directory lacks only its times.
    pub fn makes_it_right(&self, inode: &Inode) -> bool {
        (inode.uid, inode.gid) == self.owner
            && inode.mode & (self.umask | 0o7000) == 0
            && inode.attribute_names == 0
    }

    /// Sets all but the times. Only root gives files away, and no program gets the privileges of an
    /// owner that it was not meant to have.
    pub fn set_all(&self, made: Made, tree: &SnapshotTree, ino: Ino, inode: &Inode) -> Result<()> {
        let mut mode = inode.mode & 0o7777;
        let is_root = self.owner.0 == 0;
        let owned = made.chown(Some(inode.uid), inode.gid);
        if owned.is_err() {
            mode &= !libc::S_ISUID;
            if made.chown(None, inode.gid).is_err() && !inode.is_dir() {
                mode &= !libc::S_ISGID;
            }
        }
        let mut failure = owned
            .err()
            .filter(|_| is_root)
            .map(|error| lacking("its owner", error));
        for (name, value) in attributes(tree, ino, inode)? {
            match made.set_attribute(&name, &value) {
                Err(Errno::PERM) if !is_root && !name.starts_with(b"user.") => {}
                Err(error) => {
                    // The group's bits of the mode are then the ACL's mask, which may allow more.
                    mode &= if name == xattr::ACCESS_ACL {
                        !0o070
                    } else {
                        !0
                    };
                    failure = Some(lacking(
                        &format!("its attribute {}", printable_bytes(&name)),
                        error,
                    ))
                }
                Ok(()) => {}
            }
        }
        if inode.format() != libc::S_IFLNK {
            made.chmod(mode)
                .map_err(|error| lacking("its mode", error))?;
        }
        failure.map_or(Ok(()), |failure| Err(failure.into()))
    }
}

fn lacking(what: &str, error: Errno) -> io::Error {
    io::Error::other(format!(
        "it is written, but lacks {what} ({})",
        cause(&error.into())
    ))
}

impl Made<'_> {
    pub fn set_times(self, inode: &Inode) -> Result<()> {
        let spec = |time: Time| Timespec {
            tv_sec: time.seconds,
            tv_nsec: time.nanos.into(),
        };
        let times = Timestamps {
            last_access: spec(inode.atime),
            last_modification: spec(inode.mtime),
        };
        let set = match self {
            Made::Open(file) => sys::futimens(file, &times),
            Made::At(directory, name) => {
                sys::utimensat(directory, name, &times, AtFlags::SYMLINK_NOFOLLOW)
            }
        };
        Ok(set.map_err(|error| lacking("its times", error))?)
    }

    /// Removes the ACLs that it has from before, or from its directory.
    pub fn drop_acls(self) {
        for name in xattr::ACL_NAMES {
            let _ = match self {
                Made::Open(file) => sys::fremovexattr(file, name),
                Made::At(directory, file) => sys::lremovexattr(path_of(directory, file), name),
            };
        }
    }

    fn chown(self, uid: Option<u32>, gid: u32) -> Result<(), Errno> {
        let (uid, gid) = (
            uid.map(Uid::from_raw_unchecked),
            Some(Gid::from_raw_unchecked(gid)),
        );
        match self {
            Made::Open(file) => sys::fchown(file, uid, gid),
            Made::At(directory, name) => {
                sys::chownat(directory, name, uid, gid, AtFlags::SYMLINK_NOFOLLOW)
            }
        }
    }

    fn chmod(self, mode: u32) -> Result<(), Errno> {
        use nix::sys::stat::{self, FchmodatFlags::NoFollowSymlink};
        match self {
            Made::Open(file) => sys::fchmod(file, Mode::from_raw_mode(mode)),
            Made::At(directory, name) => {
                let set = stat::fchmodat(
                    directory,
                    name,
                    stat::Mode::from_bits_truncate(mode),
                    NoFollowSymlink,
                );
                set.map_err(|error| Errno::from_raw_os_error(error as i32))
            }
        }
    }

    fn set_attribute(self, name: &[u8], value: &[u8]) -> Result<(), Errno> {
        match self {
            Made::Open(file) => sys::fsetxattr(file, name, value, XattrFlags::empty()),
            Made::At(directory, file) => {
                sys::lsetxattr(path_of(directory, file), name, value, XattrFlags::empty())
            }
        }
    }
}
