//! The manifest in memory, with running totals so that no routine step has to go through it.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::ops::{Bound, Range};

use imbl::{OrdMap, OrdSet};
use serde::{Deserialize, Serialize};

use super::page::{Level, RowPage, Section};
use crate::base::{Result, clock};
use crate::meta::{DirtyRanges, RawKey, Rows, Visit, encode};
use crate::pack::PackId;
use crate::s3::address::Object;
use crate::s3::bundle::Blob;
use crate::s3::stamp::{Stamp, Tag};
use crate::store::descriptor::if_any_is_left;

/// The time of an object that the state itself has retired. Its grace begins once that is published.
const WITH_THIS_STATE: u64 = u64::MAX;
/// The time of an object that a lost root may need. Its grace never begins.
const SET_ASIDE: u64 = u64::MAX - 1;

/// The value of a row of the manifest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Entry {
    Pack {
        pack: PackId,
        size: u64,
        /// Older programs read the row without it.
        #[serde(
            skip_serializing_if = "Option::is_none",
            deserialize_with = "if_any_is_left"
        )]
        tag: Option<Tag>,
    },
    Bundle {
        size: u64,
    },
    Retired(Retired),
    Page(Blob),
}

/// An object that waits to be deleted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Retired {
    pub object: Object,
    /// No state has needed it since then, in seconds since 1970.
    pub since: u64,
    pub size: u64,
}

/// All that a state consists of. A clone shares most of its memory.
#[derive(Clone, Default)]
pub struct Manifest {
    entries: OrdMap<RawKey, Entry>,
    /// The keys that have changed since the entries were last written.
    dirty: DirtyRanges,
    /// The keys of the pages in each bundle.
    pages_by_bundle: OrdSet<(u64, RawKey)>,
    /// The bundles that are new or have lost a page since [`Self::settle`].
    unsettled: OrdSet<u64>,
    /// The bundles that are mostly dead, or lost. Their pages move to a new one, so that they can go.
    sparse: OrdSet<u64>,
    page_bytes: u64,
    retired_bytes: u64,
}

fn pack_key(pack: PackId) -> RawKey {
    Section::Packs.key(&pack.0.to_be_bytes())
}

fn bundle_key(bundle: u64) -> RawKey {
    Section::Bundles.key(&bundle.to_be_bytes())
}

impl Retired {
    /// The oldest sort first.
    pub(super) fn key(&self) -> RawKey {
        let mut key = Section::Retired.key(&self.since.to_be_bytes());
        key.extend(encode(&self.object));
        key
    }
}

impl Manifest {
    pub fn page_bytes(&self) -> u64 {
        self.page_bytes
    }

    pub fn retired_bytes(&self) -> u64 {
        self.retired_bytes
    }

    pub fn packs(&self) -> impl Iterator<Item = (PackId, Stamp)> {
        let entries = self.section(Section::Packs);
        entries.filter_map(|(_, entry)| match *entry {
            Entry::Pack { pack, size, tag } => Some((pack, Stamp { size, tag })),
            _ => None,
        })
    }

    /// The pack with this key, and its stamp.
    pub(super) fn pack_at(&self, key: &[u8]) -> Option<(PackId, Stamp)> {
        match *self.entries.get(key)? {
            Entry::Pack { pack, size, tag } => Some((pack, Stamp { size, tag })),
            _ => None,
        }
    }

    pub fn has_bundle(&self, bundle: u64) -> bool {
        self.entries.contains_key(&bundle_key(bundle))
    }

    pub fn has_pack(&self, pack: PackId) -> bool {
        self.entries.contains_key(&pack_key(pack))
    }

    pub fn add_pack(&mut self, pack: PackId, Stamp { size, tag }: Stamp) {
        self.set(pack_key(pack), Some(Entry::Pack { pack, size, tag }));
    }

    pub fn retire_pack(&mut self, pack: PackId, size: u64) {
        self.set(pack_key(pack), None);
        self.add_retired(Retired {
            object: Object::Pack(pack),
            since: WITH_THIS_STATE,
            size,
        });
    }

    /// For an object that no state of ours needs, and that only its owner may delete.
    pub fn set_aside(&mut self, object: Object, size: u64) {
        self.add_retired(Retired {
            object,
            since: SET_ASIDE,
            size,
        });
    }

