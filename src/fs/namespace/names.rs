//! Making, linking, renaming and removing names, and changing attributes.

use std::sync::Arc;

use nix::errno::Errno;

use super::attributes::{SetAttr, SetXattr};
use super::lookup::Tree;
use crate::fs::data::OpenFiles;
use crate::fs::directory::{Entry, Name};
use crate::fs::error::{Result, require};
use crate::fs::gate::Gate;
use crate::fs::inode::{self, GENERATION, Ino, Inode, Time};
use crate::fs::{acl, snapshot_list, xattr};
use crate::meta::{Rows, Txn};
use crate::store::{Class, Store};

pub const MAX_TARGET: usize = 4095;

/// What a rename does if the new name exists.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rename {
    Replace,
    NoReplace,
    Exchange,
}

/// Changes the names and attributes of the live tree.
pub struct Namespace {
    pub(in crate::fs) store: Arc<Store>,
    pub(in crate::fs) gate: Arc<Gate>,
    pub(in crate::fs) files: Arc<OpenFiles>,
    pub(in crate::fs) tree: Arc<Tree>,
}

impl Namespace {
    pub fn set_attr(&self, ino: Ino, set: SetAttr) -> Result<Inode> {
        if let Some(size) = set.size {
            self.files.truncate(ino, size, set.clear)?;
        }
        let admitted = self.gate.admit(&[ino], Class::Freeing, 0)?;
        self.files.taking_write_time(ino, |written| {
            self.store.write(&admitted.permit, |txn| {
                inode::update(txn, ino, |txn, inode| {
                    inode.note_write_at(written);
                    set.apply(txn, ino, inode)
                })
            })
        })?;
        drop(admitted);
        self.tree.stat(ino)
    }

    /// With no value, removes the attribute.
    pub fn set_xattr(
        &self,
        ino: Ino,
        name: &[u8],
        value: Option<&[u8]>,
        how: SetXattr,
    ) -> Result<()> {
        xattr::check_name(name)?;
        require(
            value.is_none_or(|value| value.len() <= xattr::MAX_SIZE),
            Errno::E2BIG,
        )?;
        let class = if value.is_some() {
            Class::Data
        } else {
            Class::Freeing
        };
        self.gate.change_of(&[ino], class, |txn| {
            inode::update(txn, ino, |txn, inode| {
                how.apply(txn, (ino, inode), name, value)
            })
        })?;
        Ok(())
    }

