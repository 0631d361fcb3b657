//! Stored data gets smaller, and stays whole.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::Duration;

use dedupfs::base::memory::Memory;
use dedupfs::disk::LocalDisk;
use dedupfs::store::Options;
use dedupfs::volume::Volume;
use nix::fcntl::{FallocateFlags, fallocate};
use serde_json::{Value, json};

use crate::support::*;

/// Paragraphs that come again, but seldom within one small group.
fn repetitive(seed: u64, len: usize) -> Vec<u8> {
    let paragraphs = prose(seed, 1 << 20);
    let mut rng = fastrand::Rng::with_seed(seed);
    let paragraph = |_| &paragraphs[rng.usize(..2000) * 500..][..500];
    (0..len / 500).flat_map(paragraph).copied().collect()
}

fn optimize(site: &Site, flags: &[&str]) -> Value {
    let (code, done) = site.json(&[&["optimize", "store"], flags].concat());
    assert_eq!(code, 0);
    done
}

#[track_caller]
fn assert_adds_up(site: &Site) {
    let stats = site.stats();
    let sum = |keys: &[&str]| -> u64 {
        keys.iter()
            .map(|key| stats[format!("{key}_bytes")].as_u64().unwrap())
            .sum()
    };
    let saved = sum(&[
        "saved_by_duplicates",
        "saved_by_differences",
        "saved_by_compression",
    ]);
    let added = sum(&[
        "logical",
        "base_only",
        "snapshot_only",
        "metadata",
        "reclaimable",
    ]);
    assert_eq!(added - saved, sum(&["stored"]), "{stats}");
    assert!(
        sum(&["stored"]).abs_diff(site.disk_usage()) < 64 << 10,
        "{stats} for {}",
        site.disk_usage()
    );
}

#[test]
fn it_shrinks_a_store_once_and_snapshots_push_and_repair_still_work() {
    let site = Site::mounted(&[]);
    let first = repetitive(1, 12_000_000);
    let later = edited(&first, 2, 5000);
    fs::write(site.path("first"), &first).unwrap();
    site.ok(&["snapshot", "create", "mnt", "s"]);
    fs::write(site.path("later"), &later).unwrap();
    fs::remove_file(site.path("first")).unwrap();
    let before = site.stat("stored_bytes");
    assert!(site.stat("unoptimized_bytes") > before / 2);
    let done = optimize(&site, &[]);
    assert_eq!(
        (&done["finished"], &done["unoptimized_bytes"]),
        (&json!(true), &json!(0))
    );
    assert!(
        done["freed_bytes"].as_u64() > Some(before / 3),
        "{done} of {before}"
    );
    site.unmount();
    assert_adds_up(&site);
    let packs = site.packs();
    optimize(&site, &[]);
    assert_eq!(site.packs(), packs);

    let size = |pack: &&std::path::PathBuf| pack.metadata().unwrap().len();
    let largest = packs.iter().max_by_key(size).unwrap();
    fs::remove_file(site.store.join("meta.redb")).unwrap();
    assert_eq!(site.json(&["fsck", "--repair", "store"]).0, 1);
    optimize(&site, &[]);
    assert!(largest.exists(), "optimized data was stored once more");
    site.mount(&[]);
    assert_holds(&site.path("later"), &later);
    site.assert_clean();
    let copy = Site::new();
    site.ok(&["push", "mnt", copy.store.to_str().unwrap()]);
    copy.mount(&[]);
    assert_holds(&copy.path(".snapshots/s/first"), &first);
}

#[test]
fn noise_is_left_where_it_is() {
    let site = Site::mounted(&[]);
    fs::write(site.path("noise"), noise(1, 5_000_000)).unwrap();
    site.unmount();
    let packs = site.packs();
    assert_eq!(optimize(&site, &[])["unoptimized_bytes"], 0);
    assert_eq!(site.packs(), packs);
}

