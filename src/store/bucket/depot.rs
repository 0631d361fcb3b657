//! Where each pack is: in the folder until it has been uploaded, and from then on in the bucket.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

use parking_lot::{Condvar, Mutex};

use super::cache::{BLOCK, Block, Cache};
use super::client::Client;
use super::fetch::Fetches;
use super::upload::Uploads;
use crate::store::disk::{Disk, if_present};
use crate::store::pack::{PackId, Packs};

/// Locks are taken in this order: those of the fetches, `holdings`, that of the cache.
pub struct Depot {
    pub client: Arc<Client>,
    pub folder: Arc<dyn Disk>,
    pub cache: Cache,
    pub fetches: Fetches,
    pub holdings: Mutex<Holdings>,
    /// Rung when a pack is queued, uploaded or removed, and when an upload fails.
    pub changed: Condvar,
}

#[derive(Default)]
pub struct Holdings {
    /// In `packs/`, and perhaps nowhere else.
    pub local: BTreeSet<PackId>,
    /// With their sizes.
    pub uploaded: BTreeMap<PackId, u64>,
    /// Those of either kind that the store has let go of. A published state may still need them.
    pub removed: BTreeSet<PackId>,
    /// While a state is being published, it may need local packs that the store no longer does.
    pub is_publishing: bool,
    /// Uploaded packs in which a read has met damage.
    pub damaged: BTreeSet<PackId>,
    /// Packs that only the bucket is asked for, since a copy of them was wrong or is being checked.
    pub unshared: BTreeSet<PackId>,
    pub uploads: Uploads,
}

pub enum Whereabouts {
    Folder,
    /// With its size.
    Bucket(u64),
}

impl Depot {
    pub fn open(
        client: Arc<Client>,
        folder: Arc<dyn Disk>,
        cache_size: u64,
        uploaded: BTreeMap<PackId, u64>,
    ) -> io::Result<Depot> {
        let cache = Cache::open(folder.clone(), cache_size)?;
        cache.forget_packs(|pack| !uploaded.contains_key(&pack));
        let holdings = Mutex::new(Holdings {
            uploaded,
            ..Holdings::default()
        });
        let (fetches, changed) = Default::default();
        let depot = Depot {
            client,
            folder,
            cache,
            fetches,
            holdings,
            changed,
        };
        depot.count_local()?;
        Ok(depot)
    }

    /// Looks at what `packs/` holds.
    pub fn count_local(&self) -> io::Result<()> {
        let mut holdings = self.holdings.lock();
        std::mem::take(&mut holdings.local)
            .into_iter()
            .for_each(|pack| self.cache.reserve(pack, 0));
        for pack in Packs::list_in(&*self.folder)? {
            self.cache
                .reserve(pack, self.folder.open(&pack.file())?.size()?);
            holdings.uploaded.remove(&pack);
            holdings.local.insert(pack);
        }
        Ok(())
    }

    pub fn list(&self) -> Vec<PackId> {
        let holdings = self.holdings.lock();
        let all = holdings.local.iter().chain(holdings.uploaded.keys());
        all.copied()
            .filter(|pack| !holdings.removed.contains(pack))
            .collect()
    }

    pub fn local_before(&self, pack: PackId) -> Vec<PackId> {
        self.holdings.lock().local.range(..pack).copied().collect()
    }

    pub fn find(&self, pack: PackId) -> io::Result<Whereabouts> {
        let holdings = self.holdings.lock();
        match holdings.uploaded.get(&pack) {
            _ if holdings.removed.contains(&pack) => Err(io::ErrorKind::NotFound.into()),
            Some(&size) => Ok(Whereabouts::Bucket(size)),
            None if holdings.local.contains(&pack) => Ok(Whereabouts::Folder),
            None => Err(io::ErrorKind::NotFound.into()),
        }
    }

    /// The next block that is in the bucket, and the size of its pack.
    pub fn block_after(&self, block: Block) -> Option<(Block, u64)> {
        let holdings = self.holdings.lock();
        let packs = holdings.uploaded.range(block.pack..);
        packs
            .filter(|(pack, _)| !holdings.removed.contains(pack))
            .find_map(|(&pack, &size)| {
                let number = if pack == block.pack {
                    block.number + 1
                } else {
                    0
                };
                (number * BLOCK < size).then_some((Block { pack, number }, size))
            })
    }

    pub fn remove(&self, pack: PackId) -> io::Result<()> {
        self.find(pack)?;
        let mut holdings = self.holdings.lock();
        holdings.removed.insert(pack);
        self.cache.forget_packs(|cached| cached == pack);
        self.clear_away(&mut holdings)
    }

    /// Deletes the removed packs that never left the folder, unless they may yet have to.
    pub fn clear_away(&self, holdings: &mut Holdings) -> io::Result<()> {
        let is_idle = |pack: &PackId| !holdings.is_publishing && !holdings.uploads.is_active(*pack);
        let unwanted = holdings
            .local
            .intersection(&holdings.removed)
            .copied()
            .filter(is_idle);
        for pack in unwanted.collect::<Vec<_>>() {
            if_present(self.folder.remove(&pack.file()))?;
            self.cache.reserve(pack, 0);
            holdings.local.remove(&pack);
            holdings.removed.remove(&pack);
            holdings.uploads.cancel(pack);
            self.changed.notify_all();
        }
        Ok(())
    }

    pub fn add_uploaded(&self, packs: &BTreeMap<PackId, u64>) {
        self.holdings.lock().uploaded.extend(packs);
    }

    pub fn keep_only(&self, packs: &BTreeMap<PackId, u64>) {
        self.holdings
            .lock()
            .uploaded
            .retain(|pack, _| packs.contains_key(pack));
        self.holdings
            .lock()
            .unshared
            .retain(|pack| packs.contains_key(pack));
        self.cache.forget_packs(|pack| !packs.contains_key(&pack));
    }
}
