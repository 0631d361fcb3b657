//! POSIX access control lists. The kernel checks and enforces them. What it leaves to a FUSE file
//! system is keeping a list and the mode bits in step, and passing a directory's default on.

use nix::errno::Errno;

use super::error::Result;
use super::inode::{Ino, Inode};
use super::xattr::{self, ACCESS_ACL, DEFAULT_ACL};
use crate::meta::Txn;

/// A list is a version, then entries: two bytes of tag, two of permissions, four of id.
const VERSION: [u8; 4] = [2, 0, 0, 0];
const ENTRY: usize = 8;
const OWNER: u8 = 0x01;
const OWNING_GROUP: u8 = 0x04;
const MASK: u8 = 0x10;
const OTHER: u8 = 0x20;

struct Acl {
    bytes: Vec<u8>,
    /// Where the permissions are that the mode's owner, group and other bits mirror.
    mirrored: [usize; 3],
}

impl Acl {
    fn parse(bytes: Vec<u8>) -> Result<Acl> {
        let entries = bytes
            .strip_prefix(&VERSION)
            .filter(|rest| rest.len() % ENTRY == 0)
            .ok_or(Errno::EINVAL)?;
        let find = |tag: u8| {
            let at = entries
                .chunks(ENTRY)
                .position(|entry| entry[..2] == [tag, 0]);
            at.map(|at| VERSION.len() + at * ENTRY + 2)
                .ok_or(Errno::EINVAL)
        };
        let mirrored = [
            find(OWNER)?,
            find(MASK).or(find(OWNING_GROUP))?,
            find(OTHER)?,
        ];
        Ok(Acl { bytes, mirrored })
    }

    fn mode(&self) -> u32 {
        self.mirrored
            .iter()
            .fold(0, |mode, &at| mode << 3 | u32::from(self.bytes[at] & 7))
    }

    fn with_mode(mut self, mode: u32) -> Acl {
        for (at, shift) in self.mirrored.into_iter().zip([6, 3, 0]) {
            self.bytes[at] = (mode >> shift) as u8 & 7;
        }
        self
    }

    /// Makes this the inode's list. One that says no more than the mode is not kept.
    fn apply(&self, txn: &mut Txn, ino: Ino, inode: &mut Inode) -> Result<()> {
        inode.mode = inode.mode & !0o777 | self.mode();
        let is_extended = self.bytes.len() > VERSION.len() + 3 * ENTRY;
        xattr::set(
            txn,
            ino,
            inode,
            ACCESS_ACL,
            is_extended.then_some(&self.bytes),
        )
    }
}

pub(super) fn set_access(txn: &mut Txn, ino: Ino, inode: &mut Inode, list: &[u8]) -> Result<()> {
    Acl::parse(list.to_vec())?.apply(txn, ino, inode)
}

pub(super) fn follow_mode(txn: &mut Txn, ino: Ino, inode: &mut Inode) -> Result<()> {
    let Some(list) = xattr::get(txn, ino, inode, ACCESS_ACL)? else {
        return Ok(());
    };
    Acl::parse(list)?
        .with_mode(inode.mode)
        .apply(txn, ino, inode)
}

/// Narrows a new inode's mode by its directory's default list, or by the umask if there is none.
pub(super) fn inherit(
    txn: &mut Txn,
    directory: (Ino, &Inode),
    new: (Ino, &mut Inode),
    umask: u32,
) -> Result<()> {
    let (ino, inode) = new;
    if inode.format() == libc::S_IFLNK {
        return Ok(());
    }
    let Some(list) = xattr::get(txn, directory.0, directory.1, DEFAULT_ACL)? else {
        inode.mode &= !(umask & 0o777);
        return Ok(());
    };
    if inode.is_dir() {
        xattr::set(txn, ino, inode, DEFAULT_ACL, Some(&list))?;
    }
    let acl = Acl::parse(list)?;
    let mode = acl.mode() & inode.mode;
    acl.with_mode(mode).apply(txn, ino, inode)
}
