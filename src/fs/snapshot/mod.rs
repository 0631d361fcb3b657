//! Snapshots: tree images that have a name, and that keep their data alive.
//!
//! Taking one brings the metadata backup up to date, trims the chunks that are partly dead, and counts
//! the new pages as references to what they name. So it costs what changed since the last one.

pub mod access;
pub mod diff;
pub mod holds;
pub mod leaf;
pub mod listing;
pub mod own_chunks;
pub mod partial;
pub mod paths;
pub mod references;
mod restore;
pub mod retention;
pub mod series;
pub mod soundness;
mod subtree;
mod trimming;

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::MutexGuard;
use serde::{Deserialize, Serialize};

use super::data::OpenFiles;
use super::error::{Error, Refusal, Result};
use super::gate::{Gate, HeldChanges, LastRestore};
use super::inode::{self, Ino, Time};
use super::kernel_cache::KernelLink;
use super::namespace::Orphans;
use super::snapshot_list::{self, unique_name};
pub use super::snapshot_list::{
    DIRECTORY, Snapshot, all, check_name, find, first_unindexed, indexed, last_number, of_series,
    require, snapshots,
};
use super::unfinished;
use crate::base::progress::{NoProgress, Progress};
use crate::meta::RowsExt;
use crate::store::image::{self, metadata_backup};
use crate::store::{self, Class, Collecting, Counts, Permit, Pins, Referrer, Store};
use diff::DiffPage;
use partial::PartialReceives;
use references::Referencer;
pub use restore::RestoreRequest;
use trimming::Trimmer;

/// A snapshot trims the tree this many times beside the writers, before it has them wait.
const ROUNDS_BESIDE_WRITERS: usize = 3;

/// Takes, receives, restores and deletes a store's snapshots. Each is durable when its call returns.
pub struct Snapshots {
    store: Arc<Store>,
    gate: Arc<Gate>,
    files: Arc<OpenFiles>,
    orphans: Arc<Orphans>,
    kernel: Arc<KernelLink>,
    pub partial: Arc<PartialReceives>,
}

/// A snapshot that is to be taken of the live tree.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct NewSnapshot {
    pub name: Vec<u8>,
    /// Whether a name that is taken gets a number.
    pub is_numbered: bool,
    /// By default it is dated now.
    pub time: Option<Time>,
    /// The one directory that it takes, from the root. That keeps its path.
    pub path: Option<Vec<u8>>,
}

impl NewSnapshot {
    pub fn named(name: &[u8]) -> NewSnapshot {
        NewSnapshot {
            name: name.to_vec(),
            ..NewSnapshot::default()
        }
    }
}

/// All that taking a snapshot needs. Nothing may wait for the kernel while this exists: the kernel's
/// own requests may be waiting for space, which takes the collector.
struct Prepared<'a> {
    permit: Permit,
    collecting: MutexGuard<'a, Collecting>,
}

