//! Extended attributes.

use nix::errno::Errno;
use serde_bytes::ByteBuf;

use super::error::{Result, require};
use super::inode::{Ino, Inode, Part};
use crate::meta::{Key, Rows, RowsExt, Txn};

const MAX_NAME: usize = 255;
/// Of one value, and of the list of an inode's names. The kernel passes no more.
pub const MAX_SIZE: usize = 64 << 10;
pub const ACCESS_ACL: &[u8] = b"system.posix_acl_access";
pub(super) const DEFAULT_ACL: &[u8] = b"system.posix_acl_default";
pub const ACL_NAMES: [&[u8]; 2] = [ACCESS_ACL, DEFAULT_ACL];
const CAPABILITIES: &[u8] = b"security.capability";
const NAMESPACES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];

pub fn attributes(ino: Ino) -> Key<ByteBuf> {
    ino.key(Part::Attributes)
}

pub(super) fn get(
    rows: &dyn Rows,
    ino: Ino,
    inode: &Inode,
    name: &[u8],
) -> Result<Option<Vec<u8>>> {
    if inode.attribute_names == 0 {
        return Ok(None);
    }
    Ok(rows
        .get(&attributes(ino).with(name))?
        .map(ByteBuf::into_vec))
}

pub(super) fn set(
    txn: &mut Txn,
    ino: Ino,
    inode: &mut Inode,
    name: &[u8],
    value: Option<&[u8]>,
) -> Result<()> {
    let listed = |is_there: bool| if is_there { name.len() as u32 + 1 } else { 0 };
    let was_there = get(txn, ino, inode, name)?.is_some();
    inode.attribute_names =
        inode.attribute_names.saturating_sub(listed(was_there)) + listed(value.is_some());
    require(inode.attribute_names as usize <= MAX_SIZE, Errno::ENOSPC)?;
    txn.set(
        &attributes(ino).with(name),
        value.map(ByteBuf::from).as_ref(),
    );
    Ok(())
}

pub(super) fn names(rows: &dyn Rows, ino: Ino) -> Result<Vec<Vec<u8>>> {
    let mut names = Vec::new();
    rows.scan_all(&attributes(ino), |name, _| {
        names.push(name.to_vec());
        Ok(true)
    })?;
    Ok(names)
}

pub fn check_name(name: &[u8]) -> Result<()> {
    require(name.len() <= MAX_NAME, Errno::ERANGE)?;
    require(!NAMESPACES.contains(&name), Errno::EINVAL)?;
    let is_known =
        ACL_NAMES.contains(&name) || NAMESPACES.iter().any(|space| name.starts_with(space));
    require(is_known, Errno::EOPNOTSUPP)
}

pub(super) fn has_capabilities(rows: &dyn Rows, ino: Ino, inode: &Inode) -> Result<bool> {
    Ok(get(rows, ino, inode, CAPABILITIES)?.is_some())
}

/// What every change of a file's content does to its inode: new times, and no more privileges.
/// `clear` are the set-id bits that the writer is not entitled to keep.
pub(super) fn note_write(txn: &mut Txn, ino: Ino, inode: &mut Inode, clear: u32) -> Result<()> {
    inode.touch();
    inode.mode &= !clear;
    if has_capabilities(txn, ino, inode)? {
        set(txn, ino, inode, CAPABILITIES, None)?;
    }
    Ok(())
}