#[test]
fn changed_settings_are_applied_to_old_data() {
    let site = Site::mounted(&["--compression", "none", "--no-delta"]);
    let first = prose(1, 4_000_000);
    let later = edited(&first, 2, 5000);
    fs::write(site.path("first"), &first).unwrap();
    fs::write(site.path("between"), noise(3, 1000)).unwrap();
    fs::write(site.path("later"), &later).unwrap();
    let with = |changes: &[&str]| {
        site.ok(&[&["config", "mnt"], changes].concat());
        optimize(&site, &[]);
        site.remount(&[]);
        assert_holds(&site.path("first"), &first);
        assert_holds(&site.path("later"), &later);
        site.assert_clean();
        (
            site.stat("stored_bytes") / 1_000_000,
            site.stat("difference_chunks") > 40,
        )
    };
    assert_eq!(with(&[]), (8, false));
    assert_eq!(with(&["delta=on"]), (4, true));
    assert_eq!(with(&["Compression=ZSTD:3"]), (1, true));
    assert_eq!(with(&["compression=none", "delta=off"]), (8, false));
    let shown = site.json(&["config", "store"]).1;
    assert_eq!(
        (&shown["compression"], &shown["delta"]),
        (&json!("none"), &json!(false))
    );
    for wrong in [
        "delta",
        "delta=maybe",
        "hash=sha1",
        "colour=red",
        "compression=zstd:99",
    ] {
        assert_eq!(
            site.run(&["config", "mnt", wrong]).status.code(),
            Some(2),
            "{wrong}"
        );
    }
}

#[test]
fn a_run_that_is_cut_short_is_continued_by_the_next() {
    let site = Site::mounted(&[]);
    let text = repetitive(1, 24_000_000);
    fs::write(site.path("text"), &text).unwrap();
    site.unmount();
    let mut left = vec![site.stat("unoptimized_bytes")];
    while optimize(&site, &["--max-duration", "0", "--level", "3"])["finished"] == false {
        left.push(site.stat("unoptimized_bytes"));
    }
    assert!(
        left.len() > 2 && left.is_sorted_by(|a, b| a > b),
        "{left:?}"
    );
    site.mount(&[]);
    assert_holds(&site.path("text"), &text);
}

#[test]
fn data_that_is_read_at_random_goes_back_to_small_groups_and_stays_there() {
    let site = Site::mounted(&[]);
    let text = repetitive(1, 8_000_000);
    fs::write(site.path("text"), &text).unwrap();
    let solid = optimize(&site, &[])["stored_bytes"].as_u64().unwrap();
    site.remount(&[]);
    let file = fs::File::open(site.path("text")).unwrap();
    nix::fcntl::posix_fadvise(
        &file,
        0,
        0,
        nix::fcntl::PosixFadviseAdvice::POSIX_FADV_RANDOM,
    )
    .unwrap();
    for number in 0..400 {
        file.read_exact_at(&mut [0; 4096], number * 7919 % 1900 * 4096)
            .unwrap();
    }
    drop(file);
    for level in ["9", "10"] {
        let small = optimize(&site, &["--level", level])["stored_bytes"]
            .as_u64()
            .unwrap();
        assert!(small > solid * 3 / 2, "{small} beside {solid}");
    }
    site.remount(&[]);
    assert_holds(&site.path("text"), &text);
}

#[test]
fn an_idle_mount_optimizes_cold_data_by_itself() {
    let site = Site::mounted(&["-o", "optimize=off"]);
    fs::write(site.path("text"), repetitive(1, 8_000_000)).unwrap();
    site.unmount();
    let before = site.disk_usage();
    let disk = LocalDisk::lock(&site.store, true).unwrap().unwrap();
    let options = Options {
        optimize_after: Some(Duration::from_secs(1)),
        ..Options::new(true, Memory::new(256 << 20))
    };
    let volume = Volume::open(Arc::new(disk), options, 1).unwrap();
    let background = volume.start_background().unwrap();
    eventually("all is optimized", || {
        volume.stats().unwrap().unoptimized_bytes == 0
    });
    eventually("the old pack is gone", || {
        site.disk_usage() < before * 2 / 3
    });
    drop(background);
    volume.close().unwrap();
    drop(volume);
    site.assert_clean();
}

#[test]
fn the_dead_parts_of_chunks_show_and_come_back() {
    let site = Site::mounted(&[]);
    let mut image = noise(1, 16 << 20);
    fs::write(site.path("image"), &image).unwrap();
    let file = fs::File::options()
        .write(true)
        .open(site.path("image"))
        .unwrap();
    for at in (8192..image.len()).step_by(64 << 10) {
        let punch = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
        fallocate(&file, punch, at as i64, 56 << 10).unwrap();
        image[at..][..56 << 10].fill(0);
    }
    drop(file);
    site.unmount();
    assert!(
        site.stat("reclaimable_bytes") + site.stat("base_only_bytes") > 8 << 20
            || site.disk_usage() < 4 << 20,
        "{}",
        site.stats()
    );
    assert_adds_up(&site);
    site.ok(&["gc", "store"]);
    assert!(site.disk_usage() < 3 << 20, "{}", site.stats());
    site.mount(&[]);
    assert_holds(&site.path("image"), &image);
    site.assert_clean();
}

