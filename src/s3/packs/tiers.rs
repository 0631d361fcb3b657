//! Where each pack is: in the directory until it has been uploaded, and from then on in the bucket.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

use parking_lot::{Condvar, Mutex};

use super::cache::{BLOCK, Block, BlockCache};
use super::findings::Findings;
use crate::disk::{Disk, if_present};
use crate::pack::{Condition, LocalPacks, PackId};
use crate::s3::stamp::Stamp;

/// Uploaded packs.
pub type PackStamps = BTreeMap<PackId, Stamp>;

/// Knows which packs are in the directory and which in the bucket. The lock of `catalog` is taken
/// before that of the cache.
pub struct Tiers {
    pub directory: Arc<dyn Disk>,
    pub cache: BlockCache,
    pub(super) catalog: Mutex<PackLocations>,
    /// Notified when a pack is queued, uploaded or removed, and when an upload fails.
    pub(super) changed: Condvar,
}

/// Which packs are local, queued, uploaded or removed.
#[derive(Default)]
pub(super) struct PackLocations {
    /// In `packs/`, and perhaps nowhere else.
    pub local: BTreeSet<PackId>,
    /// The local packs that wait for their upload.
    pub queued: BTreeSet<PackId>,
    pub uploading: BTreeSet<PackId>,
    /// The local packs whose upload has failed, and may have arrived all the same.
    pub attempted: BTreeSet<PackId>,
    uploaded: PackStamps,
    uploaded_bytes: u64,
    /// Finished packs, in either place, that no published state lists yet, or not with their tag.
    unpublished: BTreeSet<PackId>,
    /// Packs in either place that the store has let go of. A published state may still need them.
    removed: BTreeSet<PackId>,
    /// While a state is being published, it may need local packs that the store no longer does.
    is_publishing: bool,
    /// Uploaded packs that the last listing of the bucket lacked. Someone may put them back.
    missing: BTreeSet<PackId>,
    pub findings: Findings,
}

/// Where a pack is read from.
pub(super) enum Tier {
    Directory,
    Bucket { size: u64 },
}

/// How the packs of one state differ from those of the state before it.
#[derive(Default)]
pub struct PackChanges {
    pub added: Vec<PackId>,
    pub removed: Vec<PackId>,
}

impl PackChanges {
    pub fn is_empty(&self) -> bool {
        self.added.is_empty() && self.removed.is_empty()
    }
}

impl PackLocations {
    pub fn set_uploaded(&mut self, pack: PackId, stamp: Stamp) {
        let before = self.uploaded.insert(pack, stamp).map_or(0, |it| it.size);
        self.uploaded_bytes = self
            .uploaded_bytes
            .wrapping_add(stamp.size)
            .wrapping_sub(before);
    }

    /// Takes the pack to be sound as the bucket has it now, and has the next state record that.
    fn accept(&mut self, pack: PackId, stamp: Stamp) {
        self.findings.note_unchanged(pack);
        if self.uploaded.get(&pack) != Some(&stamp) && !self.removed.contains(&pack) {
            self.set_uploaded(pack, stamp);
            self.unpublished.insert(pack);
        }
    }

    fn forget_uploaded(&mut self, pack: PackId) {
        let size = self.uploaded.remove(&pack).map_or(0, |it| it.size);
        self.uploaded_bytes = self.uploaded_bytes.wrapping_sub(size);
        self.removed.remove(&pack);
        self.missing.remove(&pack);
        self.findings.forget(pack);
    }

    fn is_gone(&self, pack: PackId) -> bool {
        self.removed.contains(&pack) || self.missing.contains(&pack)
    }
}

impl Tiers {
    pub fn open(
        directory: Arc<dyn Disk>,
        cache_size: u64,
        uploaded: PackStamps,
    ) -> io::Result<Tiers> {
        let cache = BlockCache::open(directory.clone(), cache_size)?;
        cache.retain(|pack| uploaded.contains_key(&pack));
        let tiers = Tiers {
            directory,
            cache,
            catalog: Mutex::default(),
            changed: Condvar::new(),
        };
        tiers.add_uploaded(uploaded);
        tiers.find_local()?;
        Ok(tiers)
    }

