//! A store on a real, small disk that fills up or is frozen.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::process::Command;
use std::thread;
use std::time::Duration;

use super::small_disk::*;
use crate::support::*;

#[test]
fn a_store_that_fills_its_disk_stays_readable_and_frees_space_by_itself() {
    if !has_root_for("a full ext4") {
        return;
    }
    let small = OnSmallDisk::mounted();
    let site = &small.site;
    // Files so small that deleting every other one leaves no pack dead.
    let (path, bytes) = (|n: u64| site.path(n.to_string()), |n| noise(n, MIB / 2));
    let mut stored = 0;
    assert_full(loop {
        match write_and_sync(&path(stored), &bytes(stored)) {
            Ok(()) => stored += 1,
            failure => break failure,
        }
    });
    assert!(stored > 80, "only {stored} files fit");
    site.remount(&[]);
    (0..stored).for_each(|n| assert_holds(&path(n), &bytes(n)));
    assert_full(write_and_sync(&site.path("more"), &noise(1000, 4 * MIB)));

    (0..stored)
        .step_by(2)
        .for_each(|n| fs::remove_file(path(n)).unwrap());
    eventually("the space comes back", || small.free() > 22 * MIB);
    write_and_sync(&site.path("more"), &noise(1000, 12 * MIB)).unwrap();
    site.remount(&[]);
    (1..stored)
        .step_by(2)
        .for_each(|n| assert_holds(&path(n), &bytes(n)));
    site.assert_clean();
}

#[test]
fn a_disk_that_something_else_fills_can_be_mounted_and_cleared() {
    if !has_root_for("a full ext4") {
        return;
    }
    let small = OnSmallDisk::mounted();
    let (site, kept) = (&small.site, noise(1, 3 * MIB));
    write_and_sync(&site.path("kept"), &kept).unwrap();
    write_and_sync(&site.path("large"), &noise(2, 20 * MIB)).unwrap();
    (0..300).for_each(|n| fs::write(site.path(format!("small{n}")), noise(n, 1000)).unwrap());
    site.remount(&[]);

    small.fill_from_outside();
    assert_full(write_and_sync(&site.path("more"), &noise(3, MIB)));
    assert_holds(&site.path("kept"), &kept);
    site.unmount();
    small.fill_from_outside();
    site.assert_clean();
    site.mount(&[]);
    assert_holds(&site.path("kept"), &kept);

    (0..300).for_each(|n| fs::remove_file(site.path(format!("small{n}"))).unwrap());
    fs::remove_file(site.path("large")).unwrap();
    eventually("the space comes back", || small.free() > 18 * MIB);
    write_and_sync(&site.path("more"), &noise(3, 5 * MIB)).unwrap();
    site.remount(&[]);
    assert_holds(&site.path("kept"), &kept);
    site.assert_clean();
}

#[test]
fn an_append_after_lost_writes_follows_what_the_file_still_has() {
    if !has_root_for("a full ext4") {
        return;
    }
    let small = OnSmallDisk::mounted();
    let (path, filler) = (small.site.path("log"), small.disk.root.join("filler"));
    let append = || {
        File::options()
            .append(true)
            .create(true)
            .open(&path)
            .unwrap()
    };
    let mut written = Vec::new();
    // A commit may store the bytes before the disk is full.
    eventually("a write is lost", || {
        let (mut file, bytes) = (append(), noise(written.len() as u64, MIB));
        file.write_all(&bytes).unwrap();
        written.extend(bytes);
        small.fill_from_outside();
        let is_lost = file.sync_all().is_err();
        fs::remove_file(&filler).unwrap();
        is_lost
    });
    eventually("it takes writes again", || {
        append().write_all(b"the end").is_ok()
    });
    let found = fs::read(&path).unwrap();
    assert!(written.starts_with(found.strip_suffix(b"the end").unwrap()));
}

#[test]
fn a_killed_store_is_checked_and_read_on_read_only_media() {
    if !has_root_for("a read-only ext4") {
        return;
    }
    let small = OnSmallDisk::mounted();
    let site = &small.site;
    site.unmount();
    let mut mount = site.mount_in_foreground(&[]);
    write_and_sync(&site.path("file"), &noise(1, MIB)).unwrap();
    mount.kill().unwrap();
    mount.wait().unwrap();
    site.unmount();
    succeed(
        Command::new("mount")
            .arg("-oremount,ro")
            .arg(&small.disk.root),
    );

    site.assert_clean();
    site.mount(&["--read-only"]);
    assert_holds(&site.path("file"), &noise(1, MIB));
    site.assert_clean();
}

#[test]
fn a_deletion_whose_log_record_is_larger_than_the_reserve_file_frees_space() {
    if !has_root_for("a full ext4") {
        return;
    }
    let small = OnSmallDisk::mounted();
    let site = &small.site;
    write_and_sync(&site.path("large"), &noise(1, 20 * MIB)).unwrap();
    site.sh("mkdir many; cd many; seq -f %0200g 8000 | xargs touch");
    site.remount(&[]);
    small.fill_from_outside();
    site.sh("rm -r many large");
    eventually("the space comes back", || small.free() > 18 * MIB);
    site.assert_clean();
}