    /// A name that may be changed.
    fn name<'a>(&self, directory: Ino, bytes: &'a [u8]) -> Result<Name<'a>> {
        directory.require_live()?;
        require(
            directory != Ino::ROOT || bytes != snapshot_list::DIRECTORY,
            Errno::EROFS,
        )?;
        Name::new(&self.store.salt(), directory, bytes)
    }

    /// Makes `new` an inode in `directory`. With no name it lasts until it is linked or forgotten.
    pub fn create(
        &self,
        directory: Ino,
        name: Option<&[u8]>,
        new: Inode,
        umask: u32,
    ) -> Result<(Ino, Inode)> {
        directory.require_live()?;
        let name = name.map(|name| self.name(directory, name)).transpose()?;
        require(new.target.len() <= MAX_TARGET, Errno::ENAMETOOLONG)?;
        self.gate.change_of(&[directory], Class::Data, |txn| {
            let (ino, inode) = make(txn, directory, name.as_ref(), new.clone(), umask)?;
            if name.is_none() {
                self.gate.set_lingering(txn, ino, true);
            }
            Ok((ino, inode))
        })
    }

    pub fn link(&self, ino: Ino, directory: Ino, name: &[u8]) -> Result<Inode> {
        let name = self.name(directory, name)?;
        self.gate.change_of(&[ino, directory], Class::Data, |txn| {
            let linked = inode::update(txn, ino, |_, inode| {
                require(!inode.is_dir(), Errno::EPERM)?;
                require(
                    inode.links > 0 || self.gate.is_lingering(ino),
                    Errno::ENOENT,
                )?;
                inode.links = inode.links.checked_add(1).ok_or(Errno::EMLINK)?;
                inode.ctime = Time::now();
                Ok(())
            })?;
            self.gate.set_lingering(txn, ino, false);
            name.insert(txn, ino, linked.mode)
        })?;
        self.tree.stat(ino)
    }

    pub fn unlink(&self, directory: Ino, name: &[u8]) -> Result<()> {
        self.remove(&self.name(directory, name)?, false)
    }

    pub fn rmdir(&self, directory: Ino, name: &[u8]) -> Result<()> {
        self.remove(&self.name(directory, name)?, true)
    }

    fn remove(&self, name: &Name, is_dir: bool) -> Result<()> {
        self.gate
            .change_of(&[name.directory], Class::Freeing, |txn| {
                let entry = name.remove(txn)?.ok_or(Errno::ENOENT)?;
                self.drop_link(txn, &entry, is_dir)
            })
    }

    /// An inode that loses its last name stays until the kernel forgets it.
    fn drop_link(&self, txn: &mut Txn, entry: &Entry, is_dir: bool) -> Result<()> {
        let inode = inode::update(txn, entry.ino, |_, inode| {
            require(
                inode.is_dir() == is_dir,
                if is_dir {
                    Errno::ENOTDIR
                } else {
                    Errno::EISDIR
                },
            )?;
            require(!is_dir || inode.size == 0, Errno::ENOTEMPTY)?;
            inode.lose_name();
            inode.ctime = Time::now();
            Ok(())
        })?;
        if inode.links == 0 {
            self.gate.set_lingering(txn, entry.ino, true);
        }
        Ok(())
    }

    /// The kernel no longer refers to the inode.
    pub fn forget(&self, ino: Ino) {
        self.gate.lingering.lock().remove(&ino);
    }

    pub fn rename(&self, from: (Ino, &[u8]), to: (Ino, &[u8]), how: Rename) -> Result<()> {
        self.rename_leaving(from, to, how, None).map(drop)
    }

    /// In the same step, `whiteout` becomes a new inode under the old name, as overlayfs needs.
    /// Returns the directories that have a new parent.
    pub fn rename_leaving(
        &self,
        from: (Ino, &[u8]),
        to: (Ino, &[u8]),
        how: Rename,
        whiteout: Option<Inode>,
    ) -> Result<Vec<Ino>> {
        let from = self.name(from.0, from.1)?;
        let to = self.name(to.0, to.1)?;
        // Another file's fsync could otherwise make the new name durable without the data.
        if self.files.has_buffers()
            && let Some((_, moved)) = from.find(&self.store.rows())?
        {
            self.files.flush_quietly(moved.ino);
        }
        let class = if whiteout.is_some() {
            Class::Data
        } else {
            Class::Freeing
        };
        self.gate
            .change_of(&[from.directory, to.directory], class, |txn| {
                let (_, moved) = from.find(txn)?.ok_or(Errno::ENOENT)?;
                let other = to.find(txn)?.map(|(_, entry)| entry);
                require(how != Rename::NoReplace || other.is_none(), Errno::EEXIST)?;
                require(how != Rename::Exchange || other.is_some(), Errno::ENOENT)?;
                if other.as_ref().is_some_and(|other| other.ino == moved.ino) {
                    return Ok(Vec::new());
                }
                self.gate.note_rename(txn, moved.ino, &to)?;
                if let Some(other) = other.as_ref().filter(|_| how == Rename::Exchange) {
                    self.gate.note_rename(txn, other.ino, &from)?;
                }
                from.remove(txn)?;
                to.remove(txn)?;
                place(txn, &moved, &to)?;
                if let Some(whiteout) = whiteout.clone() {
                    make(txn, from.directory, Some(&from), whiteout, 0)?;
                }
                match &other {
                    Some(other) if how == Rename::Exchange => place(txn, other, &from)?,
                    Some(other) => self.drop_link(txn, other, moved.is_dir())?,
                    None => {}
                }
                let placed = other
                    .filter(|_| how == Rename::Exchange)
                    .into_iter()
                    .chain([moved]);
                let adopted =
                    placed.filter(|entry| entry.is_dir() && from.directory != to.directory);
                Ok(adopted.map(|entry| entry.ino).collect())
            })
    }
}

fn make(
    txn: &mut Txn,
    directory: Ino,
    name: Option<&Name>,
    mut new: Inode,
    umask: u32,
) -> Result<(Ino, Inode)> {
    let ino = Ino(inode::take_next_number(txn)?);
    new.generation = *GENERATION;
    let parent = inode::load(txn, directory)?;
    if parent.mode & libc::S_ISGID != 0 {
        new.gid = parent.gid;
        new.mode |= if new.is_dir() { libc::S_ISGID } else { 0 };
    }
    acl::inherit(txn, (directory, &parent), (ino, &mut new), umask)?;
    if let Some(name) = name {
        name.insert(txn, ino, new.mode)?;
    }
    new.links = if new.is_dir() {
        2
    } else {
        name.is_some().into()
    };
    new.parent = if new.is_dir() { directory } else { Ino(0) };
    inode::replace(txn, ino, None, Some(&new))?;
    Ok((ino, new))
}

fn place(txn: &mut Txn, entry: &Entry, name: &Name) -> Result<()> {
    require(
        !entry.is_dir() || !is_within(txn, name.directory, entry.ino)?,
        Errno::EINVAL,
    )?;
    name.insert(txn, entry.ino, entry.mode())?;
    let placed = inode::update(txn, entry.ino, |_, inode| {
        inode.parent = if inode.is_dir() {
            name.directory
        } else {
            inode.parent
        };
        inode.ctime = Time::now();
        Ok(())
    });
    placed.map(drop)
}

fn is_within(rows: &dyn Rows, mut directory: Ino, ancestor: Ino) -> Result<bool> {
    while directory != ancestor && directory != Ino::ROOT {
        directory = inode::load(rows, directory)?.parent;
    }
    Ok(directory == ancestor)
}
