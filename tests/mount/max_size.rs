//! A store that is held under a size.

use std::fs;
use std::os::unix::fs::symlink;

use crate::support::*;

const LIMIT: u64 = 48 << 20;

#[test]
fn the_store_stays_under_it_and_deleting_still_works() {
    let site = Site::mounted(&["--max-size", "48M"]);
    let size_in_df = || {
        let found = nix::sys::statvfs::statvfs(&site.mountpoint).unwrap();
        found.blocks() * found.fragment_size()
    };
    assert_eq!(size_in_df(), LIMIT);
    let write = |number: u64| fs::write(site.path(number.to_string()), noise(number, 1 << 20));
    let full_at = (0..48).find(|&number| {
        let written = write(number);
        assert!(site.disk_usage() <= LIMIT);
        written.is_err_and(|error| error.raw_os_error() == Some(libc::ENOSPC))
    });
    assert!(full_at.is_some_and(|number| number > 30), "{full_at:?}");
    let (code, health) = site.json(&["health", "mnt"]);
    assert!(
        code == 3 && health["problems"].to_string().contains("raise max-size"),
        "{health}"
    );
    assert!(
        site.refused(&["config", "mnt", "max-size=32M"], 1)
            .contains("delete files first")
    );

    site.remount(&[]);
    for number in (0..30).step_by(2) {
        fs::remove_file(site.path(number.to_string())).unwrap();
    }
    (100..110).for_each(|number| write(number).unwrap());
    assert!(site.disk_usage() <= LIMIT);
    assert_holds(&site.path("1"), &noise(1, 1 << 20));

    site.ok(&["config", "mnt", "max-size=1G"]);
    assert_eq!(size_in_df(), 1 << 30);
    (110..130).for_each(|number| write(number).unwrap());
    site.assert_clean();
}

#[test]
fn a_full_store_can_be_repaired_and_its_limit_raised() {
    let site = Site::mounted(&["--max-size", "48M"]);
    for number in 0..12_000 {
        symlink(format!("{number:0400}"), site.path(number.to_string())).unwrap();
    }
    site.remount(&[]);
    assert!(fs::write(site.path("filler"), noise(1, LIMIT as usize)).is_err());
    site.unmount();
    let database = site.store.join("meta.redb");
    let bytes = fs::read(&database).unwrap();
    let found = bytes.windows(400).enumerate();
    let target = format!("{:0400}", 5000);
    for (at, _) in found.filter(|(_, it)| *it == target.as_bytes()) {
        flip_byte(&database, at as u64);
    }
    assert_eq!(site.json(&["fsck", "--repair", "store"]).0, 1);
    site.ok(&["config", "store", "max-size=1G"]);
    site.mount(&[]);
    assert_eq!(fs::read_dir(&site.mountpoint).unwrap().count(), 12_001);
}

#[test]
fn a_snapshot_of_a_full_store_with_a_changed_mapping_is_answered() {
    let site = Site::mounted(&["--max-size", "32M"]);
    fs::write(site.path("mapped"), noise(1, 2_000_000)).unwrap();
    assert!(fs::write(site.path("filler"), noise(2, 40 << 20)).is_err());
    site.without_hanging(|| {
        // In another process, since starting one would write this one's pages back.
        let answer = site.sh(r#"python3 -c 'import mmap, os, sys, time
file = os.open("mapped", os.O_RDWR); pages = mmap.mmap(file, 0)
pages[:] = os.urandom(len(pages)); os.utime(file); print(flush=True); time.sleep(600)' >$OUT/ready &
            until [ -s $OUT/ready ]; do sleep .1; done
            "$DEDUPFS" snapshot create . s 2>&1 && echo taken; kill $!"#);
        assert!(
            answer.contains("taken") || answer.contains("is full"),
            "{answer}"
        );
    });
}

#[test]
fn a_store_that_is_full_of_names_gives_all_back() {
    let site = Site::mounted(&["--max-size", "32M"]);
    let (path, target) = (|n: u64| site.path(n.to_string()), "x".repeat(3500));
    let count = (0..).find(|&n| symlink(&target, path(n)).is_err()).unwrap();
    assert!(count > 5000, "{count}");
    (0..count).for_each(|n| fs::remove_file(path(n)).unwrap());
    site.ok(&["gc", "mnt"]);
    assert!(site.disk_usage() < 2 << 20);
    site.check_and_remount(&[]);
    assert_eq!(fs::read_dir(&site.mountpoint).unwrap().count(), 0);
    fs::write(site.path("new"), noise(1, 20 << 20)).unwrap();
}

#[test]
fn fallocate_refuses_what_has_no_chance_to_fit() {
    use nix::fcntl::{FallocateFlags as How, fallocate};
    let site = Site::mounted(&["--max-size", "48M"]);
    let file = fs::File::create(site.path("image")).unwrap();
    for how in [
        How::empty(),
        How::FALLOC_FL_KEEP_SIZE,
        How::FALLOC_FL_ZERO_RANGE,
    ] {
        assert_eq!(
            fallocate(&file, how, 0, 100 << 20),
            Err(nix::errno::Errno::ENOSPC)
        );
    }
    assert_eq!(file.metadata().unwrap().len(), 0);
    let punch = How::FALLOC_FL_PUNCH_HOLE | How::FALLOC_FL_KEEP_SIZE;
    fallocate(&file, punch, 0, 1 << 40).unwrap();
    // Tonight's image may repeat last night's, which leaves far less than its size free.
    fs::write(site.path("last"), noise(1, 32 << 20)).unwrap();
    site.sh("sync last");
    fallocate(&file, How::empty(), 0, 32 << 20).unwrap();
}
