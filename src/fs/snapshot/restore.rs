//! Makes the live tree that of a snapshot: a copy of it trades entries with the root.
//!
//! The old files are then deleted ones, so whoever has one open can still read it, and no inode
//! number comes to mean another file.

use crate::base::text;
use crate::fs::directory::{self, Entry};
use crate::fs::error::Result;
use crate::fs::inode::{self, Ino, Inode};
use crate::fs::{snapshot_list, xattr};
use crate::meta::{ALL, RowsExt, Txn};
use crate::store::{Class, Store};

/// Roots with up to this many entries between them are exchanged in one transaction.
const AT_ONCE: usize = 16 << 10;

/// A free name for the snapshot that keeps the state before a restore.
pub fn name_for_the_present(store: &Store) -> Result<Vec<u8>> {
    let now = text::utc(inode::Time::now().seconds as u64).replace(':', "");
    let mut name = format!("before-restore-{now}");
    for number in 2.. {
        if snapshot_list::find(&store.rows(), name.as_bytes())?.is_none() {
            break;
        }
        name = format!("before-restore-{now}-{number}");
    }
    Ok(name.into())
}

/// Gives the root the entries and attributes of `copy`. Adds to `moved` each name that leaves or
/// enters it.
pub fn make_root(store: &Store, copy: Ino, moved: &mut Vec<Vec<u8>>) -> Result<()> {
    // Half a root must not stay for want of space, and the old tree is about to go.
    let bin = store.change(Class::Freeing, make_bin)?;
    let mut is_emptied = false;
    loop {
        let (has_emptied, is_done) = store.change(Class::Freeing, |txn| {
            let mut left = AT_ONCE;
            if !is_emptied {
                left -= move_entries(txn, Ino::ROOT, bin, left, moved)?;
            }
            if left == 0 {
                return Ok::<_, crate::fs::Error>((false, false));
            }
            move_entries(txn, copy, Ino::ROOT, left, moved)?;
            let is_done = inode::load(txn, copy)?.size == 0;
            if is_done {
                take_attributes(txn, copy)?;
            }
            Ok((true, is_done))
        })?;
        if is_done {
            return Ok(());
        }
        is_emptied = has_emptied;
    }
}

/// A directory with no name, which is purged with all that is in it.
pub fn make_bin(txn: &mut Txn) -> Result<Ino> {
    let bin = Ino(inode::take_next_number(txn)?);
    let inode = Inode {
        parent: Ino::ROOT,
        ..Inode::new(libc::S_IFDIR, 0, 0)
    };
    inode::replace(txn, bin, None, Some(&inode)).map(|()| bin)
}

/// Returns how many it moved. Their slots do not depend on the directory, and must be free in `to`.
fn move_entries(
    txn: &mut Txn,
    from: Ino,
    to: Ino,
    most: usize,
    moved: &mut Vec<Vec<u8>>,
) -> Result<usize> {
    let entries: Vec<(u64, Entry)> = txn.first(&directory::entries(from), ALL, most)?;
    for (slot, entry) in &entries {
        txn.delete(&directory::entries(from).at(*slot));
        txn.put(&directory::entries(to).at(*slot), entry);
        inode::update(txn, from, |_, inode| directory::count(inode, entry, -1))?;
        inode::update(txn, to, |_, inode| directory::count(inode, entry, 1))?;
        set_parent(txn, entry, to)?;
        moved.push(entry.name.clone());
    }
    Ok(entries.len())
}

/// For an entry that has moved. Only a directory knows its parent.
pub fn set_parent(txn: &mut Txn, entry: &Entry, parent: Ino) -> Result<()> {
    if entry.is_dir() {
        inode::update(txn, entry.ino, |_, inode| {
            inode.parent = parent;
            Ok(())
        })?;
    }
    Ok(())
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
