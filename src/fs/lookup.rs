//! Reading the tree: attributes, names and listings.

use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path};

use nix::errno::Errno;

use super::error::require;
use super::folder::{self, Entry};
use super::inode::{self, Ino, Inode};
use super::{Fs, Result};
use crate::store::meta::{ALL, RowsExt};

impl Fs {
    /// The inode as users see it, with what is still buffered.
    pub fn stat(&self, ino: Ino) -> Result<Inode> {
        // In this order, bytes on their way from the buffer to the inode are seen at least once.
        let (end, unstored) = self.files.buffered(ino);
        let mut inode = inode::load(&*self.store.meta.read(), ino)?;
        if inode.is_file() {
            inode.size = inode.size.max(end);
            inode.mapped = inode.mapped.saturating_add(unstored).min(inode.size);
        }
        Ok(inode)
    }

    /// Whether [`Self::stat`] has to guess at `mapped`, because bytes are still buffered.
    pub fn has_buffered(&self, ino: Ino) -> bool {
        self.files.buffered(ino).1 > 0
    }

    /// Also answers for "." and "..", which file handles are resolved through.
    pub fn lookup(&self, folder: Ino, name: &[u8]) -> Result<Option<(Ino, Inode)>> {
        let ino = match name {
            // A deleted inode may be half taken apart, so its handle must be stale already.
            b"." => (self.stat(folder)?.links > 0).then_some(folder),
            b".." => Some(self.stat(folder)?.parent),
            _ => {
                self.name(folder, name)?.find(&*self.store.meta.read())?.map(|(_, entry)| entry.ino)
            }
        };
        ino.map(|ino| Ok((ino, self.stat(ino)?))).transpose()
    }

    /// The inode at a path from the root. Symbolic links are not followed.
    pub fn resolve(&self, path: &Path) -> Result<Ino> {
        let mut names = path.components().filter(|part| *part != Component::RootDir);
        names.try_fold(Ino::ROOT, |folder, name| {
            Ok(self.lookup(folder, name.as_os_str().as_bytes())?.ok_or(Errno::ENOENT)?.0)
        })
    }

    /// Up to `most` entries after the place `after`, each with its own place. A listing starts
    /// after 0, with "." and "..".
    pub fn list(&self, folder: Ino, after: u64, most: usize) -> Result<Vec<(u64, Entry)>> {
        let rows = self.store.meta.read();
        let inode = inode::load(&*rows, folder)?;
        require(inode.is_folder(), Errno::ENOTDIR)?;
        let dots = [
            (1, Entry::new(b".", folder, inode.mode)),
            (2, Entry::new(b"..", inode.parent, inode.mode)),
        ];
        let mut listing: Vec<_> = dots.into_iter().filter(|(place, _)| *place > after).collect();
        listing.extend(rows.first(
            &folder::entries(folder),
            after.saturating_add(1)..ALL.end,
            most,
        )?);
        Ok(listing)
    }
}
