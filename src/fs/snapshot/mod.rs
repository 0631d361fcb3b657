//! Snapshots: tree images that have a name, and that keep their data alive.
//!
//! Taking one brings the metadata backup up to date, and counts its new pages as references to what
//! they name. So it costs what changed since the last one, and the live tree pays nothing for it.

mod copy;
pub mod diff;
mod graft;
pub mod holds;
pub mod leaf;
pub mod listing;
pub mod partial;
pub mod references;
mod replaced;
mod restore;
pub mod retention;
mod selection;

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::MutexGuard;

use super::data::OpenFiles;
use super::error::{Error, MOST_SNAPSHOTS, Refusal, Result};
use super::gate::Gate;
use super::inode::{self, Ino, Time};
use super::kernel_cache::KernelLink;
use super::namespace::Orphans;
use super::snapshot_list::unique_name;
pub use super::snapshot_list::{
    DIRECTORY, Snapshot, all, check_name, find, last_number, require, resolve_name, snapshots,
};
use crate::base::progress::{NoProgress, Progress};
use crate::meta::RowsExt;
use crate::store::image::metadata_backup;
use crate::store::{self, Class, Collecting, Counts, Permit, Referrer, Store};
use diff::DiffPage;
use partial::PartialReceives;
use references::Referencer;
use replaced::Replaced;
use selection::Selection;

/// Takes, receives, restores and deletes a store's snapshots. Each is durable when its call returns.
pub struct Snapshots {
    store: Arc<Store>,
    gate: Arc<Gate>,
    files: Arc<OpenFiles>,
    orphans: Arc<Orphans>,
    kernel: Arc<KernelLink>,
    pub partial: Arc<PartialReceives>,
}

/// All that taking a snapshot needs. Nothing may wait for the kernel while this exists: the kernel's
/// own requests may be waiting for space, which takes the collector.
struct Prepared<'a> {
    permit: Permit,
    collecting: MutexGuard<'a, Collecting>,
}

impl Snapshots {
    pub(super) fn new(orphans: Arc<Orphans>, kernel: Arc<KernelLink>) -> Snapshots {
        Snapshots {
            store: orphans.store.clone(),
            gate: orphans.gate.clone(),
            files: orphans.files.clone(),
            partial: Arc::new(PartialReceives::new(orphans.store.clone())),
            orphans,
            kernel,
        }
    }

    /// It has every write that had returned.
    pub fn create(&self, name: &[u8], progress: &dyn Progress) -> Result<Snapshot> {
        self.create_prepared(self.prepare(progress)?, name, progress)
    }

    /// The same, but a name that is taken gets a number.
    pub fn create_unique(&self, name: &[u8], progress: &dyn Progress) -> Result<Snapshot> {
        let prepared = self.prepare(progress)?;
        let name = unique_name(&self.store.rows(), name)?;
        self.create_prepared(prepared, &name, progress)
    }

    fn create_prepared(
        &self,
        mut prepared: Prepared,
        name: &[u8],
        progress: &dyn Progress,
    ) -> Result<Snapshot> {
        let snapshot = self.take(&mut prepared, name, progress)?;
        drop(prepared);
        self.announce(name);
        self.store.await_replication()?;
        Ok(snapshot)
    }

    /// Makes a snapshot of a tree whose pages have come from another store. The digest is checked.
    /// If the store has it already, this only makes durable what its transfer has healed.
    pub fn adopt(&self, snapshot: &Snapshot, progress: &dyn Progress) -> Result<()> {
        let permit = &self.store.admit(Class::Upkeep, 0)?;
        let collecting = self.store.collector().lock();
        let namesake = find(&self.store.rows(), &snapshot.name)?;
        if namesake.is_none_or(|(_, ours)| ours.digest != snapshot.digest) {
            self.require_free(&snapshot.name)?;
            if Referencer::new(&self.store, permit, progress).reference(snapshot.root)?
                != snapshot.digest
            {
                return Err(store::Error::Bug.into());
            }
            self.add(permit, snapshot)?;
        }
        drop(collecting);
        self.announce(&snapshot.name);
        self.make_durable()
    }

