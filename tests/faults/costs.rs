//! Routine work costs what has changed, whatever the store holds. These tests count, and
//! `tools/bench/scale/` does the same on large stores.

use std::path::Path;

use dedupfs::base::memory::Memory;
use dedupfs::base::progress::NoProgress;
use dedupfs::chunk::Algorithm;
use dedupfs::fs::Ino;
use dedupfs::jobs::{Effort, Kind};
use dedupfs::store::{Options, Settings};
use dedupfs::volume::Volume;

use crate::faults::simulated::*;
use crate::support::counting::{CountingDisk, Counts};
use crate::support::{edited, noise};

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

/// A store on a disk that counts.
pub struct Counted {
    pub simulated: SimulatedDisk,
    pub disk: CountingDisk,
    pub options: Options,
}

impl Counted {
    pub fn new(settings: Settings) -> Counted {
        let simulated = SimulatedDisk::default();
        simulated.format(settings).unwrap();
        let options = Options {
            pack_size: None,
            index_batch: 256,
            ..options()
        };
        Counted {
            disk: CountingDisk::over(simulated.shared()),
            simulated,
            options,
        }
    }

    /// Each file has 256 chunks of 1 KiB.
    pub fn with_files(count: u64) -> Counted {
        let store = Counted::new(Settings {
            chunker: Algorithm::Fixed,
            chunk_size: KIB as _,
            ..settings()
        });
        let volume = store.mount();
        for number in 0..count {
            put(&volume, &number.to_string(), &noise(number, 256 * KIB));
        }
        volume.close().unwrap();
        store
    }

    pub fn mount(&self) -> Volume {
        Volume::open(self.disk.shared(), self.options.clone(), 0).unwrap()
    }

    fn crash(&mut self, volume: Volume) {
        let image = self.simulated.image();
        drop(volume);
        self.simulated = SimulatedDisk::holding(image);
        self.disk = CountingDisk::over(self.simulated.shared());
    }
}

fn write_synced(volume: &Volume, name: &str, bytes: &[u8]) {
    volume.files.fsync(put(volume, name, bytes)).unwrap();
}

fn run_jobs(volume: &Volume) {
    volume
        .scheduler
        .run(Kind::COLLECTING, Effort::Routine, &NoProgress)
        .unwrap();
    volume.checkpoint().unwrap();
}

#[test]
fn routine_work_costs_the_same_in_a_store_ten_times_as_large() {
    let [small, large] = [20, 200].map(|files| {
        let mut store = Counted::with_files(files);
        let volume = store.mount();
        volume.snapshots.create(b"first", &NoProgress).unwrap();
        volume.checkpoint().unwrap();
        write_synced(&volume, "last", &noise(1000, 64 * KIB));
        store.crash(volume);

        let count = |work: &dyn Fn(&Volume)| {
            let mut volume = None;
            let counts = store.disk.count(|| work(volume.insert(store.mount())));
            volume.unwrap().close().unwrap();
            counts
        };
        let first_write = count(&|volume| write_synced(volume, "new", &noise(1001, 4 * KIB)));
        let stats = count(&|volume| assert_eq!(volume.stats().unwrap().files, files + 2));
        let snapshot =
            count(&|volume| drop(volume.snapshots.create(b"second", &NoProgress).unwrap()));
        let upkeep = count(&run_jobs);
        [
            ("the first write", first_write),
            ("stats", stats),
            ("a snapshot", snapshot),
            ("upkeep", upkeep),
        ]
    });
    println!("{small:#?}\n{large:#?}");
    for ((what, small), (_, large)) in small.into_iter().zip(large) {
        let bytes = |counts: Counts| counts.read + counts.written;
        assert!(
            bytes(large) < bytes(small) * 3 / 2,
            "{what}: {small:?} became {large:?}"
        );
    }
}