#[test]
fn a_released_store_on_a_full_disk_is_upgraded_or_left_as_it_is() {
    if !has_root_for("a full ext4") {
        return;
    }
    let mut small = OnSmallDisk::mounted();
    small.site.unmount();
    released::unpack("1", &small.disk.root);
    small.site.store = small.disk.root.join("crashed");
    File::create(small.site.store.join("dedupfs.lock")).unwrap();
    let settings = || fs::read(small.site.store.join("dedupfs.json")).unwrap();
    let before = settings();
    fs::write(small.disk.root.join("spare"), noise(1, 30_000)).unwrap();
    small.fill_from_outside();
    fs::remove_file(small.disk.root.join("spare")).unwrap();

    let store = small.site.store.to_str().unwrap();
    let message = small.site.refused(&["mount", store, "mnt"], 1);
    assert!(message.contains("its disk is full") && settings() == before);
    fs::remove_file(small.disk.root.join("filler")).unwrap();
    small.site.mount(&[]);
    released::assert_shows(&small.site.mountpoint, &small.disk.root.join("crashed.txt"));
}

#[test]
fn a_stores_disk_can_be_unmounted_as_soon_as_unmount_returns() {
    if !has_root_for("a small ext4") {
        return;
    }
    let small = OnSmallDisk::mounted();
    for round in 0..10 {
        fs::write(small.site.path("file"), noise(round, MIB)).unwrap();
        small.site.unmount();
        for mode in ["-oremount,ro", "-oremount,rw"] {
            succeed(Command::new("mount").arg(mode).arg(&small.disk.root));
        }
        small.site.mount(&[]);
    }
}

#[test]
fn deleting_frees_space_on_a_full_btrfs_and_a_full_xfs() {
    if !has_root_for("a full btrfs and XFS") {
        return;
    }
    let kernel_has = fs::read_to_string("/proc/filesystems").unwrap();
    for kind in ["btrfs", "xfs"] {
        if !kernel_has.contains(kind) {
            note_not_run(&format!("the kernel has no {kind}"));
            continue;
        }
        let small = OnSmallDisk::made_by(&[&format!("mkfs.{kind}"), "-q"], 320 * MIB);
        let site = &small.site;
        (0..4).for_each(|n| fs::write(site.path(format!("large{n}")), noise(n, 12 * MIB)).unwrap());
        site.sh("mkdir small; for n in $(seq 1500); do echo $n >small/$n; done 2>/dev/null");
        site.remount(&[]);
        small.fill_from_outside();
        site.sh("rm -r large[012] small; sync .");
        site.ok(&["gc", "mnt"]);
        assert!(site.disk_usage() < 16 * MIB as u64, "{kind}");
        site.check_and_remount(&[]);
        assert_holds(&site.path("large3"), &noise(3, 12 * MIB));
    }
}

#[test]
fn an_idle_mount_never_lets_go_of_its_reserve_file() {
    if !has_root_for("a full ext4") {
        return;
    }
    let small = OnSmallDisk::mounted();
    let site = &small.site;
    site.sh("seq 20000 >small");
    site.remount(&[]);
    write_and_sync(&site.path("large"), &noise(1, 8 * MIB)).unwrap();
    site.remount(&[]);
    write_and_sync(&site.path("last"), b"only in the log").unwrap();
    let reserve = File::open(site.store.join("reserve")).unwrap();
    let state = || reserve.metadata().map(|it| (it.nlink(), it.len())).unwrap();
    let before = state();
    // Every job that a mount runs by itself has had turns by then.
    for _ in 0..70 {
        small.fill_from_outside();
        thread::sleep(Duration::from_millis(100));
    }
    assert_eq!(state(), before);
    site.sh("rm large; sync .");
}

#[test]
fn reads_go_on_while_many_writers_wait_for_a_frozen_disk() {
    if !has_root_for("a frozen ext4") {
        return;
    }
    let (small, old) = (OnSmallDisk::mounted(), prose(1, 2 * MIB));
    let site = &small.site;
    fs::write(site.path("old"), &old).unwrap();
    site.remount(&[]);
    write_and_sync(&site.path("first"), b"opens a pack").unwrap();
    let files: Vec<_> = (0..64)
        .map(|n| File::create(site.path(n.to_string())))
        .collect();
    // Not by a program, since starting one closes its copies of these files, and so waits too.
    let root = File::open(&small.disk.root).unwrap();
    // SAFETY: neither call takes an argument.
    let call = |request| assert_eq!(unsafe { libc::ioctl(root.as_raw_fd(), request, 0) }, 0);
    let [freeze, thaw] = [119, 120].map(|number| libc::_IOWR::<libc::c_int>(b'X'.into(), number));
    call(freeze);
    let has_read = thread::scope(|scope| {
        for file in files.iter().flatten() {
            scope.spawn(move || {
                file.write_all_at(&noise(1, 9000), 0)
                    .and(file.sync_all())
                    .unwrap()
            });
        }
        // Nothing shows that the writers are all waiting.
        thread::sleep(Duration::from_secs(2));
        let reader = scope.spawn(|| {
            assert_holds(&site.path("old"), &old);
            assert_eq!(fs::read_dir(&site.mountpoint).unwrap().count(), 66);
        });
        let has_read = comes_true(|| reader.is_finished());
        call(thaw);
        has_read
    });
    assert!(has_read);
}
