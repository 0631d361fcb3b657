//! Backward referencing on the GPU finds what the hashmap finds.

use std::cell::RefCell;
use std::collections::HashMap;
use std::ops::Range;

use dedupfs::base::ChunkId;
use dedupfs::base::fingerprint::{Fingerprint, Hash};
use dedupfs::chunk::Device;
use dedupfs::gpu::Gpu;
use dedupfs::gpu::tags::{MAX_BATCH, MAX_POSITIONS, Scanner, Tags};
use dedupfs::index::{Index, IndexKind};

use crate::gpu::standin::Driver;

pub fn fingerprint(number: u64) -> Fingerprint {
    Hash::Blake3.of(&number.to_le_bytes())
}

/// An index of each kind, with the same entries.
pub struct Both {
    pub backref: Index,
    hashmap: Index,
    inserted: RefCell<HashMap<ChunkId, Fingerprint>>,
}

impl Both {
    pub fn new(device: Device) -> Both {
        let index = |kind| Index::new(kind, device);
        Both {
            backref: index(IndexKind::Backref),
            hashmap: index(IndexKind::Hashmap),
            inserted: RefCell::default(),
        }
    }

    /// Gives each id the fingerprint of its own number.
    pub fn fill(&self, ids: Range<u64>) {
        ids.for_each(|id| self.insert(id, id));
    }

    fn insert(&self, number: u64, id: u64) {
        self.inserted
            .borrow_mut()
            .insert(ChunkId(id), fingerprint(number));
        for index in [&self.backref, &self.hashmap] {
            index.insert(&fingerprint(number), ChunkId(id)).unwrap();
        }
    }

    fn remove(&self, id: u64) {
        for index in [&self.backref, &self.hashmap] {
            index.remove(&fingerprint(id), ChunkId(id));
        }
    }

    /// Returns the number of matches.
    pub fn compare(&self, numbers: impl IntoIterator<Item = u64>, since: u64) -> usize {
        let batch: Vec<_> = numbers.into_iter().map(fingerprint).collect();
        let mut found = self.backref.candidates(&batch, ChunkId(since));
        // Backref's tag is the first four bytes. Like a store, check the rest of each candidate.
        found.retain(|&(at, id)| {
            let whole = self.inserted.borrow()[&id];
            assert_eq!(whole.0[..4], batch[at].0[..4]);
            whole == batch[at]
        });
        assert_eq!(found, self.hashmap.candidates(&batch, ChunkId(since)));
        assert_eq!(
            self.backref.first_equal(&batch),
            self.hashmap.first_equal(&batch)
        );
        found.len()
    }

    fn assert_still_on_gpu(&self) {
        assert_eq!(self.backref.device(), Device::Gpu);
    }
}

#[test]
fn both_kinds_agree_as_the_index_grows_and_shrinks() {
    let _driver = Driver::load();
    let both = Both::new(Device::Gpu);
    let mut random = fastrand::Rng::with_seed(1);
    let mut end = 1;
    let mut matches = 0;
    // The largest steps outgrow the GPU's copy, and the removals make the list close its gaps.
    for added in [0, 300, 1, 5000, 80_000, 0, 0, 70_000, 7] {
        both.fill(end..end + added);
        end += added;
        for count in [0, 1, 32, 300] {
            let since = if random.bool() { 0 } else { random.u64(..end) };
            let numbers = (0..count).map(|_| random.u64(..2 * end));
            matches += both.compare(numbers.chain([1, end - 1, 1]), since);
        }
        let removed: Vec<u64> = (0..end / 12).map(|_| random.u64(..end)).collect();
        removed.iter().for_each(|&id| both.remove(id));
        assert_eq!(both.compare(removed.into_iter().take(100), 0), 0);
    }
    assert!(matches > 500);
    both.assert_still_on_gpu();
}

/// The search tree grows at each power of two, and a block takes 128 tags.
#[test]
fn the_kernels_take_batches_of_any_size() {
    let _driver = Driver::load();
    let mut scanner = Scanner::new(&Gpu::shared().unwrap()).unwrap();
    let mut all: Vec<u32> = (1..999u32)
        .map(|number| number.wrapping_mul(0x9E37_79B1))
        .collect();
    all.splice(0..0, [u32::MAX, 0]);
    for count in (1..=9).chain([31, 32, 33, 127, 128, 129, 257]) {
        let mut wanted = all[..count].to_vec();
        wanted.sort_unstable();
        let tags = Tags {
            all: &all,
            generation: 0,
        };
        let mut found = scanner.positions(tags, 0, &wanted).unwrap().unwrap();
        found.sort_unstable();
        assert_eq!(found, Vec::from_iter(0..count));

        let first: Vec<usize> = (0..count).map(|at| at % (count * 2 / 3 + 1)).collect();
        let batch: Vec<u32> = first.iter().map(|&at| all[at]).collect();
        assert_eq!(scanner.first_equal(&batch), Ok(Some(first)));
    }
}

#[test]
fn a_batch_may_be_larger_than_one_launch_takes() {
    let _driver = Driver::load();
    let both = Both::new(Device::Gpu);
    both.fill(1..10_000);
    for count in [MAX_BATCH - 1, MAX_BATCH, MAX_BATCH + 1, 2 * MAX_BATCH + 1] {
        assert_eq!(both.compare(1..=count as u64, 0), count);
    }
    both.assert_still_on_gpu();
}

#[test]
fn a_fingerprint_may_match_more_often_than_one_launch_reports() {
    let _driver = Driver::load();
    let both = Both::new(Device::Gpu);
    for id in 1..=MAX_POSITIONS + 1 {
        both.insert(7, id as u64);
        if id >= MAX_POSITIONS {
            assert_eq!(both.compare([7], 0), id);
        }
    }
    both.assert_still_on_gpu();
}

#[test]
fn within_a_batch_only_whole_fingerprints_count_as_equal() {
    let _driver = Driver::load();
    let both = Both::new(Device::Gpu);
    let mut batch: Vec<_> = (0..1000).map(|at| fingerprint(at % 300)).collect();
    let mut expected: Vec<_> = (0..1000).map(|at| at % 300).collect();
    assert_eq!(both.backref.first_equal(&batch), expected);
    batch[999].0[31] ^= 1;
    expected[999] = 999;
    assert_eq!(both.backref.first_equal(&batch), expected);
    both.assert_still_on_gpu();
}