    /// Has the next state write anew the pages of the bundles that no longer hold them all. Returns
    /// those bundles.
    pub fn abandon_short_bundles(&mut self, size_of: impl Fn(u64) -> u64) -> BTreeSet<u64> {
        let is_cut_off = |(bundle, key): &&(u64, RawKey)| matches!(self.entries.get(key), Some(Entry::Page(blob)) if blob.end() > size_of(*bundle));
        let cut_off = self.pages_by_bundle.iter().filter(is_cut_off);
        let short: BTreeSet<u64> = cut_off.map(|(bundle, _)| *bundle).collect();
        self.sparse.extend(short.iter().copied());
        short
    }

    pub fn add_bundle(&mut self, bundle: u64, size: u64) {
        self.set(bundle_key(bundle), Some(Entry::Bundle { size }));
        self.unsettled.insert(bundle);
    }

    /// The oldest first.
    pub fn retired(&self) -> impl Iterator<Item = Retired> {
        let entries = self.section(Section::Retired);
        entries.filter_map(|(_, entry)| match *entry {
            Entry::Retired(retired) => Some(retired),
            _ => None,
        })
    }

    /// Those whose grace has begun, the oldest first.
    pub fn deletable(&self) -> impl Iterator<Item = Retired> {
        self.retired().take_while(|it| it.since < SET_ASIDE)
    }

    pub(super) fn add_retired(&mut self, retired: Retired) {
        self.set(retired.key(), Some(Entry::Retired(retired)));
    }

    /// For an object that is deleted.
    pub fn forget(&mut self, retired: &Retired) {
        self.set(retired.key(), None);
    }

    /// For a state that was published at `time`: begins the grace of all that it does without.
    pub fn settle(&mut self, time: u64) {
        let first = Section::Retired.key(&WITH_THIS_STATE.to_be_bytes());
        self.begin_grace(&first..&Section::Retired.end(), time);
        for bundle in std::mem::take(&mut self.unsettled) {
            self.settle_bundle(bundle, time);
        }
    }

    /// Begins the grace again of all that a wrong clock has dated in the future.
    pub fn correct_dates(&mut self, now: u64) {
        let [first, end] = [now + u64::from(clock::SKEW), SET_ASIDE]
            .map(|time| Section::Retired.key(&time.to_be_bytes()));
        self.begin_grace(&first..&end, now);
    }

    fn begin_grace(&mut self, keys: Range<&[u8]>, time: u64) {
        let waiting = self.range(keys);
        let waiting: Vec<Entry> = waiting.map(|(_, entry)| *entry).collect();
        for entry in waiting {
            if let Entry::Retired(mut retired) = entry {
                self.forget(&retired);
                retired.since = time;
                self.add_retired(retired);
            }
        }
    }

    fn settle_bundle(&mut self, bundle: u64, time: u64) {
        let blobs = self.blobs_in(bundle);
        let size = match self.entries.get(&bundle_key(bundle)) {
            Some(&Entry::Bundle { size }) => size,
            _ if blobs.is_empty() => return,
            // A state cannot list the bundles that it is written into. They hold nothing else.
            _ => blobs.iter().map(Blob::end).max().unwrap_or(0),
        };
        if blobs.is_empty() {
            self.set(bundle_key(bundle), None);
            self.sparse.remove(&bundle);
            self.add_retired(Retired {
                object: Object::Bundle(bundle),
                since: time,
                size,
            });
            return;
        }
        self.set(bundle_key(bundle), Some(Entry::Bundle { size }));
        let live: u64 = blobs.iter().map(|blob| u64::from(blob.len)).sum();
        if live <= size / 3 {
            self.sparse.insert(bundle);
        }
    }

    fn keys_in(&self, bundle: u64) -> impl Iterator<Item = &RawKey> {
        let from_here = self.pages_by_bundle.range((bundle, RawKey::new())..);
        from_here
            .take_while(move |(other, _)| *other == bundle)
            .map(|(_, key)| key)
    }

    fn blobs_in(&self, bundle: u64) -> Vec<Blob> {
        let blob_at = |key| match self.entries.get(key)? {
            Entry::Page(blob) => Some(*blob),
            _ => None,
        };
        self.keys_in(bundle).filter_map(blob_at).collect()
    }

    pub(super) fn must_move(&self, blob: &Blob) -> bool {
        self.sparse.contains(&blob.bundle)
    }

    /// The first keys of the level's pages in sparse bundles.
    pub(super) fn pages_to_move(&self, level: Level) -> impl Iterator<Item = &[u8]> {
        let keys = self.sparse.iter().flat_map(|&bundle| self.keys_in(bundle));
        keys.filter_map(move |key| key.strip_prefix(&[level.listed_in() as u8]))
    }

