//! What a snapshot and its transfer read and write, on a small tree and a larger one.

use std::sync::Arc;

use dedupfs::base::memory::Memory;
use dedupfs::base::progress::NoProgress;
use dedupfs::disk::Disk;
use dedupfs::fs::{Fs, SetXattr};
use dedupfs::meta::{ALL, RowsExt};
use dedupfs::store::Options;
use dedupfs::store::descriptor::descriptors;
use dedupfs::store::job::Effort;
use dedupfs::volume::Volume;

use crate::faults::receiving::transfer;
use crate::faults::simulated::*;
use crate::support::counting::{CountingDisk, Counts};

fn empty_disk() -> SimulatedDisk {
    let disk = SimulatedDisk::default();
    disk.format(settings()).unwrap();
    disk
}

fn open(disk: Arc<dyn Disk>, memory: usize) -> Volume {
    let options = Options {
        pack_size: None,
        memory: Memory::new(memory),
        ..options()
    };
    Volume::open(disk, options, 0).unwrap()
}

/// Adds files whose extended attributes fill a leaf each. Longer names make more branches.
fn add_leaves(fs: &Fs, leaves: usize, name_len: usize) {
    for number in 0..leaves / 100 {
        let ino = create(fs, &format!("file{number}"), libc::S_IFREG).unwrap();
        for attribute in 0..100 {
            let name = format!("user.{attribute:n<name_len$}");
            let value = Some(&[7; 12_300][..]);
            fs.namespace()
                .set_xattr(ino, name.as_bytes(), value, SetXattr::default())
                .unwrap();
        }
    }
}

/// With cold caches: the first snapshot after a crash, sending it, and receiving it.
fn cost_of_one_new_file(leaves: usize) -> [Counts; 3] {
    const MEMORY: usize = 64 << 20;
    let ours = empty_disk();
    let theirs = empty_disk();
    let source = open(ours.shared(), MEMORY);
    let destination = open(theirs.shared(), MEMORY);
    add_leaves(&source, leaves, 40);
    source.snapshots().create(b"one", &NoProgress).unwrap();
    transfer(&source, &destination).unwrap();
    destination.close().unwrap();
    drop(destination);
    source.checkpoint().unwrap();
    put(&source, "new", b"text");
    source.commit().unwrap();

    let ours = CountingDisk::over(SimulatedDisk::holding(ours.image()).shared());
    let theirs = CountingDisk::over(theirs.shared());
    let source = open(ours.shared(), MEMORY);
    let taking = ours.count(|| {
        source.snapshots().create(b"two", &NoProgress).unwrap();
    });
    source.close().unwrap();
    drop(source);

    let source = open(ours.shared(), MEMORY);
    let destination = open(theirs.shared(), MEMORY);
    let mut sending = Counts::default();
    let receiving = theirs.count(|| {
        sending = ours.count(|| drop(transfer(&source, &destination).unwrap()));
    });
    assert!(
        tree_of(&destination)
            .unwrap()
            .contains_key(".snapshots/two/new")
    );
    [taking, sending, receiving]
}

#[test]
fn one_new_file_costs_about_the_same_in_a_tree_of_ten_times_the_size() {
    let [small, large] = [300, 3000].map(cost_of_one_new_file);
    for (on_small, on_large) in small.into_iter().zip(large) {
        assert!(
            on_large.read <= on_small.read * 3 / 2,
            "{small:?} {large:?}"
        );
        assert!(
            on_large.written <= on_small.written * 3 / 2,
            "{small:?} {large:?}"
        );
    }
}

#[test]
fn lists_of_leaves_that_do_not_fit_in_memory_wait_in_the_store() {
    let source = open(empty_disk().shared(), 64 << 20);
    add_leaves(&source, 600, 250);
    source.snapshots().create(b"s", &NoProgress).unwrap();
    let [(ample, ample_rest), (tight, tight_rest)] = [64 << 20, 8 << 20].map(|memory| {
        let destination = open(empty_disk().shared(), memory);
        transfer(&source, &destination).unwrap();
        let on_arrival = descriptor_count(&destination);
        ensure_clean(&destination).unwrap();
        destination.collect(Effort::Thorough, &NoProgress).unwrap();
        (on_arrival, descriptor_count(&destination))
    });
    assert!(tight > ample + 10, "{tight} {ample}");
    assert_eq!(tight_rest, ample_rest);
}

fn descriptor_count(fs: &Fs) -> usize {
    let rows = fs.store().rows();
    rows.first_numbers(&descriptors(), ALL, usize::MAX)
        .unwrap()
        .len()
}