    /// Moves the snapshot of this name and digest to the pages of `copy`, because its own are damaged.
    pub fn replace_image(&self, copy: &Snapshot) -> Result<()> {
        let permit = &self.store.admit(Class::Upkeep, 0)?;
        let collecting = self.store.collector().lock();
        let (number, mut ours) = require(&self.store.rows(), &copy.name)?;
        if Referencer::new(&self.store, permit, &NoProgress).reference(copy.root)? != ours.digest {
            return Err(Refusal::Exists(ours.name).into());
        }
        let damaged = std::mem::replace(&mut ours.root, copy.root);
        self.store.write(permit, |txn| {
            txn.put(&snapshots().at(number), &ours);
            txn.adjust_refcount(Referrer::Snapshot, copy.root, 1)?;
            txn.adjust_refcount(Referrer::Snapshot, damaged, -1)
        })?;
        drop(collecting);
        self.make_durable()
    }

    /// Deletes all of them or none. Their space comes back like that of deleted files.
    pub fn delete(&self, names: &[Vec<u8>]) -> Result<()> {
        let collecting = self.store.collector().lock();
        self.store.change(Class::Freeing, |txn| {
            let doomed = names.iter().map(|name| require(txn, name));
            for (number, snapshot) in doomed.collect::<Result<BTreeMap<_, _>>>()? {
                if holds::is_held(txn, number)? {
                    return Err(Refusal::Held(snapshot.name).into());
                }
                txn.delete(&snapshots().at(number));
                txn.adjust_refcount(Referrer::Snapshot, snapshot.root, -1)?;
            }
            Ok::<_, Error>(())
        })?;
        drop(collecting);
        names.iter().for_each(|name| self.announce(name));
        self.make_durable()
    }

    /// Holds or releases all of them or none. One that is so already stays so.
    pub fn set_held(&self, names: &[Vec<u8>], is_held: bool) -> Result<()> {
        self.store.change(Class::Freeing, |txn| {
            for name in names {
                let (number, _) = require(txn, name)?;
                txn.set(&holds::key(number), is_held.then_some(&()));
            }
            Ok::<_, Error>(())
        })?;
        self.make_durable()
    }

    /// What changed from `old` to `new`, or to the live tree. The page starts after the path `after`.
    pub fn diff(
        &self,
        old: &[u8],
        new: Option<&[u8]>,
        after: Option<&str>,
        progress: &dyn Progress,
    ) -> Result<DiffPage> {
        let store = &self.store;
        let is_of_live_tree = new.is_none() && store.options().writable;
        if is_of_live_tree {
            self.kernel.get().write_back();
        }
        // Keeps the pages and chunks of both trees from being released.
        let _collecting = store.collector().lock();
        if is_of_live_tree {
            store.commit_releasing(self.files.quiesce())?;
        }
        diff::compare(store, old, new, after, progress)
    }

    /// Returns the snapshot that keeps the state before. Changes wait until this is done.
    pub fn restore(&self, name: &[u8], progress: &dyn Progress) -> Result<Snapshot> {
        let store = &self.store;
        let mut prepared = self.prepare(progress)?;
        let (_, wanted) = require(&store.rows(), name)?;
        // The live tree is about to go, so none of its pages may be taken on trust.
        prepared.collecting.backup.distrust();

        let no_changes = self.gate.begin_restore();
        let kept = self.take(
            &mut prepared,
            &restore::name_for_the_present(store)?,
            progress,
        )?;
        let mut moved = Vec::new();
        let permit = &prepared.permit;
        let result = copy::copy_tree(store, permit, &wanted, progress).and_then(|copy| {
            restore::make_root(store, copy, &mut moved)?;
            self.gate.note_restore(copy);
            Ok(())
        });
        drop((no_changes, prepared));

        self.announce(&kept.name);
        for name in &moved {
            self.kernel.get().drop_name(Ino::ROOT, name);
        }
        self.kernel.get().drop_inode(Ino::ROOT);
        result?;
        self.make_durable()?;
        self.orphans.purge(progress)?;
        Ok(kept)
    }

