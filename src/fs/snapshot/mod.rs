//! Snapshots: tree images that have a name, and that keep their data alive.
//!
//! Taking one brings the metadata backup up to date, and counts its new pages as references to what
//! they name. So it costs what changed since the last one, and the live tree pays nothing for it.

mod copy;
pub mod leaf;
pub mod partial;
pub mod references;
mod restore;

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::MutexGuard;

use super::data::OpenFiles;
use super::error::{Error, MOST_SNAPSHOTS, Refusal, Result};
use super::gate::Gate;
use super::inode::{self, Ino, Time};
use super::kernel_cache::KernelLink;
use super::namespace::Orphans;
pub use super::snapshot_list::{
    DIRECTORY, Snapshot, all, check_name, find, last_number, require, snapshots,
};
use crate::base::progress::{NoProgress, Progress};
use crate::meta::RowsExt;
use crate::store::image::metadata_backup;
use crate::store::{self, Collecting, Counts, Referrer, Store};
use partial::PartialReceives;
use references::Referencer;

/// Takes, receives, restores and deletes a store's snapshots. Each is durable when its call returns.
pub struct Snapshots {
    store: Arc<Store>,
    gate: Arc<Gate>,
    files: Arc<OpenFiles>,
    orphans: Arc<Orphans>,
    kernel: Arc<KernelLink>,
    pub partial: PartialReceives,
}

impl Snapshots {
    pub(super) fn new(orphans: Arc<Orphans>, kernel: Arc<KernelLink>) -> Snapshots {
        Snapshots {
            store: orphans.store.clone(),
            gate: orphans.gate.clone(),
            files: orphans.files.clone(),
            partial: PartialReceives::new(orphans.store.clone()),
            orphans,
            kernel,
        }
    }

    /// It has every write that had returned.
    pub fn create(&self, name: &[u8], progress: &dyn Progress) -> Result<Snapshot> {
        let mut collecting = self.prepare(progress)?;
        let snapshot = self.take(&mut collecting, name, progress)?;
        drop(collecting);
        self.announce(name);
        self.store.journal.await_replication()?;
        Ok(snapshot)
    }

    /// Makes a snapshot of a tree whose pages have come from another store. The digest is checked.
    /// If the store has it already, this only makes durable what its transfer has healed.
    pub fn adopt(&self, snapshot: &Snapshot, progress: &dyn Progress) -> Result<()> {
        let collecting = self.store.collector.lock();
        let namesake = find(&self.store.meta.read(), &snapshot.name)?;
        if namesake.is_none_or(|(_, ours)| ours.digest != snapshot.digest) {
            self.require_free(&snapshot.name)?;
            if Referencer::new(&self.store, progress).reference(snapshot.root)? != snapshot.digest {
                return Err(store::Error::Bug.into());
            }
            self.add(snapshot)?;
        }
        drop(collecting);
        self.announce(&snapshot.name);
        self.make_durable()
    }

    /// Moves the snapshot of this name and digest to the pages of `copy`, because its own are damaged.
    pub fn replace_image(&self, copy: &Snapshot) -> Result<()> {
        let collecting = self.store.collector.lock();
        let (number, mut ours) = require(&self.store.meta.read(), &copy.name)?;
        if Referencer::new(&self.store, &NoProgress).reference(copy.root)? != ours.digest {
            return Err(Refusal::Exists(ours.name).into());
        }
        let damaged = std::mem::replace(&mut ours.root, copy.root);
        self.store.meta.write(|txn| {
            txn.put(&snapshots().at(number), &ours);
            txn.adjust_refcount(Referrer::Snapshot, copy.root, 1)?;
            txn.adjust_refcount(Referrer::Snapshot, damaged, -1)
        })?;
        drop(collecting);
        self.make_durable()
    }

    /// Deletes all of them or none. Their space comes back like that of deleted files.
    pub fn delete(&self, names: &[Vec<u8>]) -> Result<()> {
        self.store.journal.check_writable()?;
        let collecting = self.store.collector.lock();
        self.store.meta.write(|txn| {
            let doomed = names.iter().map(|name| require(txn, name));
            for (number, snapshot) in doomed.collect::<Result<BTreeMap<_, _>>>()? {
                txn.delete(&snapshots().at(number));
                txn.adjust_refcount(Referrer::Snapshot, snapshot.root, -1)?;
            }
            Ok::<_, Error>(())
        })?;
        drop(collecting);
        names.iter().for_each(|name| self.announce(name));
        self.make_durable()
    }