#[test]
fn an_idle_store_leaves_its_disk_alone() {
    let store = Counted::with_files(20);
    let volume = store.mount();
    write_synced(&volume, "new", &noise(1000, MIB));
    volume.namespace.unlink(Ino::ROOT, b"3").unwrap();
    let idle = || {
        volume.commit().unwrap();
        run_jobs(&volume);
    };
    (0..3).for_each(|_| idle());
    assert_eq!(store.disk.count(idle), Counts::default());
}

#[test]
fn a_synced_line_costs_the_same_however_long_the_log_is() {
    let store = Counted::new(Settings::default());
    let volume = store.mount();
    let log = create(&volume, "log", libc::S_IFREG).unwrap();
    let mut text = Vec::new();
    for _ in 0..5 {
        let counts = store.disk.count(|| {
            for _ in 0..1000 {
                let line = format!(
                    "{:016x} something has happened\n",
                    fastrand::Rng::with_seed(text.len() as u64).u64(..)
                );
                volume.files.open(log).unwrap();
                volume
                    .files
                    .write(log, text.len() as u64, line.as_bytes(), 0)
                    .unwrap();
                volume.files.fsync(log).unwrap();
                volume.files.release(log);
                text.extend(line.bytes());
            }
        });
        println!("{counts:?}");
        assert!(
            counts.written < 1000 * 4096 && counts.read < 1000 * 4096,
            "{counts:?}"
        );
    }
    assert!(read(&volume, log).unwrap() == text);
    volume.close().unwrap();
    ensure_clean(&volume).unwrap();
}

#[test]
fn a_second_copy_is_checked_in_long_reads() {
    let store = Counted::new(Settings::default());
    let copy = |name: &str| {
        let volume = store.mount();
        let ino = create(&volume, name, libc::S_IFREG).unwrap();
        volume.files.open(ino).unwrap();
        let counts = store.disk.count(|| {
            for part in 0..256 {
                volume
                    .files
                    .write(ino, part * MIB as u64, &noise(part, MIB), 0)
                    .unwrap();
            }
            volume.files.fsync(ino).unwrap();
        });
        volume.close().unwrap();
        counts
    };
    copy("first");
    let second = copy("second");
    println!("{second:?}");
    // Of 4,096 chunks. Most of these seeks are those of starting up.
    assert!(
        second.written < MIB as u64 && second.seeks < 200,
        "{second:?}"
    );
}

#[test]
fn bases_that_memory_has_forgotten_are_found_on_disk() {
    let added_with = |memory| {
        let mut store = Counted::new(settings());
        store.options.memory = Memory::new(memory);
        let volume = store.mount();
        let versions = [1, 2].map(|version| {
            let before = volume.stats().unwrap();
            for part in 0..48 {
                let bytes = edited(&noise(part, MIB), version, 1500);
                put(&volume, &format!("{version}-{part}"), &bytes);
                volume.commit().unwrap();
                volume
                    .scheduler
                    .run(&[Kind::Index], Effort::Routine, &NoProgress)
                    .unwrap();
            }
            volume.stats().unwrap().stored_bytes - before.stored_bytes
        });
        versions[1]
    };
    // With the least, the sketches of about 2 MiB fit in memory.
    let [least, plenty] = [25 << 20, 1 << 30].map(added_with);
    assert!(
        plenty < 12 << 20 && least < plenty * 13 / 10,
        "{least} for {plenty}"
    );
}

#[test]
fn an_fsync_stores_no_other_files_buffers() {
    let store = Counted::new(Settings::default());
    let volume = store.mount();
    let other = create(&volume, "other", libc::S_IFREG).unwrap();
    volume.files.open(other).unwrap();
    volume
        .files
        .write(other, 0, &noise(1, 500 * KIB), 0)
        .unwrap();
    let own = store.disk.count(|| write_synced(&volume, "own", b"a line"));
    assert!(own.written < 16 << 10, "{own:?}");
    let all = store.disk.count(|| volume.files.fsync(Ino::ROOT).unwrap());
    assert!(all.written > 500 << 10, "{all:?}");
    assert!(volume.tree.resolve(Path::new("own")).is_ok());
}
