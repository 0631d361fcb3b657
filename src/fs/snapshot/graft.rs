//! Puts single paths of a snapshot into the live tree.
//!
//! The copies are made in a staging directory that has no name, and is purged if the work stops.
//! One transaction then trades them for the live entries, which are purged in their place.

use super::copy::TreeCopy;
use super::restore::{make_bin, set_parent};
use super::selection::Selection;
use crate::base::progress::Progress;
use crate::fs::directory::{self, Entry, Name};
use crate::fs::error::Result;
use crate::fs::inode::{self, Ino};
use crate::fs::snapshot_list::Snapshot;
use crate::meta::Txn;
use crate::store::{self, Permit, Store};

/// A name in a live directory that a copy takes.
pub struct Graft {
    pub directory: Ino,
    pub name: Vec<u8>,
    /// The copy's entry in the staging directory.
    staged: Entry,
}

struct Staging<'a> {
    store: &'a Store,
    copy: TreeCopy<'a>,
    directory: Ino,
    grafts: Vec<Graft>,
}

/// The caller keeps all other changes out, and has seen that no path leads through a live file.
pub fn restore(
    store: &Store,
    permit: &Permit,
    snapshot: &Snapshot,
    selection: &Selection,
    progress: &dyn Progress,
) -> Result<Vec<Graft>> {
    progress.begin("restoring files", 0);
    let mut staging = Staging {
        store,
        copy: TreeCopy::new(store, permit, snapshot, progress)?,
        directory: store.write(permit, make_bin)?,
        grafts: Vec::new(),
    };
    for path in &selection.paths {
        staging.stage(path)?;
    }
    store.write(permit, |txn| {
        let mut grafts = staging.grafts.iter();
        grafts.try_for_each(|graft| staging.exchange(txn, graft))
    })?;
    Ok(staging.grafts)
}

impl<'a> Staging<'a> {
    /// Directories on the way that the live tree lacks are copied too, without their other entries.
    fn stage(&mut self, path: &[Entry]) -> Result<()> {
        let (last, way) = path.split_last().ok_or(store::Error::Bug)?;
        let mut directory = Ino::ROOT;
        for entry in way {
            directory = match self.find(directory, &entry.name)? {
                Some(found) => found,
                None => self.add(directory, entry, TreeCopy::copy_inode)?,
            };
        }
        self.add(directory, last, TreeCopy::copy_subtree).map(drop)
    }

    /// What the name will lead to, going by the paths so far. Those are sorted, so only the last
    /// graft can be on the way to another.
    fn find(&self, directory: Ino, name: &[u8]) -> Result<Option<Ino>> {
        if let Some(last) = self.grafts.last()
            && last.directory == directory
            && last.name == name
        {
            return Ok(Some(last.staged.ino));
        }
        let found = Name::new(&self.store.salt(), directory, name)?.find(&self.store.rows())?;
        Ok(found.map(|(_, entry)| entry.ino))
    }

    /// Copies what `entry` names in the snapshot, to have that name in `directory`.
    fn add(
        &mut self,
        directory: Ino,
        entry: &Entry,
        copy: impl FnOnce(&mut TreeCopy<'a>, Ino, Option<(Ino, &Entry)>) -> Result<Ino>,
    ) -> Result<Ino> {
        // Inode numbers only rise, so a directory that is newer than ours is itself a copy.
        if directory > self.directory {
            return copy(&mut self.copy, entry.ino, Some((directory, entry)));
        }
        let mut staged = Entry {
            name: self.grafts.len().to_string().into(),
            ..entry.clone()
        };
        let ino = copy(&mut self.copy, entry.ino, Some((self.directory, &staged)))?;
        staged.ino = ino;
        self.grafts.push(Graft {
            directory,
            name: entry.name.clone(),
            staged,
        });
        Ok(ino)
    }

    fn exchange(&self, txn: &mut Txn, graft: &Graft) -> Result<()> {
        let salt = self.store.salt();
        let live = Name::new(&salt, graft.directory, &graft.name)?;
        let staged = Name::new(&salt, self.directory, &graft.staged.name)?;
        let (slot, copy) = staged.find(txn)?.ok_or(store::Error::Bug)?;
        txn.delete(&directory::entries(self.directory).at(slot));
        self.count(txn, &copy, -1)?;
        if let Some(old) = live.remove(txn)? {
            staged.put(txn, old.ino, old.mode())?;
            self.count(txn, &old, 1)?;
            set_parent(txn, &old, self.directory)?;
        }
        live.insert(txn, copy.ino, copy.mode())?;
        set_parent(txn, &copy, graft.directory)
    }

    fn count(&self, txn: &mut Txn, entry: &Entry, change: i32) -> Result<()> {
        let counted = inode::update(txn, self.directory, |_, inode| {
            directory::count(inode, entry, change)
        });
        counted.map(drop)
    }
}
