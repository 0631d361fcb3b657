//! Publishes a local store's rows as a bucket's writer would, with no server behind it.

use std::ops::Range;
use std::sync::Arc;

use anyhow::Result;
use bytes::Bytes;
use dedupfs::meta::{ALL, Changes, DirtyRanges, ReadView, RowsExt};
use dedupfs::pack::{PackId, catalog};
use dedupfs::s3::bundle::{Bundler, Bundles};
use dedupfs::s3::manifest::{self, Manifest};
use dedupfs::s3::{Error, Stamp};
use dedupfs::store::Replication;
use parking_lot::Mutex;

/// Hears of a store's commits, and keeps the manifest of what it has published.
pub struct Publisher {
    dirty: Mutex<DirtyRanges>,
    published: Mutex<(Manifest, Bundler)>,
}

/// Its uploads count as writes of this process.
struct Discard;

impl Bundles for Discard {
    fn put_bundle(&self, _: u64, bytes: Bytes) -> Result<(), Error> {
        std::fs::write("/dev/null", bytes).expect("the null device takes all");
        Ok(())
    }

    fn read_bundle(&self, _: u64, _: Range<u64>) -> Result<Bytes, Error> {
        unreachable!("a writer reads no bundle")
    }
}

impl Replication for Publisher {
    fn committed(&self, changes: &Changes, _: &ReadView, _: &[PackId]) {
        let mut dirty = self.dirty.lock();
        changes.iter().for_each(|(key, _)| dirty.add(key));
    }
}

impl Publisher {
    pub fn new() -> Publisher {
        Publisher {
            dirty: Mutex::default(),
            published: Mutex::new((Manifest::default(), Bundler::new(Arc::new(Discard), 1))),
        }
    }

    /// The first call publishes all rows, and later ones those that have changed.
    pub fn publish(&self, rows: &ReadView) -> Result<()> {
        let (manifest, bundler) = &mut *self.published.lock();
        let last = manifest.packs().last();
        let new_packs = last.map_or(0, |(pack, _)| pack.next().0)..ALL.end;
        rows.scan(&catalog::entries(), new_packs, |pack, entry| {
            manifest.add_pack(
                PackId(pack),
                Stamp::new(entry.size, Some(&pack.to_string())),
            );
            Ok(true)
        })?;
        let dirty = std::mem::take(&mut *self.dirty.lock());
        manifest::write(manifest, rows, &dirty, bundler)?;
        for (bundle, size) in bundler.finish() {
            manifest.add_bundle(bundle, size);
        }
        manifest.settle(0);
        Ok(())
    }
}