    /// The same for these paths alone, which are given from the root. All of them are replaced in
    /// one transaction.
    pub fn restore_paths(
        &self,
        name: &[u8],
        paths: &[Vec<u8>],
        progress: &dyn Progress,
    ) -> Result<Snapshot> {
        let store = &self.store;
        let mut prepared = self.prepare(progress)?;
        let (_, wanted) = require(&store.rows(), name)?;
        let selection = Selection::resolve(store, &wanted, paths)?;

        let no_changes = self.gate.begin_restore();
        // The buffers are stored first, so that the survey sees every row that is about to go.
        drop(self.files.quiesce());
        let replaced = Replaced::survey(store, &selection, progress)?;
        prepared.collecting.backup.distrust_keys(replaced.keys);
        let kept_name = restore::name_for_the_present(store)?;
        let kept = self.take(&mut prepared, &kept_name, progress)?;
        let grafted = graft::restore(store, &prepared.permit, &wanted, &selection, progress);
        if let Ok(grafts) = &grafted {
            let directories = grafts.iter().map(|graft| graft.directory).collect();
            self.gate.note_path_restore(replaced.inodes, directories);
        }
        drop((no_changes, prepared));

        self.announce(&kept.name);
        for graft in grafted? {
            self.kernel.get().drop_name(graft.directory, &graft.name);
            self.kernel.get().drop_inode(graft.directory);
        }
        self.make_durable()?;
        self.orphans.purge(progress)?;
        for ino in replaced.linked_elsewhere {
            self.kernel.get().drop_inode(ino);
        }
        self.forget_purged()?;
        Ok(kept)
    }

    /// The gate need not remember a replaced inode that no longer exists.
    fn forget_purged(&self) -> Result<()> {
        let rows = self.store.rows();
        let mut purged = Vec::new();
        for &ino in self.gate.replaced.read().iter() {
            if rows.get(&ino.inode())?.is_none() {
                purged.push(ino);
            }
        }
        let mut replaced = self.gate.replaced.write();
        for ino in purged {
            replaced.remove(&ino);
        }
        replaced.shrink_to_fit();
        Ok(())
    }

    /// Brings in what the kernel has, and leaves out what was deleted.
    fn prepare(&self, progress: &dyn Progress) -> Result<Prepared<'_>> {
        self.store.check_writable()?;
        self.orphans.await_kernel_forget();
        self.orphans.purge(progress)?;
        self.kernel.get().write_back();
        Ok(Prepared {
            permit: self.store.admit(Class::Data, 0)?,
            collecting: self.store.collector().lock(),
        })
    }

    /// With the collector's lock, no chunk can go between the image's instant and its being counted.
    fn take(
        &self,
        prepared: &mut Prepared,
        name: &[u8],
        progress: &dyn Progress,
    ) -> Result<Snapshot> {
        self.require_free(name)?;
        progress.begin("copying the tree", 0);
        let snapshot = match self.image_of_now(prepared, name, progress) {
            Err(store::Error::Chunk(..) | store::Error::Unreadable(..)) => {
                prepared.collecting.backup.distrust();
                self.image_of_now(prepared, name, progress)?
            }
            snapshot => snapshot?,
        };
        self.add(&prepared.permit, &snapshot)?;
        self.store.commit()?;
        Ok(snapshot)
    }

    fn image_of_now(
        &self,
        Prepared { permit, collecting }: &mut Prepared,
        name: &[u8],
        progress: &dyn Progress,
    ) -> store::Result<Snapshot> {
        let time = Time::now();
        let rows = collecting
            .backup
            .refresh(self.store.backup_parts(permit), self.files.quiesce())?;
        let tree_stats = rows.get(&inode::tree_stats())?.unwrap_or_default();
        drop(rows);
        let root = self
            .store
            .rows()
            .get(&metadata_backup())?
            .ok_or(store::Error::Bug)?;
        let digest = Referencer::new(&self.store, permit, progress).reference(root)?;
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
        match find(&self.store.rows(), name)? {
            Some(_) => Err(Refusal::Exists(name.to_vec()).into()),
            None => Ok(()),
        }
    }

    fn add(&self, permit: &Permit, snapshot: &Snapshot) -> Result<()> {
        self.store.write(permit, |txn| {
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
        self.store.commit()?;
        Ok(self.store.await_replication()?)
    }

    /// Tells the kernel that a snapshot has come or gone.
    fn announce(&self, name: &[u8]) {
        self.kernel.get().drop_name(Ino::SNAPSHOTS, name);
        self.kernel.get().drop_inode(Ino::SNAPSHOTS);
    }
}