    /// Returns the snapshot that keeps the state before. Changes wait until this is done.
    pub fn restore(&self, name: &[u8], progress: &dyn Progress) -> Result<Snapshot> {
        let store = &self.store;
        let mut collecting = self.prepare(progress)?;
        let (_, wanted) = require(&store.meta.read(), name)?;
        // The live tree is about to go, so none of its pages may be taken on trust.
        collecting.backup.distrust();

        let no_changes = self.gate.begin_restore();
        let kept = self.take(
            &mut collecting,
            &restore::name_for_the_present(store)?,
            progress,
        )?;
        let mut moved = Vec::new();
        let result = copy::copy_tree(store, &wanted, progress).and_then(|copy| {
            restore::make_root(store, copy, &mut moved)?;
            self.gate.note_restore(copy);
            Ok(())
        });
        drop(no_changes);

        self.announce(&kept.name);
        for name in &moved {
            self.kernel.get().drop_name(Ino::ROOT, name);
        }
        self.kernel.get().drop_inode(Ino::ROOT);
        result?;
        drop(collecting);
        self.make_durable()?;
        self.orphans.purge(progress)?;
        Ok(kept)
    }

    /// Brings in what the kernel has, and leaves out what was deleted.
    fn prepare(&self, progress: &dyn Progress) -> Result<MutexGuard<'_, Collecting>> {
        self.store.journal.check_writable()?;
        self.orphans.await_kernel_forget();
        let collecting = self.store.collector.lock();
        self.orphans.purge(progress)?;
        self.kernel.get().write_back();
        Ok(collecting)
    }

    /// With the collector's lock, no chunk can go between the image's instant and its being counted.
    fn take(
        &self,
        collecting: &mut Collecting,
        name: &[u8],
        progress: &dyn Progress,
    ) -> Result<Snapshot> {
        self.require_free(name)?;
        self.store.space.require(0)?;
        progress.begin("copying the tree", 0);
        let snapshot = match self.image_of_now(collecting, name, progress) {
            Err(store::Error::Chunk(..) | store::Error::Unreadable(..)) => {
                collecting.backup.distrust();
                self.image_of_now(collecting, name, progress)?
            }
            snapshot => snapshot?,
        };
        self.add(&snapshot)?;
        self.store.journal.commit()?;
        Ok(snapshot)
    }

    fn image_of_now(
        &self,
        collecting: &mut Collecting,
        name: &[u8],
        progress: &dyn Progress,
    ) -> store::Result<Snapshot> {
        let time = Time::now();
        let rows = collecting
            .backup
            .refresh(self.store.backup_parts(), self.files.quiesce())?;
        let tree_stats = rows.get(&inode::tree_stats())?.unwrap_or_default();
        drop(rows);
        let root = self
            .store
            .meta
            .read()
            .get(&metadata_backup())?
            .ok_or(store::Error::Bug)?;
        let digest = Referencer::new(&self.store, progress).reference(root)?;
        Ok(Snapshot {
            name: name.to_vec(),
            time,
            salt: self.store.salt(),
            tree_stats,
            root,
            digest,
        })
    }

    fn require_free(&self, name: &[u8]) -> Result<()> {
        check_name(name)?;
        match find(&self.store.meta.read(), name)? {
            Some(_) => Err(Refusal::Exists(name.to_vec()).into()),
            None => Ok(()),
        }
    }

    fn add(&self, snapshot: &Snapshot) -> Result<()> {
        self.store.meta.write(|txn| {
            let number = txn.get(&last_number())?.unwrap_or(0) + 1;
            if number > MOST_SNAPSHOTS {
                return Err(Refusal::TooMany.into());
            }
            txn.put(&last_number(), &number);
            txn.put(&snapshots().at(number), snapshot);
            Ok(txn.adjust_refcount(Referrer::Snapshot, snapshot.root, 1)?)
        })
    }

    fn make_durable(&self) -> Result<()> {
        self.store.journal.commit()?;
        Ok(self.store.journal.await_replication()?)
    }

    /// Tells the kernel that a snapshot has come or gone.
    fn announce(&self, name: &[u8]) {
        self.kernel.get().drop_name(Ino::SNAPSHOTS, name);
        self.kernel.get().drop_inode(Ino::SNAPSHOTS);
    }
}