/// The snapshot with this number, unless it has been deleted. A root that is pinned while its snapshot
/// exists is not released, and so nothing below it is.
pub fn pin(store: &Store, number: u64) -> store::Result<Option<(Snapshot, Pins)>> {
    let mut pins = store.pins();
    let mut pinned = None;
    while let Some(snapshot) = store.rows().get(&snapshots().at(number))? {
        if pinned.replace(snapshot.root) == Some(snapshot.root) {
            return Ok(Some((snapshot, pins)));
        }
        pins.add([snapshot.root]);
    }
    Ok(None)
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

    /// Takes a snapshot of the whole tree. It has every write that had returned.
    pub fn create(&self, name: &[u8], progress: &dyn Progress) -> Result<Snapshot> {
        self.create_as(&NewSnapshot::named(name), progress)
    }

    /// Takes a snapshot as it is described.
    pub fn create_as(&self, new: &NewSnapshot, progress: &dyn Progress) -> Result<Snapshot> {
        let mut prepared = self.prepare(progress)?;
        let mut new = new.clone();
        if new.is_numbered {
            new.name = unique_name(&self.store.rows(), &new.name)?;
        }
        let snapshot = self.take(&mut prepared, None, &new, progress)?;
        drop(prepared);
        self.announce(&new.name);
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

    /// Makes a snapshot of a tree image that was written here, and whose leaves are counted. It gets
    /// its digest now. If it is to be `unique`, a name that is taken gets a number.
    pub fn publish(&self, mut snapshot: Snapshot, unique: bool) -> Result<Snapshot> {
        let permit = &self.store.admit(Class::Upkeep, 0)?;
        let collecting = self.store.collector().lock();
        if unique {
            snapshot.name = unique_name(&self.store.rows(), &snapshot.name)?;
        }
        self.require_free(&snapshot.name)?;
        snapshot.digest =
            Referencer::new(&self.store, permit, &NoProgress).reference(snapshot.root)?;
        self.add(permit, &snapshot)?;
        drop(collecting);
        self.announce(&snapshot.name);
        self.make_durable()?;
        Ok(snapshot)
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
                snapshot_list::remove(txn, number, &snapshot.name);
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
    pub fn restore(&self, request: &RestoreRequest, progress: &dyn Progress) -> Result<Snapshot> {
        let store = &self.store;
        let kernel = self.kernel.get();
        let mut prepared = self.prepare(progress)?;
        let (_, wanted) = require(&store.rows(), &request.name)?;

        let held = self.gate.hold_changes()?;
        store.commit_releasing(self.files.quiesce())?;
        let users = restore::Users::new(&self.files, kernel, request.force);
        let mut plan = restore::plan(store, &wanted, request, &users, progress)?;
        // These rows are about to go, so the pages that keep them may not be taken on trust.
        (prepared.collecting.backup).distrust_keys(std::mem::take(&mut plan.lost_keys));
        let kept_name = restore::name_for_the_present(store)?;
        let kept = self.take(
            &mut prepared,
            Some(&held),
            &NewSnapshot::named(&kept_name),
            progress,
        )?;

        let began = Time::now();
        let permit = &prepared.permit;
        let result = restore::stage(store, permit, &wanted, &mut plan, progress)
            .and_then(|batches| restore::switch(store, batches, &kept, progress));
        let is_finished = matches!(store.rows().get(&unfinished::restore()), Ok(None));
        (self.gate).note_restore(&held, LastRestore { began, is_finished });
        // No program writes to these files, so the kernel needs nothing of us that waits at the gate.
        let dropped = plan.outdated.drop_rewritten_files(kernel);
        drop((held, prepared));

        self.announce(&kept.name);
        let dropped = dropped.and(plan.outdated.drop_the_rest(kernel));
        self.gate.end_restore(kernel);
        result.and(dropped)?;
        self.make_durable()?;
        self.orphans.purge(progress)?;
        Ok(kept)
    }

    /// Ends a restore that a crash has broken off. Nothing else may have changed the tree yet.
    pub(super) fn finish_restore(&self) -> Result<()> {
        restore::finish(&self.store)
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
        held: Option<&HeldChanges>,
        new: &NewSnapshot,
        progress: &dyn Progress,
    ) -> Result<Snapshot> {
        self.require_free(&new.name)?;
        progress.begin("copying the tree", 0);
        let (snapshot, is_trimmed) = match self.image_of_now(prepared, held, new, progress) {
            Err(Error::Store(error)) if error.is_about_a_chunk() => {
                prepared.collecting.backup.distrust();
                self.image_of_now(prepared, held, new, progress)?
            }
            taken => taken?,
        };
        let number = self.add(&prepared.permit, &snapshot)?;
        if is_trimmed {
            (self.store).write(&prepared.permit, |txn| trimming::remember(txn, number))?;
        }
        self.store.commit()?;
        Ok(snapshot)
    }

    /// Also says whether all of it could be trimmed.
    fn image_of_now(
        &self,
        Prepared { permit, collecting }: &mut Prepared,
        held: Option<&HeldChanges>,
        new: &NewSnapshot,
        progress: &dyn Progress,
    ) -> Result<(Snapshot, bool)> {
        let store = &self.store;
        let mut trimmer = Trimmer::new(store, &self.files, permit, progress);
        let mut held_here = None;
        let mut pages = store.page_writer(permit);
        // With the writers waiting, one round trims and the next finds nothing.
        for round in 0..ROUNDS_BESIDE_WRITERS + 3 {
            if round == ROUNDS_BESIDE_WRITERS && held.is_none() {
                held_here = Some(self.gate.hold_changes()?);
            }
            let time = new.time.unwrap_or_else(Time::now);
            let rows =
                (collecting.backup).refresh(store.backup_parts(permit), self.files.quiesce())?;
            let mut tree_stats = rows.get(&inode::tree_stats())?.unwrap_or_default();
            let deleted = trimming::keys_of_deleted_files(&rows)?;
            drop(rows);
            let mut root = (store.rows().get(&metadata_backup())?).ok_or(store::Error::Bug)?;
            if let Some(path) = &new.path {
                let previous = series::last_backup(store, series::of(&new.name), store.salt())?;
                let parts = subtree::Parts {
                    store,
                    permit,
                    progress,
                };
                (root, tree_stats) = parts.image_of(root, path, previous.as_ref(), &mut pages)?;
            }
            if !trimmer.accepts(root, &tree_stats)? {
                continue;
            }
            drop(held_here);
            if new.path.is_none() {
                root = image::without_rows(store.reader(), &mut pages, root, &deleted)?;
            }
            let snapshot = Snapshot {
                name: new.name.clone(),
                time,
                salt: store.salt(),
                tree_stats,
                root,
                digest: Referencer::new(store, permit, progress).reference(root)?,
                arrived: None,
                counts_as: None,
            };
            return Ok((snapshot, !trimmer.has_met_damage));
        }
        Err(store::Error::Bug.into())
    }

    pub fn require_free(&self, name: &[u8]) -> Result<()> {
        check_name(name)?;
        match find(&self.store.rows(), name)? {
            Some(_) => Err(Refusal::Exists(name.to_vec()).into()),
            None => Ok(()),
        }
    }

    /// Returns the snapshot's number.
    fn add(&self, permit: &Permit, snapshot: &Snapshot) -> Result<u64> {
        self.store.write(permit, |txn| {
            let number = snapshot_list::insert(txn, snapshot)?;
            txn.adjust_refcount(Referrer::Snapshot, snapshot.root, 1)?;
            Ok(number)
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
