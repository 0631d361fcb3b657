//! Snapshots: tree images that have a name, and that keep their data alive.
//!
//! Taking one brings the metadata backup up to date, and has its new pages hold what
//! they name. So it costs what changed since the last one, and the live tree pays nothing for it.

pub mod leaf;
pub mod partial;
pub mod references;
mod replica;
mod restore;

use serde::{Deserialize, Serialize};

use super::directory::Name;
use super::inode::{self, Ino, Part, Time, TreeStats};
use super::{Error, Fs, Result};
use crate::base::ChunkId;
use crate::base::progress::Progress;
use crate::base::text::printable_bytes;
use crate::meta::{ALL, Key, Rows, RowsExt};
use crate::store::descriptor::Digest;
use crate::store::image::metadata_backup;
use crate::store::{self, Reclaimer};
use references::Holder;

/// The directory in the root that shows them. Listings leave it out.
pub const DIRECTORY: &[u8] = b".snapshots";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Snapshot {
    #[serde(with = "serde_bytes")]
    pub name: Vec<u8>,
    pub time: Time,
    /// That of the store where it was taken. Its names are hashed with it.
    pub salt: [u8; 16],
    #[serde(rename = "census")]
    pub tree_stats: TreeStats,
    pub root: ChunkId,
    pub digest: Digest,
}

/// Each message is the second half of a sentence that starts with the store's path.
#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error("it has a snapshot named {} already; choose another name", printable_bytes(.0))]
    Exists(Vec<u8>),
    #[error("it has no snapshot named {}; `dedupfs snapshot list` shows them", printable_bytes(.0))]
    Missing(Vec<u8>),
    #[error(
        "\"{}\" cannot name a snapshot; choose a file name: 1 to 255 bytes, with no slash",
        printable_bytes(.0)
    )]
    BadName(Vec<u8>),
    #[error(
        "it has had all of its {} snapshots; push them to a new store",
        Ino::MOST_SNAPSHOTS
    )]
    TooMany,
}

/// By number. They are rows of the tree, so that its second copy has them too.
pub fn snapshots() -> Key<Snapshot> {
    Ino::COMMON.key(Part::Snapshots)
}

/// The last number given to a snapshot.
pub fn last_number() -> Key<u64> {
    Ino::COMMON.key(Part::Snapshots)
}

/// Every snapshot with its number, the oldest first.
pub fn all(rows: &dyn Rows) -> store::Result<Vec<(u64, Snapshot)>> {
    let mut all = rows.first(&snapshots(), ALL, usize::MAX)?;
    all.sort_by_key(|(_, snapshot)| snapshot.time);
    Ok(all)
}

pub fn find(rows: &dyn Rows, name: &[u8]) -> store::Result<Option<(u64, Snapshot)>> {
    let mut found = None;
    rows.scan(&snapshots(), ALL, |number, snapshot| {
        found = (snapshot.name == name).then_some((number, snapshot));
        Ok(found.is_none())
    })?;
    Ok(found)
}

pub fn require(rows: &dyn Rows, name: &[u8]) -> Result<(u64, Snapshot)> {
    Ok(find(rows, name)?.ok_or_else(|| Refusal::Missing(name.to_vec()))?)
}

pub fn check_name(name: &[u8]) -> Result<(), Refusal> {
    Name::check(name).map_err(|_| Refusal::BadName(name.to_vec()))
}

impl Fs {
    /// It has every write that had returned, and is durable when this returns.
    pub fn create_snapshot(&self, name: &[u8], progress: &dyn Progress) -> Result<Snapshot> {
        let mut reclaimer = self.prepare_for_a_snapshot(progress)?;
        let snapshot = self.take_snapshot(&mut reclaimer, name, progress)?;
        drop(reclaimer);
        self.announce(name);
        Ok(snapshot)
    }

