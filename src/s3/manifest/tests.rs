//! The manifest's pages, written to bundles in memory and read back.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use bytes::Bytes;
use parking_lot::Mutex;

use super::entries::Manifest;
use super::page::{Level, decode_rows};
use super::read::update;
use super::write::write;
use crate::base::Result;
use crate::meta::{DirtyRanges, Rows, Visit};
use crate::pack::PackId;
use crate::s3::address::Object;
use crate::s3::bundle::{self, Bundler, Bundles};
use crate::s3::error;
use crate::s3::root::State;
use crate::s3::stamp::Stamp;

#[derive(Default)]
struct InMemory {
    bundles: Mutex<BTreeMap<u64, Bytes>>,
    written: AtomicU64,
    read: AtomicU64,
}

impl Bundles for InMemory {
    fn put_bundle(&self, bundle: u64, bytes: Bytes) -> error::Result<()> {
        self.written.fetch_add(bytes.len() as u64, SeqCst);
        assert!(self.bundles.lock().insert(bundle, bytes).is_none());
        Ok(())
    }

    fn read_bundle(&self, bundle: u64, range: Range<u64>) -> error::Result<Bytes> {
        self.read.fetch_add(range.end - range.start, SeqCst);
        Ok(self.bundles.lock()[&bundle].slice(range.start as usize..range.end as usize))
    }
}

#[derive(Default)]
struct CountedRows {
    rows: BTreeMap<Vec<u8>, Vec<u8>>,
    scanned: AtomicU64,
}

impl Rows for CountedRows {
    fn get_raw(&self, key: &[u8]) -> Result<Option<std::borrow::Cow<'_, [u8]>>> {
        Ok(self.rows.get(key).map(Into::into))
    }

    fn scan_raw(&self, keys: Range<&[u8]>, visit: &mut Visit<'_>) -> Result<bool> {
        for (key, value) in self.rows.range(keys.start.to_vec()..keys.end.to_vec()) {
            self.scanned.fetch_add(1, SeqCst);
            visit(key, value)?;
        }
        Ok(true)
    }
}

/// A writer that deletes what it retires at once.
struct Model {
    bucket: Arc<InMemory>,
    bundler: Bundler,
    manifest: Manifest,
    rows: CountedRows,
    dirty: DirtyRanges,
}

impl Model {
    fn new() -> Model {
        let bucket = Arc::new(InMemory::default());
        Model {
            bundler: Bundler::new(bucket.clone(), 1),
            bucket,
            manifest: Manifest::default(),
            rows: CountedRows::default(),
            dirty: DirtyRanges::default(),
        }
    }

    fn set(&mut self, table: u8, number: u32, value: Option<Vec<u8>>) {
        let key = [&[table][..], &number.to_be_bytes()].concat();
        self.dirty.add(&key);
        match value {
            Some(value) => self.rows.rows.insert(key, value),
            None => self.rows.rows.remove(&key),
        };
    }

    fn publish(&mut self) -> State {
        let dirty = std::mem::take(&mut self.dirty);
        let top = write(&mut self.manifest, &self.rows, &dirty, &mut self.bundler).unwrap();
        for (bundle, size) in self.bundler.finish() {
            self.manifest.add_bundle(bundle, size);
        }
        self.settle();
        State {
            number: 0,
            time: 0,
            next_pack: PackId(0),
            pieces: Vec::new(),
            top: Some(top),
            commit: 0,
        }
    }

    fn settle(&mut self) {
        self.manifest.settle(0);
        for retired in self.manifest.deletable().collect::<Vec<_>>() {
            if let Object::Bundle(bundle) = retired.object {
                self.bucket.bundles.lock().remove(&bundle);
            }
            self.manifest.forget(&retired);
        }
    }
}

fn noise(rng: &mut fastrand::Rng, len: usize) -> Vec<u8> {
    (0..len).map(|_| rng.u8(..)).collect()
}