    /// Looks at what `packs/` holds, and returns that.
    pub fn find_local(&self) -> io::Result<Vec<PackId>> {
        let mut catalog = self.catalog.lock();
        for pack in std::mem::take(&mut catalog.local) {
            self.cache.reserve(pack, 0);
        }
        let local = LocalPacks::list_in(&*self.directory, PackId(0))?;
        for &pack in &local {
            let size = self.directory.open(&pack.file())?.size()?;
            self.cache.reserve(pack, size);
            catalog.forget_uploaded(pack);
            catalog.local.insert(pack);
        }
        Ok(local)
    }

    /// The packs that can be read, in order.
    pub fn list(&self) -> Vec<PackId> {
        let catalog = self.catalog.lock();
        let all = catalog.local.iter().chain(catalog.uploaded.keys());
        let mut packs: Vec<PackId> = all.copied().filter(|&it| !catalog.is_gone(it)).collect();
        packs.sort_unstable();
        packs
    }

    pub fn uploaded(&self) -> Vec<PackId> {
        self.catalog.lock().uploaded.keys().copied().collect()
    }

    /// Those of `packs` that are uploaded.
    pub fn stamps(&self, packs: &[PackId]) -> PackStamps {
        let catalog = self.catalog.lock();
        let with_stamp = |pack: &PackId| Some((*pack, *catalog.uploaded.get(pack)?));
        packs.iter().filter_map(with_stamp).collect()
    }

    /// What all packs take, less those that only wait to be deleted.
    pub fn stored_bytes(&self) -> u64 {
        let catalog = self.catalog.lock();
        let removed = catalog.removed.iter();
        let removed: u64 = removed
            .filter_map(|pack| Some(catalog.uploaded.get(pack)?.size))
            .sum();
        catalog.uploaded_bytes - removed + self.cache.reserved()
    }

    pub(super) fn find(&self, pack: PackId) -> io::Result<Tier> {
        let catalog = self.catalog.lock();
        match catalog.uploaded.get(&pack) {
            _ if catalog.is_gone(pack) => Err(io::ErrorKind::NotFound.into()),
            Some(&Stamp { size, .. }) => Ok(Tier::Bucket { size }),
            None if catalog.local.contains(&pack) => Ok(Tier::Directory),
            None => Err(io::ErrorKind::NotFound.into()),
        }
    }

    /// The next block that is in the bucket, and the size of its pack.
    pub(super) fn block_after(&self, block: Block) -> Option<(Block, u64)> {
        let catalog = self.catalog.lock();
        for (&pack, &Stamp { size, .. }) in catalog.uploaded.range(block.pack..) {
            let number = if pack == block.pack {
                block.number + 1
            } else {
                0
            };
            if number * BLOCK < size && !catalog.is_gone(pack) {
                return Some((Block { pack, number }, size));
            }
        }
        None
    }

    pub(super) fn note_damage(&self, pack: PackId) {
        let mut catalog = self.catalog.lock();
        if catalog.uploaded.contains_key(&pack) {
            catalog.findings.note_damaged(pack);
        }
    }

    /// For a pack that was replaced, and has been read whole since.
    pub(super) fn note_sound(&self, pack: PackId) {
        let mut catalog = self.catalog.lock();
        if let Some(stamp) = catalog.findings.replacement_of(pack) {
            catalog.accept(pack, stamp);
            self.cache.drop_set_aside(pack);
        }
    }

    /// `None` for a pack in the bucket that no listing has shown lately.
    pub(super) fn condition(&self, pack: PackId) -> Option<Condition> {
        let catalog = self.catalog.lock();
        if catalog.is_gone(pack) {
            Some(Condition::Damaged)
        } else if catalog.uploaded.contains_key(&pack) {
            catalog.findings.condition(pack)
        } else {
            Some(Condition::Unknown)
        }
    }

    pub fn add_uploaded(&self, packs: PackStamps) {
        let mut catalog = self.catalog.lock();
        for (pack, stamp) in packs {
            catalog.set_uploaded(pack, stamp);
        }
    }

    /// For packs that a reader's new state does without.
    pub fn forget_uploaded(&self, packs: &[PackId]) {
        let mut catalog = self.catalog.lock();
        for &pack in packs {
            catalog.forget_uploaded(pack);
            self.cache.forget_pack(pack);
        }
    }