    /// Makes a snapshot of a tree whose pages have come from another store. The digest is checked.
    /// If the store has it already, this only makes durable what its transfer has healed.
    pub fn adopt_snapshot(&self, snapshot: &Snapshot, progress: &dyn Progress) -> Result<()> {
        let reclaimer = self.interrupt_reclaiming();
        let namesake = find(&*self.store.meta.read(), &snapshot.name)?;
        if namesake.is_some_and(|(_, ours)| ours.digest == snapshot.digest) {
            return self.commit(store::Commit::Log);
        }
        self.require_vacant(&snapshot.name)?;
        if Holder::new(&self.store, self, progress).hold(snapshot.root)? != snapshot.digest {
            return Err(store::Error::Bug.into());
        }
        self.add_snapshot(snapshot)?;
        drop(reclaimer);
        self.announce(&snapshot.name);
        Ok(())
    }

    /// Deletes all of them or none. Their space comes back like that of deleted files.
    pub fn delete_snapshots(&self, names: &[Vec<u8>]) -> Result<()> {
        self.store.check_writable()?;
        let reclaimer = self.interrupt_reclaiming();
        self.store.meta.write(|txn| {
            let doomed = names.iter().map(|name| require(txn, name));
            let doomed: std::collections::BTreeMap<_, _> = doomed.collect::<Result<_>>()?;
            doomed.into_iter().try_for_each(|(number, snapshot)| {
                txn.delete(&snapshots().at(number));
                Ok::<_, Error>(txn.hold(snapshot.root, -1)?)
            })
        })?;
        drop(reclaimer);
        names.iter().for_each(|name| self.announce(name));
        self.commit(store::Commit::Log)
    }

    /// Brings in what the kernel has, and leaves out what was deleted.
    fn prepare_for_a_snapshot(&self, progress: &dyn Progress) -> Result<Reclaimer<'_>> {
        self.store.check_writable()?;
        self.await_forgetting();
        let reclaimer = self.interrupt_reclaiming();
        self.purge(progress)?;
        self.kernel().write_back();
        Ok(reclaimer)
    }

    /// With the reclaimer, no chunk can go between the frozen moment and its being held.
    fn take_snapshot(
        &self,
        reclaimer: &mut Reclaimer,
        name: &[u8],
        progress: &dyn Progress,
    ) -> Result<Snapshot> {
        self.require_vacant(name)?;
        self.store.space.require(0)?;
        progress.begin("freezing the tree", 0);
        let freeze = |reclaimer: &mut Reclaimer| {
            let time = Time::now();
            let tree_stats = reclaimer
                .refresh_metadata_backup(self)?
                .get(&inode::tree_stats())?;
            let root = self
                .store
                .meta
                .read()
                .get(&metadata_backup())?
                .ok_or(store::Error::Bug)?;
            let digest = Holder::new(&self.store, self, progress).hold(root)?;
            let (name, salt) = (name.to_vec(), self.store.config().salt);
            Ok(Snapshot {
                name,
                time,
                salt,
                tree_stats: tree_stats.unwrap_or_default(),
                root,
                digest,
            })
        };
        let snapshot = freeze(reclaimer).or_else(|error| match error {
            store::Error::Chunk(..) => {
                reclaimer.distrust_metadata_backup();
                freeze(reclaimer)
            }
            error => Err(error),
        })?;
        self.add_snapshot(&snapshot)?;
        Ok(snapshot)
    }

    fn require_vacant(&self, name: &[u8]) -> Result<()> {
        check_name(name)?;
        match find(&*self.store.meta.read(), name)? {
            Some(_) => Err(Refusal::Exists(name.to_vec()).into()),
            None => Ok(()),
        }
    }

    fn add_snapshot(&self, snapshot: &Snapshot) -> Result<()> {
        self.store.meta.write(|txn| {
            let number = txn.get(&last_number())?.unwrap_or(0) + 1;
            if number > Ino::MOST_SNAPSHOTS {
                return Err(Refusal::TooMany.into());
            }
            txn.put(&last_number(), &number);
            txn.put(&snapshots().at(number), snapshot);
            Ok::<_, Error>(txn.hold(snapshot.root, 1)?)
        })?;
        self.commit(self.store.routine_commit()?)
    }

    /// Tells the kernel that a snapshot has come or gone.
    fn announce(&self, name: &[u8]) {
        self.kernel().drop_name(Ino::SNAPSHOTS, name);
        self.kernel().drop_inode(Ino::SNAPSHOTS);
    }
}
