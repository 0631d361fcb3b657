//! Changing an inode's mode, owner, times, size and extended attributes.

use nix::errno::Errno;

use crate::fs::acl;
use crate::fs::error::{Result, require};
use crate::fs::inode::{Ino, Inode, Time};
use crate::fs::xattr::{self, ACCESS_ACL, ACL_NAMES};
use crate::meta::Txn;

/// A change of an inode's attributes. What is `None` stays.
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

/// How an extended attribute is to be set.
#[derive(Clone, Copy, Debug, Default)]
pub struct SetXattr {
    pub must_exist: bool,
    pub must_be_new: bool,
    /// The set-id bits that go if the attribute is an access list.
    pub clear: u32,
}

impl SetAttr {
    /// All but the size.
    pub(super) fn apply(&self, txn: &mut Txn, ino: Ino, inode: &mut Inode) -> Result<()> {
        inode.mode &= !self.clear;
        if let Some(mode) = self.mode {
            inode.mode = inode.format() | (mode & 0o7777);
            acl::follow_mode(txn, ino, inode)?;
        }
        inode.uid = self.uid.unwrap_or(inode.uid);
        inode.gid = self.gid.unwrap_or(inode.gid);
        inode.atime = self.atime.unwrap_or(inode.atime);
        inode.mtime = self.mtime.unwrap_or(inode.mtime);
        inode.ctime = Time::now();
        Ok(())
    }
}

impl SetXattr {
    /// With no value, removes the attribute.
    pub(super) fn apply(
        &self,
        txn: &mut Txn,
        (ino, inode): (Ino, &mut Inode),
        name: &[u8],
        value: Option<&[u8]>,
    ) -> Result<()> {
        let exists = xattr::get(txn, ino, inode, name)?.is_some();
        let must_exist = (self.must_exist || value.is_none()) && !ACL_NAMES.contains(&name);
        require(exists || !must_exist, Errno::ENODATA)?;
        require(!exists || !self.must_be_new, Errno::EEXIST)?;
        inode.ctime = Time::now();
        match value {
            Some(value) if name == ACCESS_ACL => {
                inode.mode &= !self.clear;
                acl::set_access(txn, ino, inode, value)
            }
            _ => xattr::set(txn, ino, inode, name, value),
        }
    }
}