#[test]
fn similar_files_take_no_more_when_they_are_written_together() {
    let site = Site::mounted(&[]);
    let first = noise(1, 16 << 20);
    let versions: Vec<_> = (0..4).map(|seed| edited(&first, seed, 16 << 10)).collect();
    std::thread::scope(|scope| {
        for (number, version) in versions.iter().enumerate() {
            let path = site.path(number.to_string());
            scope.spawn(move || fs::write(path, version).unwrap());
        }
    });
    let stored = optimize(&site, &[])["stored_bytes"].as_u64().unwrap();
    assert!(stored < (16 << 20) * 115 / 100, "{stored}");
}

#[test]
fn overwrites_wait_for_space_and_optimizing_needs_little() {
    if has_root_for("a small disk") {
        shrinks_on_a_full_disk(
            r#"optimize disk/store --json | grep '"unoptimized_bytes":0'"#,
            52,
        );
    }
}

#[test]
fn one_gc_frees_what_overwrites_left_dead_on_a_full_disk() {
    if has_root_for("a small disk") {
        shrinks_on_a_full_disk("gc disk/store", 61);
    }
}

/// Runs the command on a store with 40 MiB of noise, a text, and many chunks that are partly dead.
/// That takes about 70 MiB.
fn shrinks_on_a_full_disk(command: &str, most_mib: u32) {
    let site = Site::new();
    fs::write(site.outside("text"), repetitive(1, 40_000_000)).unwrap();
    site.sh_in_private(&format!(
        r#"mkdir disk; mount -t tmpfs -o size=96M small disk
        "$DEDUPFS" mount disk/store mnt
        python3 -c '
import os, random
random.seed(1)
data = bytearray(random.randbytes(40 << 20))
file = os.open("mnt/database", os.O_RDWR | os.O_CREAT)
os.write(file, data)
for number in range(10000):
    at, page = random.randrange(5120) * 8192, random.randbytes(8192)
    os.pwrite(file, page, at)
    data[at : at + 8192] = page
    if number % 100 == 99:
        os.fdatasync(file)
open("expected", "wb").write(data)'
        cp text mnt; "$DEDUPFS" unmount mnt
        head -c $(($(df --output=avail -B1 disk | tail -1) - 6000000)) /dev/zero >disk/filler
        "$DEDUPFS" {command}
        (($(du -sm disk/store | cut -f1) < {most_mib}))
        "$DEDUPFS" mount disk/store mnt; cmp expected mnt/database; cmp text mnt/text
        "$DEDUPFS" unmount mnt; "$DEDUPFS" fsck --data disk/store"#
    ));
}

#[test]
fn a_store_of_photos_with_a_few_documents_does_not_grow() {
    let site = Site::mounted(&["-o", "optimize=off"]);
    // More than a thorough `gc` copies for a small gain.
    for number in 0..70 {
        fs::write(site.path(format!("{number}.jpg")), noise(number, 1_700_000)).unwrap();
        fs::write(site.path(format!("{number}.txt")), prose(number, 500_000)).unwrap();
    }
    site.unmount();
    let before = site.disk_usage();
    optimize(&site, &[]);
    assert!(site.disk_usage() <= before, "{before}: {}", site.stats());
}

/// A thread that a busy program can keep from its core would keep readers from what it holds.
#[test]
fn no_thread_of_an_optimizing_mount_has_a_lower_priority() {
    let site = Site::new();
    let mut mount = site.mount_in_foreground(&[]);
    fs::write(site.path("text"), repetitive(1, 16_000_000)).unwrap();
    let mut command = site.command(&["optimize", "-q", "mnt"]).spawn().unwrap();
    let mut priorities = BTreeSet::new();
    while command.try_wait().unwrap().is_none() {
        for task in fs::read_dir(format!("/proc/{}/task", mount.id()))
            .unwrap()
            .flatten()
        {
            let stat = fs::read_to_string(task.path().join("stat")).unwrap_or_default();
            if let Some((_, after_name)) = stat.rsplit_once(") ") {
                let fields: Vec<&str> = after_name.split(' ').collect();
                let (nice, policy) = (fields[16], fields[38]);
                priorities.insert((nice.to_owned(), policy.to_owned()));
            }
        }
        std::thread::sleep(Duration::from_millis(5));
    }
    assert_eq!(priorities.len(), 1, "{priorities:?}");
    site.unmount();
    assert!(mount.wait().unwrap().success());
}
