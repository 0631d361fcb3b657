//! Takes apart the inodes that have no name and no user left.

use super::file::clear_slice;
use super::inode::{self, Ino};
use super::{Fs, Need, Result, xattr};
use crate::progress::Progress;
use crate::store::meta::{ALL, RowsExt, Txn};

impl Fs {
    pub(super) fn purge(&self, progress: &dyn Progress) -> Result<()> {
        let mut from = 0;
        loop {
            let orphans = self.store.meta.read().first(&inode::orphans(), from..ALL.end, 256)?;
            let Some(&(last, ())) = orphans.last() else { return Ok(()) };
            if from == 0 {
                progress.begin("releasing deleted files", 0);
            }
            from = last + 1;
            for ino in orphans.into_iter().map(|(ino, ())| Ino(ino)) {
                while self.change(Need::Nothing, |txn| self.purge_slice(txn, ino))? {
                    progress.advance(0).map_err(crate::store::Error::from)?;
                }
                progress.advance(1).map_err(crate::store::Error::from)?;
            }
        }
    }

    /// True if there is more to do.
    fn purge_slice(&self, txn: &mut Txn, ino: Ino) -> Result<bool> {
        let is_used = self.lingering.lock().contains(&ino) || self.files.is_open(ino);
        let Some(old) = txn.get(&ino.inode())?.filter(|inode| inode.links == 0 && !is_used) else {
            return Ok(false);
        };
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
