//! Changing an inode's mode, owner, times and size.

use super::inode::{self, Ino, Inode, Time};
use super::{Fs, Need, Result, acl, xattr};
use crate::meta::Txn;

const CAPABILITIES: &[u8] = b"security.capability";

#[derive(Clone, Copy, Debug, Default)]
pub struct SetAttr {
    pub mode: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub atime: Option<Time>,
    pub mtime: Option<Time>,
    /// The set-id bits that the caller is not entitled to keep.
    pub clear: u32,
}

impl Fs {
    pub fn set_attr(&self, ino: Ino, set: SetAttr) -> Result<Inode> {
        if let Some(size) = set.size {
            self.truncate(ino, size, set.clear)?;
        }
        self.change_of(&[ino], Need::Nothing, |txn| {
            inode::update(txn, ino, |txn, inode| {
                inode.mode &= !set.clear;
                if let Some(mode) = set.mode {
                    inode.mode = inode.format() | (mode & 0o7777);
                    acl::follow_mode(txn, ino, inode)?;
                }
                inode.uid = set.uid.unwrap_or(inode.uid);
                inode.gid = set.gid.unwrap_or(inode.gid);
                inode.atime = set.atime.unwrap_or(inode.atime);
                inode.mtime = set.mtime.unwrap_or(inode.mtime);
                inode.ctime = Time::now();
                Ok(())
            })
        })?;
        self.stat(ino)
    }
}

/// What every change of a file's content does to its inode: new times, and no more privileges.
pub(super) fn note_write(txn: &mut Txn, ino: Ino, inode: &mut Inode, clear: u32) -> Result<()> {
    inode.touch();
    inode.mode &= !clear;
    if xattr::get(txn, ino, inode, CAPABILITIES)?.is_some() {
        xattr::set(txn, ino, inode, CAPABILITIES, None)?;
    }
    Ok(())
}
