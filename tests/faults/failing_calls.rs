//! A sync that fails, and a worker that panics.

use dedupfs::base::ChunkId;
use dedupfs::store::{self, Class, Counts, Referrer};
use dedupfs::volume::Volume;

use crate::faults::simulated::*;
use crate::support::noise;

fn with_a_synced_file(threads: usize) -> (SimulatedDisk, Volume) {
    let disk = SimulatedDisk::default();
    disk.format(settings()).unwrap();
    let fs = Volume::open(disk.shared(), options(), threads).unwrap();
    put(&fs, "synced", &noise(1, 30_000));
    fs.commit().unwrap();
    (disk, fs)
}

#[test]
fn a_failed_sync_is_never_retried_into_a_success() {
    for errno in [libc::EIO, libc::ENOSPC] {
        for is_checkpoint in [false, true] {
            let failures = (0..).take_while(|&syncs| {
                let (disk, fs) = with_a_synced_file(0);
                let ino = put(&fs, "new", &noise(2, 30_000));
                disk.fail(Fault::Sync(errno), syncs);
                let result = if is_checkpoint {
                    fs.checkpoint()
                } else {
                    fs.commit()
                };
                if !disk.state().has_struck {
                    return false;
                }
                assert!(result.is_err(), "sync {syncs} failed unnoticed");
                assert!(
                    fs.files().fsync(ino).is_err() && fs.files().write(ino, 0, b"more", 0).is_err()
                );
                assert!(fs.close().is_err());

                let fs = SimulatedDisk::holding(disk.image()).mount().unwrap();
                assert!(tree_of(&fs).unwrap()["synced"] == Node::File(noise(1, 30_000).into()));
                ensure_clean(&fs).unwrap();
                true
            });
            assert!(failures.count() >= 3);
        }
    }
}

#[test]
fn a_panic_in_a_worker_fails_that_file_alone_and_commits_no_half() {
    let bytes = noise(2, 9 << 20);
    for calls in [0, 1, 3, 5] {
        let (disk, fs) = with_a_synced_file(2);
        let ino = create(&fs, "hit", libc::S_IFREG).unwrap();
        fs.files().open(ino).unwrap();
        disk.fail(Fault::Panic, calls);
        let mut parts = (0..).step_by(1 << 20).zip(bytes.chunks(1 << 20));
        let written = parts.try_for_each(|(offset, part)| fs.files().write(ino, offset, part, 0));
        assert!(written.and_then(|()| fs.files().fsync(ino)).is_err());
        assert!(fs.files().fsync(ino).is_err());
        fs.files().release(ino);

        put(&fs, "later", &noise(3, 3 << 20));
        fs.close().unwrap();
        let fs = SimulatedDisk::holding(disk.image()).mount().unwrap();
        let (tree, survived) = (tree_of(&fs).unwrap(), read(&fs, ino).unwrap());
        assert!(bytes.starts_with(&survived) && survived.len() < bytes.len());
        assert!(tree["later"] == Node::File(noise(3, 3 << 20).into()));
        ensure_clean(&fs).unwrap();
    }
}

#[test]
fn a_panic_in_a_commit_or_a_transaction_leaves_no_half() {
    let (disk, fs) = with_a_synced_file(0);
    let panics = |work: &dyn Fn()| {
        assert!(std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)).is_err());
    };
    panics(&|| {
        let _ = fs
            .store()
            .change(Class::Freeing, |txn| -> store::Result<()> {
                txn.adjust_refcount(Referrer::Tree, ChunkId(1), 1)?;
                panic!("a panic that the test asked for")
            });
    });
    let ino = put(&fs, "new", &noise(2, 30_000));
    // The log holds these bytes too, and so has to grow.
    put(&fs, "short", &noise(3, 5000));
    disk.fail(Fault::Panic, 0);
    panics(&|| drop(fs.commit()));
    fs.files().fsync(ino).unwrap();

    let image = disk
        .image()
        .after_power_cut(&mut fastrand::Rng::with_seed(1));
    let fs = SimulatedDisk::holding(image).mount().unwrap();
    assert!(read(&fs, ino).unwrap() == noise(2, 30_000));
    ensure_clean(&fs).unwrap();
}
