//! While one piece of work is stuck on a slow disk, the rest goes on. A failure here is a hang,
//! which a watchdog ends.

use std::path::Path;
use std::sync::mpsc;
use std::time::Duration;

use dedupfs::base::ChunkId;
use dedupfs::base::memory::Memory;
use dedupfs::base::progress::NoProgress;
use dedupfs::fs::{Ino, Seek, SetAttr, Time};
use dedupfs::meta::{self, Txn};
use dedupfs::store::job::{Effort, Kind};
use dedupfs::store::{Class, Counts, Referrer, Settings};
use dedupfs::volume::Volume;

use crate::faults::costs::Counted;
use crate::faults::simulated::*;
use crate::support::noise;

/// Does ordinary things while `slow` waits for the database.
fn assert_work_goes_on(prepare: fn(&Volume), slow: fn(&Volume)) {
    let store = Counted::with_files(20);
    let volume = &store.mount();
    let other = put(volume, "other", &noise(1000, 5000));
    prepare(volume);
    let (done, finished) = mpsc::channel();
    let work = move || {
        let touch = SetAttr {
            mtime: Some(Time::now()),
            ..SetAttr::default()
        };
        volume.namespace().set_attr(other, touch).unwrap();
        volume
            .files()
            .write(other, 0, &noise(1001, 5000), 0)
            .unwrap();
        volume.files().fsync(other).unwrap();
        assert!(read(volume, other).unwrap() == noise(1001, 5000));
        volume.commit().unwrap();
        done.send(()).unwrap();
    };
    std::thread::scope(|scope| {
        store.disk.while_stuck(
            meta::FILE,
            || slow(volume),
            || {
                scope.spawn(work);
                finished
                    .recv_timeout(Duration::from_secs(120))
                    .expect("the other work ends");
            },
        );
    });
    volume.close().unwrap();
    ensure_clean(volume).unwrap();
}

#[test]
fn a_checkpoint_holds_up_no_fsync() {
    assert_work_goes_on(|_| (), |volume| volume.checkpoint().unwrap());
}

#[test]
fn a_deletion_that_reads_the_disk_holds_up_no_change() {
    assert_work_goes_on(
        |volume| {
            let ino = volume.tree().resolve(Path::new("10")).unwrap();
            volume.namespace().unlink(Ino::ROOT, b"10").unwrap();
            volume.namespace().forget(ino);
        },
        |volume| {
            volume
                .store()
                .run(Kind::RELEASING, Effort::Routine, &NoProgress)
                .unwrap()
        },
    );
}

#[test]
fn a_search_for_a_hole_holds_up_no_change() {
    assert_work_goes_on(
        |_| (),
        |volume| {
            for ino in (2..22).map(Ino) {
                assert_eq!(volume.files().seek(ino, 0, Seek::Hole).unwrap(), 256 << 10);
            }
        },
    );
}

#[test]
fn a_transaction_that_is_overtaken_reads_nothing_under_the_lock() {
    let mut store = Counted::with_files(40);
    store.options.memory = Memory::new(25 << 20);
    let volume = store.mount();
    let mut reads = Vec::new();
    let change = |txn: &mut Txn| {
        let scattered = (1..10_000).step_by(50).map(|id| (ChunkId(id), 1)).collect();
        let adjust = || txn.adjust_refcounts(Referrer::Tree, &scattered).unwrap();
        reads.push(store.disk.count(adjust).calls);
        if reads.len() == 1 {
            create(&volume, "meanwhile", libc::S_IFREG)?;
        }
        Ok::<_, dedupfs::fs::Error>(())
    };
    volume.store().change(Class::Freeing, change).unwrap();
    assert!(reads[0] > 100 && reads[1..] == [0], "{reads:?}");
}

#[test]
fn an_fsync_beside_a_copy_soon_waits_for_none_of_its_data() {
    const STEP: usize = 8 << 20;
    let mut store = Counted::new(Settings::default());
    store.options.pack_size = Some(1 << 30);
    let volume = store.mount();
    let [copy, small] = ["copy", "small"].map(|it| create(&volume, it, libc::S_IFREG).unwrap());
    let files = volume.files();
    files.open(copy).unwrap();
    let pack_syncs = [0, 1, 2].map(|round| {
        let (at, more) = (round * STEP as u64, noise(round, STEP));
        files.write(copy, at, &more, 0).unwrap();
        files.write(small, 0, &noise(10 + round, 4096), 0).unwrap();
        store.disk.count(|| files.fsync(small).unwrap()).pack_syncs
    });
    assert_eq!(pack_syncs, [1, 0, 0]);

    let rng = &mut fastrand::Rng::with_seed(1);
    let after = SimulatedDisk::holding(store.simulated.state().image.after_power_cut(rng));
    let volume = after.mount().unwrap();
    assert!(read(&volume, small).unwrap() == noise(12, 4096));
    ensure_clean(&volume).unwrap();
}
