//! Takes apart the inodes that have no name and no user left.

use super::data::clear_slice;
use super::inode::{self, Ino};
use super::{Fs, Need, Result, directory, xattr};
use crate::base::progress::Progress;
use crate::meta::{ALL, RowsExt, Txn};

impl Fs {
    pub(super) fn purge(&self, progress: &dyn Progress) -> Result<()> {
        let (mut from, mut has_new_orphans) = (0, false);
        loop {
            let orphans = self
                .store
                .meta
                .read()
                .first(&inode::orphans(), from..ALL.end, 256)?;
            let Some(&(last, ())) = orphans.last() else {
                if !std::mem::take(&mut has_new_orphans) {
                    return Ok(());
                }
                from = 0;
                continue;
            };
            if from == 0 {
                progress.begin("releasing deleted files", 0);
            }
            from = last + 1;
            for ino in orphans.into_iter().map(|(ino, ())| Ino(ino)) {
                while self.change(Need::Nothing, |txn| {
                    self.purge_slice(txn, ino, &mut has_new_orphans)
                })? {
                    progress.advance(0).map_err(crate::store::Error::from)?;
                }
                progress.advance(1).map_err(crate::store::Error::from)?;
            }
        }
    }

    /// True if there is more to do.
    fn purge_slice(&self, txn: &mut Txn, ino: Ino, has_new_orphans: &mut bool) -> Result<bool> {
        let is_used = self.lingering.lock().contains(&ino) || self.files.is_open(ino);
        let Some(old) = txn
            .get(&ino.inode())?
            .filter(|inode| inode.links == 0 && !is_used)
        else {
            return Ok(false);
        };
        if old.is_dir() && old.size > 0 && drop_some_entries(txn, ino)? {
            *has_new_orphans = true;
            return Ok(true);
        }
        let mut new = old.clone();
        if old.mapped > 0 && !clear_slice(txn, ino, &mut new, 0..old.size)?.is_empty() {
            inode::replace(txn, ino, Some(&old), Some(&new))?;
            return Ok(true);
        }
        if old.attribute_names > 0 {
            xattr::names(txn, ino)?
                .iter()
                .for_each(|name| txn.delete(&xattr::attributes(ino).with(name)));
        }
        inode::replace(txn, ino, Some(&old), None)?;
        Ok(false)
    }
}

/// For a directory that a restore has left. False if it has no entries.
fn drop_some_entries(txn: &mut Txn, directory: Ino) -> Result<bool> {
    let entries = txn.first(&directory::entries(directory), ALL, 256)?;
    for (place, entry) in &entries {
        txn.delete(&directory::entries(directory).at(*place));
        inode::update(txn, directory, |_, inode| {
            directory::count(inode, entry, -1)
        })?;
        inode::update(txn, entry.ino, |_, inode| {
            inode.links = if inode.is_dir() {
                0
            } else {
                inode.links.saturating_sub(1)
            };
            Ok(())
        })?;
    }
    Ok(!entries.is_empty())
}