#[test]
fn a_reader_that_fetches_only_what_has_changed_has_all_that_the_writer_has() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut writer = Model::new();
    let mut manifest = Manifest::default();
    let mut rows = BTreeMap::new();
    let mut packs = BTreeSet::new();
    let mut most_branches = 0;
    for round in 0..120 {
        // Runs of rows and of packs come and go, so that pages of each level split and join.
        let adds = rng.u8(..5) < 3;
        let table = rng.u8(..5);
        let first = rng.u32(..600);
        for number in first..first + rng.u32(..300) {
            let len = rng.usize(..1500);
            writer.set(table, number, adds.then(|| noise(&mut rng, len)));
        }
        let first = rng.u64(..70_000);
        for pack in (first..first + rng.u64(..14_000)).map(PackId) {
            if adds {
                writer.manifest.add_pack(pack, Stamp::untagged(1));
            } else if writer.manifest.has_pack(pack) {
                writer.manifest.retire_pack(pack, 1);
            }
        }
        let state = writer.publish();
        most_branches = most_branches.max(writer.manifest.pages(Level::Branches).count());
        let bucket = writer.bucket.clone();
        if round % 7 == 0 {
            // Another writer goes on from what the bucket has.
            writer.manifest = update(&*bucket, &Manifest::default(), &state)
                .unwrap()
                .manifest;
            writer.settle();
        }
        if rng.bool() {
            continue;
        }

        let update = update(&*bucket, &manifest, &state).unwrap();
        packs.extend(update.added_packs().map(|(pack, _)| pack));
        for pack in update.removed_packs(&manifest) {
            packs.remove(&pack);
        }
        for page in update.changed_pages() {
            rows.retain(|key: &Vec<u8>, _| !page.keys().contains(&&key[..]));
            bundle::fetch(&*bucket, &[page.blob], |_, bytes| {
                for (key, value) in decode_rows(bytes, page.keys())? {
                    rows.insert(key.to_vec(), value.to_vec());
                }
                Ok(())
            })
            .unwrap();
        }
        manifest = update.manifest;
        assert!(rows == writer.rows.rows, "round {round}");
        assert!(
            packs
                .iter()
                .copied()
                .eq(writer.manifest.packs().map(|(pack, _)| pack))
        );
    }
    assert!(most_branches > 1);

    // Sparse bundles are emptied by the next states, and no bundle is forgotten.
    for _ in 0..4 {
        writer.publish();
    }
    let bundles = writer.bucket.bundles.lock();
    let stored: usize = bundles.values().map(Bytes::len).sum();
    assert!(stored as u64 <= 3 * writer.manifest.page_bytes());
}

/// The rows read, the bytes written, and the bytes that a reader fetches, for twenty small changes.
fn cost_of_small_changes(packs: u32) -> [u64; 3] {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut writer = Model::new();
    for number in 0..packs {
        writer.manifest.add_pack(
            PackId(number.into()),
            Stamp::new(rng.u64(..8 << 20), Some(&number.to_string())),
        );
        writer.set(2, number, Some(noise(&mut rng, 50)));
    }
    let state = writer.publish();
    let bucket = writer.bucket.clone();
    let mut manifest = update(&*bucket, &Manifest::default(), &state)
        .unwrap()
        .manifest;
    for counter in [&writer.rows.scanned, &bucket.written, &bucket.read] {
        counter.store(0, SeqCst);
    }
    for _ in 0..20 {
        let number = rng.u32(..packs);
        writer.manifest.retire_pack(PackId(number.into()), 1);
        writer.set(2, number, None);
        let state = writer.publish();
        manifest = update(&*bucket, &manifest, &state).unwrap().manifest;
    }
    [&writer.rows.scanned, &bucket.written, &bucket.read].map(|counter| counter.load(SeqCst))
}

#[test]
fn a_small_change_costs_the_same_in_a_store_of_ten_times_the_size() {
    let [small, large] = [25_000, 250_000].map(cost_of_small_changes);
    for (of_small, of_large) in small.into_iter().zip(large) {
        assert!(2 * of_large < 3 * of_small, "{small:?} {large:?}");
    }
}
