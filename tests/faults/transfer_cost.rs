//! What a snapshot and its transfer read and write, on a small tree and a larger one.

use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::thread;

use dedupfs::base::memory::Memory;
use dedupfs::base::progress::NoProgress;
use dedupfs::disk::Disk;
use dedupfs::fs::snapshot::{self, NewSnapshot, Snapshot};
use dedupfs::fs::{Fs, SetXattr};
use dedupfs::meta::{ALL, RowsExt};
use dedupfs::store::Options;
use dedupfs::store::descriptor::descriptors;
use dedupfs::store::job::Effort;
use dedupfs::transfer::message::{Choice, MOST_OFFERS, Message, Role};
use dedupfs::transfer::relay::{End, Relay};
use dedupfs::volume::Volume;

use crate::faults::receiving::{transfer, transfer_chosen};
use crate::faults::simulated::*;
use crate::support::counting::{CountingDisk, Counts};
use crate::support::prose;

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

/// Takes one snapshot, and gives it so many more names.
fn add_snapshots(fs: &Fs, count: usize, name: impl Fn(usize) -> String) {
    let first = fs
        .snapshots()
        .create(name(0).as_bytes(), &NoProgress)
        .unwrap();
    for number in 1..count {
        let name = name(number).into();
        let next = Snapshot {
            name,
            ..first.clone()
        };
        fs.snapshots().adopt(&next, &NoProgress).unwrap();
    }
}

fn only(series: &str) -> Choice {
    Choice {
        series: vec![series.into()],
        ..Choice::default()
    }
}

#[test]
fn copying_a_series_reads_a_sliver_of_what_listing_the_others_would() {
    let disks = [(); 2].map(|()| empty_disk());
    for (disk, own) in disks.iter().zip([20, 0]) {
        let store = open(disk.shared(), 64 << 20);
        let name = |number| match number < own {
            true => format!("own@{number}"),
            false => format!("{}@{number:0200}", number % 100),
        };
        add_snapshots(&store, own + 3000, name);
        store.close().unwrap();
    }
    let [ours, theirs] = disks.map(|disk| CountingDisk::over(disk.shared()));
    let [source, destination] = [&ours, &theirs].map(|disk| open(disk.shared(), 64 << 20));
    let mut sending = Counts::default();
    let receiving = theirs.count(|| {
        sending = ours.count(|| drop(transfer_chosen(&source, &destination, only("own")).unwrap()));
    });
    let arrived = snapshot::of_series(&destination.store().rows(), Some(b"own"));
    assert_eq!(arrived.unwrap().len(), 20);
    for (disk, store, copying) in [(ours, source, sending), (theirs, destination, receiving)] {
        let listing = disk.count(|| drop(snapshot::all(&store.store().rows()).unwrap()));
        assert!(copying.read < listing.read / 10, "{copying:?} {listing:?}");
    }
}

#[test]
fn pages_are_shared_with_the_own_series_though_others_are_nearer_in_time() {
    let [source, destination] = [(); 2].map(|()| open(empty_disk().shared(), 64 << 20));
    add_leaves(&source, 100, 40);
    let own = source.snapshots().create(b"own@1", &NoProgress).unwrap();
    remove(&source, "file0");
    add_snapshots(&source, 5, |number| format!("other@{number}"));
    transfer(&source, &destination).unwrap();

    let next = Snapshot {
        name: b"own@2".into(),
        time: dedupfs::fs::Time::now(),
        ..own
    };
    source.snapshots().adopt(&next, &NoProgress).unwrap();
    let told = transfer_chosen(&source, &destination, only("own")).unwrap();
    assert!(told.iter().any(|it| matches!(it, Message::Begin(_))));
    assert!(!told.iter().any(|it| matches!(it, Message::Leaf { .. })));
}

#[test]
fn more_snapshots_than_one_catalogue_holds_are_all_copied() {
    const COUNT: usize = MOST_OFFERS + 3;
    let [source, destination] = [(); 2].map(|()| open(empty_disk().shared(), 64 << 20));
    add_snapshots(&source, COUNT, |number| format!("s@{number}"));
    let relay = || {
        thread::scope(|scope| {
            let [from, to] = [&source, &destination].map(|fs| {
                let (ours, theirs) = UnixStream::pair().unwrap();
                scope.spawn(move || dedupfs::transfer::serve(fs, &theirs, &theirs).unwrap());
                ours
            });
            let mut from = End::open(&from, "".as_ref(), Role::Send(Choice::default()));
            let to = End::open(&to, "".as_ref(), crate::faults::receiving::receiving());
            let relay = Relay {
                limit: Default::default(),
                progress: &NoProgress,
                streamed: &0.into(),
            };
            let catalogue = from.catalogue().unwrap();
            let fates = relay.run(from, to, catalogue).ok().unwrap().fates;
            (fates.copied.len(), fates.present.len())
        })
    };
    assert_eq!([relay(), relay()], [(COUNT, 0), (0, COUNT)]);
    let arrived = snapshot::all(&destination.store().rows()).unwrap();
    assert_eq!(arrived.len(), COUNT);
}

#[test]
fn chunks_that_are_compressed_together_travel_and_stay_so() {
    let (source, destination) = (empty_disk(), empty_disk());
    let [source, destination] = [source, destination].map(|disk| open(disk.shared(), 64 << 20));
    put(&source, "text", &prose(1, 1_000_000));
    source.snapshots().create(b"s", &NoProgress).unwrap();
    let told = transfer(&source, &destination).unwrap();
    let sent: usize = told.iter().map(|it| dedupfs::meta::encode(it).len()).sum();
    let [there, here] = [&source, &destination].map(|volume| {
        let rows = volume.store().rows();
        let chunks = rows.first(&descriptors(), ALL, usize::MAX).unwrap();
        let data = chunks.iter().filter(|(_, it)| it.kind.is_data());
        data.map(|(_, it)| it.stored() as usize).sum::<usize>()
    });
    assert!(here.max(sent) < there * 51 / 50, "{there}, {sent}, {here}");
    ensure_clean(&destination).unwrap();
}

#[test]
fn a_snapshot_of_one_directory_leaves_the_next_whole_one_cheap() {
    let disk = CountingDisk::over(empty_disk().shared());
    let volume = open(disk.shared(), 64 << 20);
    add_leaves(&volume, 1000, 40);
    for number in 0..20 {
        put(&volume, &format!("small{number}"), b"text");
    }
    create(&volume, "directory", libc::S_IFDIR).unwrap();
    volume.snapshots().create(b"whole", &NoProgress).unwrap();
    let part = NewSnapshot {
        path: Some(b"directory".into()),
        ..NewSnapshot::named(b"part")
    };
    volume.close().unwrap();
    drop(volume);
    for new in [part, NewSnapshot::named(b"again")] {
        let volume = open(disk.shared(), 64 << 20);
        let cost = disk.count(|| drop(volume.snapshots().create_as(&new, &NoProgress).unwrap()));
        assert!(cost.calls < 300, "{cost:?}");
        volume.close().unwrap();
    }
}
