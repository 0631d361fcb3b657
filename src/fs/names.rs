//! Making, linking, renaming and removing names.

use std::sync::LazyLock;

use nix::errno::Errno;

use super::directory::{Entry, Name};
use super::error::require;
use super::inode::{self, Ino, Inode, Time};
use super::{Fs, Need, Result, acl, snapshot};
use crate::meta::{Rows, Txn};

pub const MAX_TARGET: usize = 4095;

/// Of the inodes that this process makes.
pub(super) static GENERATION: LazyLock<u16> = LazyLock::new(|| fastrand::u16(..));

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rename {
    Replace,
    NoReplace,
    Exchange,
}

impl Fs {
    /// A name that may be changed.
    pub(super) fn name<'a>(&self, directory: Ino, bytes: &'a [u8]) -> Result<Name<'a>> {
        directory.require_live()?;
        require(
            directory != Ino::ROOT || bytes != snapshot::DIRECTORY,
            Errno::EROFS,
        )?;
        Name::new(&self.store.config().salt, directory, bytes)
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
        self.change_of(&[directory], Need::Space, |txn| {
            let (ino, inode) = make(txn, directory, name.as_ref(), new, umask)?;
            if name.is_none() {
                self.lingering.lock().insert(ino);
            }
            Ok((ino, inode))
        })
    }

    pub fn link(&self, ino: Ino, directory: Ino, name: &[u8]) -> Result<Inode> {
        let name = self.name(directory, name)?;
        self.change_of(&[ino, directory], Need::Space, |txn| {
            let linked = inode::update(txn, ino, |_, inode| {
                require(!inode.is_dir(), Errno::EPERM)?;
                require(
                    inode.links > 0 || self.lingering.lock().remove(&ino),
                    Errno::ENOENT,
                )?;
                inode.links = inode.links.checked_add(1).ok_or(Errno::EMLINK)?;
                inode.ctime = Time::now();
                Ok(())
            })?;
            name.insert(txn, ino, linked.mode).inspect_err(|_| {
                self.lingering
                    .lock()
                    .extend((linked.links == 1).then_some(ino));
            })
        })?;
        self.stat(ino)
    }

    pub fn unlink(&self, directory: Ino, name: &[u8]) -> Result<()> {
        self.remove(&self.name(directory, name)?, false)
    }

    pub fn rmdir(&self, directory: Ino, name: &[u8]) -> Result<()> {
        self.remove(&self.name(directory, name)?, true)
    }

    fn remove(&self, name: &Name, is_dir: bool) -> Result<()> {
        self.change_of(&[name.directory], Need::Nothing, |txn| {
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
            inode.links = if is_dir {
                0
            } else {
                inode.links.saturating_sub(1)
            };
            inode.ctime = Time::now();
            Ok(())
        })?;
        if inode.links == 0 {
            self.lingering.lock().insert(entry.ino);
        }
        Ok(())
    }

    /// The kernel no longer refers to the inode.
    pub fn forget(&self, ino: Ino) {
        self.lingering.lock().remove(&ino);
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
        let (from, to) = (self.name(from.0, from.1)?, self.name(to.0, to.1)?);
        let need = if whiteout.is_some() {
            Need::Space
        } else {
            Need::Nothing
        };
        self.change_of(&[from.directory, to.directory], need, |txn| {
            let (_, moved) = from.find(txn)?.ok_or(Errno::ENOENT)?;
            let other = to.find(txn)?.map(|(_, entry)| entry);
            require(how != Rename::NoReplace || other.is_none(), Errno::EEXIST)?;
            require(how != Rename::Exchange || other.is_some(), Errno::ENOENT)?;
            if other.as_ref().is_some_and(|other| other.ino == moved.ino) {
                return Ok(Vec::new());
            }
            from.remove(txn)?;
            to.remove(txn)?;
            place(txn, &moved, &to)?;
            if let Some(whiteout) = whiteout {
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
            let adopted = placed.filter(|entry| entry.is_dir() && from.directory != to.directory);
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
    (new.links, new.parent) = if new.is_dir() {
        (2, directory)
    } else {
        (name.is_some().into(), Ino(0))
    };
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
