//! Fetches those pages of a state's manifest that differ from the manifest at hand.

use std::collections::BTreeMap;
use std::ops::Range;

use super::entries::{Entry, Manifest};
use super::migrate;
use super::page::{Level, RowPage, Section, decode_rows};
use crate::base::Result;
use crate::meta::{RawKey, decode};
use crate::pack::PackId;
use crate::s3::bundle::{self, Blob, Bundles};
use crate::s3::root::State;
use crate::s3::stamp::Stamp;

/// A state's manifest, and how it differs from an earlier one.
pub struct Update {
    pub manifest: Manifest,
    /// The keys of the entries that were added, changed or removed.
    changed: Vec<RawKey>,
}

/// `old` must be as it was read, or empty.
pub fn update(bundles: &dyn Bundles, old: &Manifest, state: &State) -> Result<Update> {
    let mut update = Update {
        manifest: old.clone(),
        changed: Vec::new(),
    };
    match state.top {
        Some(top) => update.follow_pages(bundles, top)?,
        None => {
            let new = migrate::read(bundles, &state.pieces)?;
            let all = &[0][..]..&[u8::MAX][..];
            let entries = new.range(all.clone());
            let entries = entries.map(|(key, entry)| (key.clone(), *entry));
            update.replace(all, entries.collect());
        }
    }
    update.manifest.take_dirty();
    Ok(update)
}

impl Update {
    /// The pages of the store's rows that are new, or cover other keys.
    pub fn changed_pages(&self) -> Vec<RowPage> {
        self.manifest.changed_pages(Level::Rows, &self.changed)
    }

    pub fn added_packs(&self) -> impl Iterator<Item = (PackId, Stamp)> {
        let keys = self.changed.iter();
        keys.filter_map(|key| self.manifest.pack_at(key))
    }

    pub fn removed_packs(&self, old: &Manifest) -> Vec<PackId> {
        let before = self.changed.iter().filter_map(|key| old.pack_at(key));
        before
            .map(|(pack, _)| pack)
            .filter(|&pack| !self.manifest.has_pack(pack))
            .collect()
    }

    fn follow_pages(&mut self, bundles: &dyn Bundles, top: Blob) -> Result<()> {
        let key = Section::Top.key(&[Level::Top.tables().start]);
        self.set(key, Some(Entry::Page(top)));
        for level in [Level::Top, Level::Branches, Level::Leaves] {
            let pages = self.manifest.changed_pages(level, &self.changed);
            let blobs: Vec<Blob> = pages.iter().map(|page| page.blob).collect();
            bundle::fetch(bundles, &blobs, |at, bytes| {
                let keys = pages[at].keys();
                let mut entries = BTreeMap::new();
                for (key, value) in decode_rows(bytes, keys.clone())? {
                    entries.insert(key.into(), decode(value)?);
                }
                self.replace(keys, entries);
                Ok(())
            })?;
        }
        Ok(())
    }

    fn replace(&mut self, keys: Range<&[u8]>, entries: BTreeMap<RawKey, Entry>) {
        let old = self.manifest.range(keys).map(|(key, _)| key.clone());
        let gone: Vec<RawKey> = old.filter(|key| !entries.contains_key(key)).collect();
        for key in gone {
            self.set(key, None);
        }
        for (key, entry) in entries {
            self.set(key, Some(entry));
        }
    }

    fn set(&mut self, key: RawKey, entry: Option<Entry>) {
        if self.manifest.set(key.clone(), entry) {
            self.changed.push(key);
        }
    }
}
