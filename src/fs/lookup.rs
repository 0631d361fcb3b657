//! Reading the tree and its snapshots: attributes, names and listings.

use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path};

use nix::errno::Errno;

use super::directory::{self, Entry, Name};
use super::error::require;
use super::inode::{self, Ino, Inode};
use super::snapshot::{self, snapshots};
use super::{Fs, Result};
use crate::meta::{ALL, RowsExt};

/// The places of "." and ".." in a listing.
const DOTS: u64 = 2;

impl Fs {
    /// The inode as users see it, with what is still buffered.
    pub fn stat(&self, ino: Ino) -> Result<Inode> {
        if ino == Ino::SNAPSHOTS {
            // One link tells programs that the directories in it are not counted.
            let (mode, links, attribute_names) = (libc::S_IFDIR | 0o555, 1, 0);
            return Ok(Inode {
                mode,
                links,
                attribute_names,
                ..self.stat(Ino::ROOT)?
            });
        }
        // In this order, bytes on their way from the buffer to the inode are seen at least once.
        let (end, unstored) = self.files.buffered(ino);
        let view = self.view(ino)?;
        let mut inode = inode::load(&*view, view.ino)?;
        if inode.is_file() {
            inode.size = inode.size.max(end);
            inode.mapped = inode.mapped.saturating_add(unstored).min(inode.size);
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

    /// Whether [`Self::stat`] has to guess at `mapped`, because bytes are still buffered.
    pub fn has_buffered(&self, ino: Ino) -> bool {
        self.files.buffered(ino).1 > 0
    }

    /// Also answers for "." and "..", which file handles are resolved through.
    pub fn lookup(&self, directory: Ino, name: &[u8]) -> Result<Option<(Ino, Inode)>> {
        let ino = match (directory, name) {
            // A deleted inode may be half taken apart, so its handle must be stale already.
            (_, b".") => (self.stat(directory)?.links > 0).then_some(directory),
            (_, b"..") => Some(self.stat(directory)?.parent),
            (Ino::ROOT, snapshot::DIRECTORY) => Some(Ino::SNAPSHOTS),
            (Ino::SNAPSHOTS, _) => snapshot::find(&*self.store.meta.read(), name)?
                .map(|(number, _)| Ino::root_of(number)),
            _ => {
                let view = self.view(directory)?;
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

    /// Up to `most` entries after the place `after`, each with its own place. A listing starts
    /// after 0, with "." and "..".
    pub fn list(&self, directory: Ino, after: u64, most: usize) -> Result<Vec<(u64, Entry)>> {
        let inode = self.stat(directory)?;
        require(inode.is_dir(), Errno::ENOTDIR)?;
        let dots = [
            (1, Entry::new(b".", directory, inode.mode)),
            (DOTS, Entry::new(b"..", inode.parent, inode.mode)),
        ];
        let mut listing: Vec<_> = dots
            .into_iter()
            .filter(|(place, _)| *place > after)
            .collect();
        let (view, from) = (self.view(directory)?, after.saturating_add(1));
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
            listing.extend(found.into_iter().map(|(place, entry)| {
                (
                    place,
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
