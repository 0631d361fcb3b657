//! Routine work costs what has changed, whatever the store holds. These tests count, and
//! `tools/bench/scale/` does the same on large stores.

use std::path::Path;
use std::time::Duration;

use dedupfs::base::memory::Memory;
use dedupfs::base::progress::NoProgress;
use dedupfs::check;
use dedupfs::chunk::Algorithm;
use dedupfs::fs::inode::orphans;
use dedupfs::fs::{Ino, Inode};
use dedupfs::meta::{self, ALL, RowsExt};
use dedupfs::store::descriptor::descriptors;
use dedupfs::store::job::{Effort, Kind, Lane};
use dedupfs::store::{Backend, Class, Options, Settings};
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
    volume.files().fsync(put(volume, name, bytes)).unwrap();
}

fn run_jobs(volume: &Volume) {
    volume
        .store()
        .run(Kind::COLLECTING, Effort::Routine, &NoProgress)
        .unwrap();
    volume.checkpoint().unwrap();
}

#[test]
fn routine_work_costs_the_same_in_a_store_ten_times_as_large() {
    let [small, large] = [20, 200].map(|files| {
        let mut store = Counted::with_files(files);
        let volume = store.mount();
        volume.snapshots().create(b"first", &NoProgress).unwrap();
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
            count(&|volume| drop(volume.snapshots().create(b"second", &NoProgress).unwrap()));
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
    remove(&volume, "3");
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
                volume.files().open(log).unwrap();
                volume
                    .files()
                    .write(log, text.len() as u64, line.as_bytes(), 0)
                    .unwrap();
                volume.files().fsync(log).unwrap();
                volume.files().release(log);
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
        volume.files().open(ino).unwrap();
        let counts = store.disk.count(|| {
            for part in 0..256 {
                volume
                    .files()
                    .write(ino, part * MIB as u64, &noise(part, MIB), 0)
                    .unwrap();
            }
            volume.files().fsync(ino).unwrap();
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
                    .store()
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
fn a_version_that_the_optimizer_stored_in_full_is_found_on_disk() {
    let store = Counted::new(settings());
    let volume = store.mount();
    let mut bytes = noise(1, 4 * MIB);
    for version in 0..5 {
        bytes = edited(&bytes, version, 1000);
        put(&volume, &version.to_string(), &bytes);
        volume.commit().unwrap();
    }
    // With this after them, the versions' chunks are not among the recent ones.
    put(&volume, "other", &noise(2, 4 * MIB));
    (0..4).for_each(|version| remove(&volume, &version.to_string()));
    volume.close().unwrap();
    drop(volume);
    let volume = store.mount();
    volume.optimize(Some(3), None, &NoProgress).unwrap();
    assert!(volume.stats().unwrap().base_only_bytes < MIB as u64);
    volume.close().unwrap();
    drop(volume);

    let volume = store.mount();
    let before = volume.stats().unwrap().stored_bytes;
    put(&volume, "next", &edited(&bytes, 9, 1000));
    volume.commit().unwrap();
    let added = volume.stats().unwrap().stored_bytes - before;
    assert!(added < MIB as u64, "{added}");
}

#[test]
fn an_fsync_stores_no_other_files_buffers() {
    let store = Counted::new(Settings::default());
    let volume = store.mount();
    let other = create(&volume, "other", libc::S_IFREG).unwrap();
    volume.files().open(other).unwrap();
    volume
        .files()
        .write(other, 0, &noise(1, 500 * KIB), 0)
        .unwrap();
    let own = store.disk.count(|| write_synced(&volume, "own", b"a line"));
    assert!(own.written < 16 << 10, "{own:?}");
    let all = store
        .disk
        .count(|| volume.files().fsync(Ino::ROOT).unwrap());
    assert!(all.written > 500 << 10, "{all:?}");
    assert!(volume.tree().resolve(Path::new("own")).is_ok());
}

#[test]
fn du_and_fsck_read_a_database_that_dwarfs_their_memory_only_a_few_times() {
    let mut store = Counted::with_files(400);
    // That is 1 MiB of cache, and a fifth of that for each sort.
    store.options.memory = Memory::new(34 << 20);
    let database = store.simulated.image().bytes_of(meta::FILE).len() as u64;
    assert!(database > 6 << 20);
    let volume = store.mount();
    let du = store.disk.count(|| {
        let usage = volume.usage(Ino::ROOT, &NoProgress).unwrap();
        assert_eq!(usage.logical_bytes, 100 << 20);
    });
    let fsck = store.disk.count(|| {
        let report = check::check_online(&volume, &[], &NoProgress).unwrap();
        assert!(report.clean);
    });
    assert!(
        du.read < 2 * database && fsck.read < 4 * database,
        "{du:?} and {fsck:?} of {database}"
    );
}

/// Two files of 16 MiB that were written in turns, so that their ids alternate between two packs.
fn with_two_streams() -> Counted {
    let store = Counted::new(Settings::default());
    let volume = store.mount();
    let files = ["a", "b"].map(|name| create(&volume, name, libc::S_IFREG).unwrap());
    files
        .iter()
        .for_each(|&ino| volume.files().open(ino).unwrap());
    for part in 0..32 {
        let offset = part / 2 * MIB as u64;
        let ino = files[part as usize % 2];
        volume
            .files()
            .write(ino, offset, &noise(part, MIB), 0)
            .unwrap();
    }
    volume.close().unwrap();
    store
}

#[test]
fn the_data_is_checked_in_the_order_of_the_packs() {
    let store = with_two_streams();
    let volume = store.mount();
    let descriptors = volume.store().rows().first(&descriptors(), ALL, usize::MAX);
    assert!(descriptors.unwrap().len() > 400);
    let counts = store.disk.count(|| {
        let mut cursor = Some(check::DataCursor::default());
        while let Some(from) = cursor {
            cursor = check::data_slice(volume.store(), from, None).unwrap().next;
        }
    });
    assert!(counts.read > 32 << 20 && counts.seeks < 8, "{counts:?}");
}

#[test]
fn a_lost_database_is_rebuilt_from_the_heads_of_the_records() {
    let store = with_two_streams();
    let before = tree_of(&store.mount()).unwrap();
    store.simulated.state().image.destroy(meta::FILE);
    let backend = Backend::local(store.disk.shared());
    let counts = store.disk.count(|| {
        let so_far =
            check::prepare_repair(&backend, &store.options, Default::default(), &NoProgress)
                .unwrap();
        check::repair(&backend, &store.options, &[], so_far, &NoProgress).unwrap();
    });
    assert!(counts.read < 2 << 20, "{counts:?}");
    assert!(tree_of(&store.mount()).unwrap() == before);
}

#[test]
fn a_job_with_much_to_do_leaves_the_next_one_its_turn() {
    let store = Counted::with_files(0);
    let volume = store.mount();
    write_synced(&volume, "new", &noise(1, MIB));
    for _ in 0..40_000 {
        let nameless = Inode::new(libc::S_IFREG, 0, 0);
        let (ino, _) = volume
            .namespace()
            .create(Ino::ROOT, None, nameless, 0)
            .unwrap();
        volume.namespace().forget(ino);
    }
    // Both jobs are due after this.
    std::thread::sleep(Duration::from_millis(500));
    assert!(volume.store().run_round(Lane::Shared).due_in.is_zero());
    let orphans = volume.store().rows().first(&orphans(), ALL, usize::MAX);
    assert!((1..40_000).contains(&orphans.unwrap().len()));
    let permit = volume.store().admit(Class::Data, 0).unwrap();
    assert!(
        volume
            .store()
            .chunks(&permit)
            .indexes()
            .unwrap()
            .runs
            .chunks()
            >= 1024
    );
}
