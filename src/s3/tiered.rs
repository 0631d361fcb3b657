//! Where each pack is: in the directory until it has been uploaded, and from then on in the bucket.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

use parking_lot::{Condvar, Mutex};

use super::cache::{BLOCK, Block, Cache};
use super::client::Client;
use super::fetch::Fetches;
use super::upload::Uploads;
use crate::disk::{Disk, if_present};
use crate::pack::{PackId, Packs};

/// Locks are taken in this order: those of the fetches, `catalog`, that of the cache.
pub struct TieredPacks {
    pub client: Arc<Client>,
    pub directory: Arc<dyn Disk>,
    pub cache: Cache,
    pub fetches: Fetches,
    pub catalog: Mutex<PackCatalog>,
    /// Rung when a pack is queued, uploaded or removed, and when an upload fails.
    pub changed: Condvar,
}

#[derive(Default)]
pub struct PackCatalog {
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
    Directory,
    /// With its size.
    Bucket(u64),
}

impl TieredPacks {
    pub fn open(
        client: Arc<Client>,
        directory: Arc<dyn Disk>,
        cache_size: u64,
        uploaded: BTreeMap<PackId, u64>,
    ) -> io::Result<TieredPacks> {
        let cache = Cache::open(directory.clone(), cache_size)?;
        cache.forget_packs(|pack| !uploaded.contains_key(&pack));
        let catalog = Mutex::new(PackCatalog {
            uploaded,
            ..PackCatalog::default()
        });
        let (fetches, changed) = Default::default();
        let packs = TieredPacks {
            client,
            directory,
            cache,
            fetches,
            catalog,
            changed,
        };
        packs.count_local()?;
        Ok(packs)
    }

    /// Looks at what `packs/` holds.
    pub fn count_local(&self) -> io::Result<()> {
        let mut catalog = self.catalog.lock();
        std::mem::take(&mut catalog.local)
            .into_iter()
            .for_each(|pack| self.cache.reserve(pack, 0));
        for pack in Packs::list_in(&*self.directory)? {
            self.cache
                .reserve(pack, self.directory.open(&pack.file())?.size()?);
            catalog.uploaded.remove(&pack);
            catalog.local.insert(pack);
        }
        Ok(())
    }

    pub fn list(&self) -> Vec<PackId> {
        let catalog = self.catalog.lock();
        let all = catalog.local.iter().chain(catalog.uploaded.keys());
        all.copied()
            .filter(|pack| !catalog.removed.contains(pack))
            .collect()
    }

    pub fn local_before(&self, pack: PackId) -> Vec<PackId> {
        self.catalog.lock().local.range(..pack).copied().collect()
    }

    pub fn find(&self, pack: PackId) -> io::Result<Whereabouts> {
        let catalog = self.catalog.lock();
        match catalog.uploaded.get(&pack) {
            _ if catalog.removed.contains(&pack) => Err(io::ErrorKind::NotFound.into()),
            Some(&size) => Ok(Whereabouts::Bucket(size)),
            None if catalog.local.contains(&pack) => Ok(Whereabouts::Directory),
            None => Err(io::ErrorKind::NotFound.into()),
        }
    }

    /// The next block that is in the bucket, and the size of its pack.
    pub fn block_after(&self, block: Block) -> Option<(Block, u64)> {
        let catalog = self.catalog.lock();
        let packs = catalog.uploaded.range(block.pack..);
        packs
            .filter(|(pack, _)| !catalog.removed.contains(pack))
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
        let mut catalog = self.catalog.lock();
        catalog.removed.insert(pack);
        self.cache.forget_packs(|cached| cached == pack);
        self.clear_away(&mut catalog)
    }

    /// Deletes the removed packs that never left the directory, unless they may yet have to.
    pub fn clear_away(&self, catalog: &mut PackCatalog) -> io::Result<()> {
        let is_idle = |pack: &PackId| !catalog.is_publishing && !catalog.uploads.is_active(*pack);
        let unwanted = catalog
            .local
            .intersection(&catalog.removed)
            .copied()
            .filter(is_idle);
        for pack in unwanted.collect::<Vec<_>>() {
            if_present(self.directory.remove(&pack.file()))?;
            self.cache.reserve(pack, 0);
            catalog.local.remove(&pack);
            catalog.removed.remove(&pack);
            catalog.uploads.cancel(pack);
            self.changed.notify_all();
        }
        Ok(())
    }

    pub fn add_uploaded(&self, packs: &BTreeMap<PackId, u64>) {
        self.catalog.lock().uploaded.extend(packs);
    }

    pub fn keep_only(&self, packs: &BTreeMap<PackId, u64>) {
        self.catalog
            .lock()
            .uploaded
            .retain(|pack, _| packs.contains_key(pack));
        self.catalog
            .lock()
            .unshared
            .retain(|pack| packs.contains_key(pack));
        self.cache.forget_packs(|pack| !packs.contains_key(&pack));
    }
}