    pub fn has_pages(&self, level: Level) -> bool {
        self.section(level.listed_in()).next().is_some()
    }

    /// In the order of their keys.
    pub fn pages(&self, level: Level) -> impl Iterator<Item = RowPage> {
        let entries = self.section(level.listed_in());
        entries.filter_map(move |(key, _)| self.page_at(level, &key[1..]))
    }

    /// Where the pages of the store's rows are.
    pub fn blobs_of_rows(&self) -> Vec<Blob> {
        self.pages(Level::Rows).map(|page| page.blob).collect()
    }

    /// The page whose range has `key`.
    pub(super) fn page_at(&self, level: Level, key: &[u8]) -> Option<RowPage> {
        let section = level.listed_in();
        let key = section.key(key);
        let Some((first, &Entry::Page(blob))) = self.entries.get_prev(&key) else {
            return None;
        };
        let first = first.strip_prefix(&[section as u8])?;
        let later = (Bound::Excluded(key), Bound::Excluded(section.end()));
        let end = match self.entries.range::<_, RawKey>(later).next() {
            Some((next, _)) => RawKey::from_slice(&next[1..]),
            None => RawKey::from_slice(&[level.tables().end]),
        };
        let first = RawKey::from_slice(first);
        (!first.is_empty() && first < end).then_some(RowPage { first, end, blob })
    }

    /// The pages that are others since the manifest's rows with these keys have changed.
    pub(super) fn changed_pages(&self, level: Level, changed: &[RawKey]) -> Vec<RowPage> {
        let prefix = [level.listed_in() as u8];
        let keys = changed.iter().filter_map(|key| key.strip_prefix(&prefix));
        let keys: BTreeSet<&[u8]> = keys.collect();
        // The range of a page that is gone now belongs to the one before it.
        let pages = keys.into_iter().filter_map(|key| self.page_at(level, key));
        let mut pages: Vec<RowPage> = pages.collect();
        pages.dedup();
        pages
    }

    pub(super) fn set_page(&mut self, level: Level, first: &[u8], blob: Option<Blob>) {
        self.set(level.listed_in().key(first), blob.map(Entry::Page));
    }

    pub(super) fn take_dirty(&mut self) -> DirtyRanges {
        std::mem::take(&mut self.dirty)
    }

    /// For a reader, who never writes or settles anything.
    pub fn forget_changes(&mut self) {
        self.dirty = DirtyRanges::default();
        self.unsettled.clear();
    }

    fn section(&self, section: Section) -> impl Iterator<Item = (&RawKey, &Entry)> {
        self.range(&section.key(&[])..&section.end())
    }

    pub(super) fn range<'a>(
        &'a self,
        keys: Range<&[u8]>,
    ) -> impl Iterator<Item = (&'a RawKey, &'a Entry)> + use<'a> {
        let keys = RawKey::from_slice(keys.start)..RawKey::from_slice(keys.end);
        self.entries.range::<_, RawKey>(keys)
    }

    /// Every change goes through here. False if it changed nothing.
    pub(super) fn set(&mut self, key: RawKey, new: Option<Entry>) -> bool {
        let old = self.entries.get(&key).copied();
        if old == new {
            return false;
        }
        match old {
            Some(Entry::Page(blob)) => {
                self.page_bytes -= u64::from(blob.len);
                self.pages_by_bundle.remove(&(blob.bundle, key.clone()));
                self.unsettled.insert(blob.bundle);
            }
            Some(Entry::Retired(retired)) => {
                self.retired_bytes = self.retired_bytes.saturating_sub(retired.size);
            }
            _ => {}
        }
        match new {
            Some(Entry::Page(blob)) => {
                self.page_bytes += u64::from(blob.len);
                self.pages_by_bundle.insert((blob.bundle, key.clone()));
                self.unsettled.insert(blob.bundle);
            }
            Some(Entry::Retired(retired)) => {
                self.retired_bytes = self.retired_bytes.saturating_add(retired.size);
            }
            _ => {}
        }
        self.dirty.add(&key);
        match new {
            Some(entry) => self.entries.insert(key, entry),
            None => self.entries.remove(&key),
        };
        true
    }
}

impl Rows for Manifest {
    fn get_raw(&self, key: &[u8]) -> Result<Option<Cow<'_, [u8]>>> {
        Ok(self.entries.get(key).map(|entry| encode(entry).into()))
    }

    fn scan_raw(&self, keys: Range<&[u8]>, visit: &mut Visit<'_>) -> Result<bool> {
        for (key, entry) in self.range(keys) {
            if !visit(key, &encode(entry))? {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