    /// Takes in what the bucket has under the name of an uploaded pack.
    pub(super) fn compare(&self, pack: PackId, found: Option<Stamp>) {
        let mut catalog = self.catalog.lock();
        let Some(&recorded) = catalog.uploaded.get(&pack) else {
            return;
        };
        let Some(found) = found else {
            catalog.missing.insert(pack);
            return self.cache.set_aside(pack);
        };
        catalog.missing.remove(&pack);
        if found.size != recorded.size {
            let size = found.size;
            catalog.set_uploaded(pack, Stamp { size, ..recorded });
            catalog.findings.note_damaged(pack);
            self.cache.set_aside(pack);
        } else if found.tag.is_none() || found.tag == recorded.tag {
            catalog.findings.note_unchanged(pack);
        } else if recorded.tag.is_none() {
            catalog.accept(pack, found);
        } else if catalog.findings.note_replaced(pack, found) {
            // A sound copy in the cache would hide what the bucket has.
            self.cache.set_aside(pack);
        }
    }

    /// For a pack that files need and that is nowhere. It is published like any other, or it would
    /// be taken for garbage once someone puts it back.
    pub fn expect_back(&self, pack: PackId, size: u64) {
        let mut catalog = self.catalog.lock();
        if !catalog.local.contains(&pack) && !catalog.uploaded.contains_key(&pack) {
            catalog.set_uploaded(pack, Stamp::untagged(size));
            catalog.missing.insert(pack);
            catalog.unpublished.insert(pack);
        }
    }

    /// Has packs that recovery will neither complete nor cut short uploaded and published.
    pub fn finish(&self, packs: &[PackId]) {
        if packs.is_empty() {
            return;
        }
        let mut catalog = self.catalog.lock();
        for &pack in packs {
            if !catalog.local.contains(&pack) {
                continue;
            }
            catalog.unpublished.insert(pack);
            if !catalog.uploading.contains(&pack) {
                catalog.queued.insert(pack);
            }
        }
        self.changed.notify_all();
    }

    pub fn remove(&self, pack: PackId) -> io::Result<()> {
        let mut catalog = self.catalog.lock();
        if catalog.local.contains(&pack) || catalog.uploaded.contains_key(&pack) {
            catalog.removed.insert(pack);
            catalog.unpublished.remove(&pack);
            self.cache.forget_pack(pack);
        }
        self.delete_removed(&mut catalog)
    }

    /// Deletes the removed packs that are still in the directory, unless an upload needs them.
    pub(super) fn delete_removed(&self, catalog: &mut PackLocations) -> io::Result<()> {
        if catalog.is_publishing {
            return Ok(());
        }
        let removed = catalog.local.intersection(&catalog.removed).copied();
        let idle: Vec<PackId> = removed
            .filter(|pack| !catalog.uploading.contains(pack))
            .collect();
        for pack in idle {
            if_present(self.directory.remove(&pack.file()))?;
            self.cache.reserve(pack, 0);
            catalog.local.remove(&pack);
            catalog.queued.remove(&pack);
            if catalog.attempted.remove(&pack) {
                // It is retired like an uploaded one, in case it is in the bucket.
                catalog.set_uploaded(pack, Stamp::untagged(0));
            } else {
                catalog.removed.remove(&pack);
            }
            self.changed.notify_all();
        }
        Ok(())
    }

    /// What has changed since the last state. Until [`Self::end_publication`], the added packs
    /// stay even if the store removes them.
    pub fn begin_publication(&self) -> PackChanges {
        let mut catalog = self.catalog.lock();
        catalog.is_publishing = true;
        let removed = catalog.removed.iter().copied();
        PackChanges {
            added: catalog.unpublished.iter().copied().collect(),
            removed: removed
                .filter(|pack| catalog.uploaded.contains_key(pack))
                .collect(),
        }
    }

    /// `published` is what the manifest has taken over, which after a failure is nothing.
    pub fn end_publication(&self, published: &PackChanges) -> io::Result<()> {
        let mut catalog = self.catalog.lock();
        catalog.is_publishing = false;
        for pack in &published.added {
            catalog.unpublished.remove(pack);
        }
        for &pack in &published.removed {
            catalog.forget_uploaded(pack);
        }
        self.delete_removed(&mut catalog)
    }

    /// Whether the manifest knows of every pack that is in the bucket, or may get there.
    pub fn is_all_published(&self) -> bool {
        let catalog = self.catalog.lock();
        catalog.local.is_empty() && catalog.unpublished.is_empty() && catalog.removed.is_empty()
    }
}
