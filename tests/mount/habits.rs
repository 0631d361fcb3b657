//! What people type from habit, and what cron wants.

use std::fs::{self, File};
use std::process::Stdio;
use std::thread;
use std::time::Duration;

use crate::support::*;

#[test]
fn compression_is_understood_as_borg_and_zfs_write_it() {
    let site = Site::mounted(&["-o", "compression=zstd,9,noatime"]);
    assert_eq!(site.stats()["compression"], "zstd:9");
    for (typed, meant) in [("zstd,4", "zstd:4"), ("ZSTD-5", "zstd:5")] {
        site.ok(&["config", "mnt", &format!("compression={typed}")]);
        assert_eq!(site.stats()["compression"], meant);
    }
    assert_eq!(
        site.run(&["config", "mnt", "compression=zstd--5"])
            .status
            .code(),
        Some(2)
    );
    if has_root_for("letting other users in") {
        site.remount(&["--allow-other"]);
        let mounts = fs::read_to_string("/proc/mounts").unwrap();
        let ours = mounts
            .lines()
            .find(|line| line.contains(site.mountpoint.to_str().unwrap()));
        assert!(ours.unwrap().contains("allow_other"));
    }
}

#[test]
fn quiet_prints_only_what_was_asked_for() {
    let site = Site::new();
    for call in [
        "mount store mnt",
        "snapshot create mnt first",
        "push mnt replica",
        "snapshot prune mnt --keep-last 1",
        "snapshot delete mnt first",
        "gc mnt",
        "optimize mnt",
        "health mnt",
        "unmount mnt",
        "fsck --data store",
    ] {
        let output = site.run(&call.split(' ').chain(["--quiet"]).collect::<Vec<_>>());
        assert!(
            output.status.success() && output.stdout.is_empty() && output.stderr.is_empty(),
            "{call}: {output:?}"
        );
    }
    assert!(site.ok(&["stats", "--quiet", "store"]).contains("stored"));
}

#[test]
fn wait_says_how_long_a_busy_store_is_waited_for() {
    let site = Site::new();
    site.ok(&["init", "store"]);
    let holder = File::open(&site.store).unwrap();
    holder.lock().unwrap();
    assert!(
        site.refused(&["gc", "--wait", "0", "store"], 1)
            .contains("--wait")
    );
    let mut command = site.command(&["gc", "store", "--wait", "10m"]);
    let mut waiting = command.stdout(Stdio::null()).spawn().unwrap();
    thread::sleep(Duration::from_secs(6));
    drop(holder);
    assert!(waiting.wait().unwrap().success());
}

#[test]
fn stats_of_a_replica_are_those_of_its_snapshots() {
    let site = Site::mounted(&[]);
    assert!(!site.ok(&["stats", "mnt"]).contains("-0 B"));
    fs::write(site.path("text"), prose(1, 5_000_000)).unwrap();
    site.ok(&["snapshot", "create", "mnt", "first"]);
    site.ok(&["push", "mnt", "replica"]);
    let text = site.ok(&["stats", "replica"]);
    assert!(
        text.contains("4.77 MiB  in 1 snapshot") && !text.contains("0 files"),
        "{text}"
    );
    assert!(site.json(&["stats", "replica"]).1["ratio"].as_f64() > Some(1.0));
}
