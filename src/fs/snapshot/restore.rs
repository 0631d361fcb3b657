//! Makes the live tree that of a snapshot: a copy of it trades entries with the root.
//!
//! The old files are then deleted ones, so whoever has one open can still read it, and no inode
//! number comes to mean another file.

use super::{Snapshot, find, require};
use crate::base::progress::Progress;
use crate::base::text;
use crate::fs::directory::{self, Entry};
use crate::fs::inode::{self, Ino, Inode};
use crate::fs::{Error, Fs, Result, xattr};
use crate::meta::{ALL, RowsExt, Txn};

/// Roots with up to this many entries between them are exchanged in one transaction.
const AT_ONCE: usize = 16 << 10;

impl Fs {
    /// Returns the snapshot that keeps the state before. Changes wait until this is done.
    pub fn restore_snapshot(&self, name: &[u8], progress: &dyn Progress) -> Result<Snapshot> {
        let mut reclaimer = self.prepare_for_a_snapshot(progress)?;
        let (_, wanted) = require(&*self.store.meta.read(), name)?;
        // The live tree is about to go, so none of its pages may be taken on trust.
        reclaimer.distrust_metadata_backup();
        let no_changes = self.restoring.write();
        let kept = self.take_snapshot(&mut reclaimer, &self.name_for_the_present()?, progress)?;
        let mut moved = Vec::new();
        let result = self.replicate(&wanted, progress).and_then(|copy| {
            self.make_root(copy, &mut moved)
                .map(|()| self.replaced_below.store(copy))
        });
        drop(no_changes);
        self.announce(&kept.name);
        moved
            .iter()
            .for_each(|name| self.kernel().drop_name(Ino::ROOT, name));
        self.kernel().drop_inode(Ino::ROOT);
        result?;
        self.commit(self.store.routine_commit()?)?;
        self.purge(progress)?;
        Ok(kept)
    }

    fn name_for_the_present(&self) -> Result<Vec<u8>> {
        let now = text::utc(inode::Time::now().seconds as u64).replace(':', "");
        let mut name = format!("before-restore-{now}");
        for number in 2.. {
            if find(&*self.store.meta.read(), name.as_bytes())?.is_none() {
                break;
            }
            name = format!("before-restore-{now}-{number}");
        }
        Ok(name.into())
    }

    /// Adds to `moved` each name that leaves or enters the root.
    fn make_root(&self, copy: Ino, moved: &mut Vec<Vec<u8>>) -> Result<()> {
        let mut bin = None;
        loop {
            let is_done = self.store.meta.write(|txn| {
                let (bin, is_emptied) = match &mut bin {
                    Some(bin) => bin,
                    none => none.insert((make_bin(txn)?, false)),
                };
                let mut left = AT_ONCE;
                if !*is_emptied {
                    left -= move_entries(txn, Ino::ROOT, *bin, left, moved)?;
                    *is_emptied = left > 0;
                }
                let is_done = left > 0 && {
                    move_entries(txn, copy, Ino::ROOT, left, moved)?;
                    inode::load(txn, copy)?.size == 0
                };
                if is_done {
                    take_attributes(txn, copy)?;
                }
                Ok::<_, Error>(is_done)
            })?;
            if is_done {
                return Ok(());
            }
            self.store.checkpoint_if_due(self)?;
        }
    }
}

/// A directory with no name, which is purged with all that is in it.
fn make_bin(txn: &mut Txn) -> Result<Ino> {
    let bin = Ino(inode::take_next_number(txn)?);
    let inode = Inode {
        parent: Ino::ROOT,
        ..Inode::new(libc::S_IFDIR, 0, 0)
    };
    inode::replace(txn, bin, None, Some(&inode)).map(|()| bin)
}

/// Returns how many it moved. Their places do not depend on the directory, and must be free in `to`.
fn move_entries(
    txn: &mut Txn,
    from: Ino,
    to: Ino,
    most: usize,
    moved: &mut Vec<Vec<u8>>,
) -> Result<usize> {
    let entries: Vec<(u64, Entry)> = txn.first(&directory::entries(from), ALL, most)?;
    for (place, entry) in &entries {
        txn.delete(&directory::entries(from).at(*place));
        txn.put(&directory::entries(to).at(*place), entry);
        inode::update(txn, from, |_, inode| directory::count(inode, entry, -1))?;
        inode::update(txn, to, |_, inode| directory::count(inode, entry, 1))?;
        if entry.is_dir() {
            inode::update(txn, entry.ino, |_, inode| {
                inode.parent = to;
                Ok(())
            })?;
        }
        moved.push(entry.name.clone());
    }
    Ok(entries.len())
}

/// Gives the root the mode, owner, times and extended attributes of `copy`.
fn take_attributes(txn: &mut Txn, copy: Ino) -> Result<()> {
    let wanted = inode::load(txn, copy)?;
    let taken = inode::update(txn, Ino::ROOT, |txn, root| {
        for name in [xattr::names(txn, Ino::ROOT)?, xattr::names(txn, copy)?].concat() {
            let value = xattr::get(txn, copy, &wanted, &name)?;
            xattr::set(txn, Ino::ROOT, root, &name, value.as_deref())?;
        }
        let Inode {
            mode,
            uid,
            gid,
            atime,
            mtime,
            ..
        } = wanted;
        *root = Inode {
            mode,
            uid,
            gid,
            atime,
            mtime,
            ctime: inode::Time::now(),
            ..root.clone()
        };
        Ok(())
    });
    taken.map(drop)
}
