//! Extended attributes.

use nix::errno::Errno;
use serde_bytes::ByteBuf;

use super::error::require;
use super::inode::{self, Ino, Inode, Part, Time};
use super::{Fs, Need, Result, acl};
use crate::meta::{Key, Rows, RowsExt, Txn};

const MAX_NAME: usize = 255;
/// Of one value, and of the list of an inode's names. The kernel passes no more.
pub const MAX_SIZE: usize = 64 << 10;
const NAMESPACES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];

#[derive(Clone, Copy, Debug, Default)]
pub struct SetXattr {
    pub must_exist: bool,
    pub must_be_new: bool,
    /// The set-id bits that go if the attribute is an access list.
    pub clear: u32,
}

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
        acl::NAMES.contains(&name) || NAMESPACES.iter().any(|space| name.starts_with(space));
    require(is_known, Errno::EOPNOTSUPP)
}

impl Fs {
    pub fn get_xattr(&self, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        check_name(name)?;
        let (inode, view) = (self.stat(ino)?, self.view(ino)?);
        Ok(get(&*view, view.ino, &inode, name)?.ok_or(Errno::ENODATA)?)
    }

    pub fn list_xattrs(&self, ino: Ino) -> Result<Vec<Vec<u8>>> {
        let view = self.view(ino)?;
        names(&*view, view.ino)
    }

    /// With no value, removes the attribute.
    pub fn set_xattr(
        &self,
        ino: Ino,
        name: &[u8],
        value: Option<&[u8]>,
        how: SetXattr,
    ) -> Result<()> {
        check_name(name)?;
        require(
            value.is_none_or(|value| value.len() <= MAX_SIZE),
            Errno::E2BIG,
        )?;
        let is_acl = acl::NAMES.contains(&name);
        let need = if value.is_some() {
            Need::Space
        } else {
            Need::Nothing
        };
        self.change_of(&[ino], need, |txn| {
            inode::update(txn, ino, |txn, inode| {
                let exists = get(txn, ino, inode, name)?.is_some();
                require(
                    exists || is_acl || !(how.must_exist || value.is_none()),
                    Errno::ENODATA,
                )?;
                require(!exists || !how.must_be_new, Errno::EEXIST)?;
                inode.ctime = Time::now();
                match value {
                    Some(value) if name == acl::ACCESS => {
                        inode.mode &= !how.clear;
                        acl::set_access(txn, ino, inode, value)
                    }
                    _ => set(txn, ino, inode, name, value),
                }
            })
        })?;
        Ok(())
    }
}
