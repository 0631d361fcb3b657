//! Reading the tree and its snapshots: attributes, names and listings.

use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path};
use std::sync::Arc;

use nix::errno::Errno;

use crate::fs::data::OpenFiles;
use crate::fs::directory::{self, Entry, Name};
use crate::fs::error::{Result, require};
use crate::fs::inode::{self, Ino, Inode};
use crate::fs::snapshot_list::{self, snapshots};
use crate::fs::view::View;
use crate::fs::xattr;
use crate::meta::{ALL, RowsExt};
use crate::store::Store;

/// The slots of "." and ".." in a listing.
const DOTS: u64 = 2;

/// Reads the live tree and the snapshots, as users see them.
pub struct Tree {
    pub(in crate::fs) store: Arc<Store>,
    pub(in crate::fs) files: Arc<OpenFiles>,
}

impl Tree {
    /// The inodes that have a name.
    pub fn inode_count(&self) -> Result<u64> {
        Ok(self
            .store
            .rows()
            .get(&inode::tree_stats())?
            .unwrap_or_default()
            .inodes)
    }

    pub fn get_xattr(&self, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        xattr::check_name(name)?;
        let inode = self.stat(ino)?;
        let view = View::of(&self.store, ino)?;
        Ok(xattr::get(&*view, view.ino, &inode, name)?.ok_or(Errno::ENODATA)?)
    }

    pub fn list_xattrs(&self, ino: Ino) -> Result<Vec<Vec<u8>>> {
        let view = View::of(&self.store, ino)?;
        xattr::names(&*view, view.ino)
    }

    /// Refuses a program in a snapshot that would run with more rights than its caller has. It may
    /// have a flaw that has since been mended, or come from another machine.
    pub fn require_runnable(&self, ino: Ino) -> Result<()> {
        if ino.snapshot().is_none() {
            return Ok(());
        }
        let view = View::of(&self.store, ino)?;
        let inode = inode::load(&*view, view.ino)?;
        let has = |bits| inode.mode & bits == bits;
        let is_privileged = has(libc::S_ISUID)
            || has(libc::S_ISGID | libc::S_IXGRP)
            || xattr::has_capabilities(&*view, view.ino, &inode)?;
        require(!is_privileged, Errno::EACCES)
    }

    /// The inode as users see it, with what is still buffered.
    pub fn stat(&self, ino: Ino) -> Result<Inode> {
        if ino == Ino::SNAPSHOTS {
            // A snapshot has the permissions of its time, and may come from another machine.
            let is_shared = self.store.options().shares_snapshots;
            return Ok(Inode {
                mode: libc::S_IFDIR | if is_shared { 0o555 } else { 0o500 },
                uid: nix::unistd::geteuid().as_raw(),
                // One link tells programs that the directories in it are not counted.
                links: 1,
                attribute_names: 0,
                ..self.stat(Ino::ROOT)?
            });
        }
        // In this order, bytes on their way from the buffer to the inode are seen at least once.
        let buffered = self.files.buffered(ino);
        let view = View::of(&self.store, ino)?;
        let mut inode = inode::load(&*view, view.ino)?;
        if inode.is_file() {
            inode.size = inode.size.max(buffered.end);
            inode.note_write_at(buffered.modified);
            inode.mapped = inode
                .mapped
                .saturating_add(buffered.unstored)
                .min(inode.size);
        }
        if ino.snapshot().is_some() {
            let is_top = view.ino == Ino::ROOT;
            inode.parent = if is_top {
                Ino::SNAPSHOTS
            } else {
                inode.parent.beside(ino)
            };
        }
        Ok(inode)
    }

    /// Also answers for "." and "..", which file handles are resolved through.
    pub fn lookup(&self, directory: Ino, name: &[u8]) -> Result<Option<(Ino, Inode)>> {
        let ino = match (directory, name) {
            // A deleted inode may be half taken apart, so its handle must be stale already.
            (_, b".") => (self.stat(directory)?.links > 0).then_some(directory),
            (_, b"..") => Some(self.stat(directory)?.parent),
            (Ino::ROOT, snapshot_list::DIRECTORY) => Some(Ino::SNAPSHOTS),
            (Ino::SNAPSHOTS, _) => snapshot_list::find(&self.store.rows(), name)?
                .map(|(number, _)| Ino::root_of(number)),
            _ => {
                let view = View::of(&self.store, directory)?;
                let found = Name::new(&view.salt, view.ino, name)?.find(&*view)?;
                found.map(|(_, entry)| entry.ino.beside(directory))
            }
        };
        ino.map(|ino| Ok((ino, self.stat(ino)?))).transpose()
    }

    /// The inode at a path from the root. Symbolic links are not followed.
    pub fn resolve(&self, path: &Path) -> Result<Ino> {
        let mut names = path.components().filter(|part| *part != Component::RootDir);
        names.try_fold(Ino::ROOT, |directory, name| {
            Ok(self
                .lookup(directory, name.as_os_str().as_bytes())?
                .ok_or(Errno::ENOENT)?
                .0)
        })
    }

    /// Up to `most` entries after the slot `after`, each with its own slot. A listing starts
    /// after 0, with "." and "..".
    pub fn list(&self, directory: Ino, after: u64, most: usize) -> Result<Vec<(u64, Entry)>> {
        let inode = self.stat(directory)?;
        require(inode.is_dir(), Errno::ENOTDIR)?;
        let dots = [
            (1, Entry::new(b".", directory, inode.mode)),
            (DOTS, Entry::new(b"..", inode.parent, inode.mode)),
        ];
        let mut listing: Vec<_> = dots.into_iter().filter(|(slot, _)| *slot > after).collect();
        let view = View::of(&self.store, directory)?;
        let from = after.saturating_add(1);
        if directory == Ino::SNAPSHOTS {
            let found = view.first(&snapshots(), from.saturating_sub(DOTS)..ALL.end, most)?;
            listing.extend(found.into_iter().map(|(number, snapshot)| {
                (
                    number + DOTS,
                    Entry::new(&snapshot.name, Ino::root_of(number), inode.mode),
                )
            }));
        } else {
            let found = view.first(&directory::entries(view.ino), from..ALL.end, most)?;
            listing.extend(found.into_iter().map(|(slot, entry)| {
                (
                    slot,
                    Entry {
                        ino: entry.ino.beside(directory),
                        ..entry
                    },
                )
            }));
        }
        Ok(listing)
    }
}
