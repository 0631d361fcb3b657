//! The space of deleted data comes back, and nothing else goes with it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::{fs, thread};

use dedupfs::base::memory::Memory;
use dedupfs::base::progress::NoProgress;
use dedupfs::disk::LocalDisk;
use dedupfs::fs::{Ino, Inode};
use dedupfs::store::Options;
use dedupfs::store::job::{Effort, Kind};
use dedupfs::volume::Volume;

use crate::support::*;

#[test]
fn deleting_old_versions_leaves_about_a_fresh_store_of_the_newest_and_then_nothing() {
    let (site, fresh) = (Site::mounted(&[]), Site::mounted(&[]));
    let mut version = prose(1, 20_000_000);
    for n in 0..4 {
        version = edited(&version, n, 60);
        fs::write(site.path(n.to_string()), &version).unwrap();
    }
    fs::write(fresh.path("3"), &version).unwrap();
    fresh.unmount();
    (0..3).for_each(|n| fs::remove_file(site.path(n.to_string())).unwrap());
    site.remount(&[]);
    site.ok(&["gc", "mnt"]);
    assert!(
        site.disk_usage() < fresh.disk_usage() * 11 / 10,
        "{} beside {}",
        site.stats(),
        fresh.stats()
    );
    assert_holds(&site.path("3"), &version);
    site.assert_clean();

    fs::remove_file(site.path("3")).unwrap();
    site.remount(&[]);
    site.ok(&["gc", "mnt"]);
    assert!(
        site.stat("chunks") == 0 && site.disk_usage() < 1_000_000,
        "{}",
        site.stats()
    );
}

#[test]
fn dead_and_sparse_packs_go_by_themselves() {
    let site = Site::mounted(&[]);
    (0..80).for_each(|n| fs::write(site.path(n.to_string()), noise(n, 1_000_000)).unwrap());
    assert!(site.stat("stored_bytes") > 80_000_000);
    let is_kept = |n: &u64| *n > 40 && n.is_multiple_of(4);
    (0..80)
        .filter(|n| !is_kept(n))
        .for_each(|n| fs::remove_file(site.path(n.to_string())).unwrap());
    eventually("the space comes back", || site.disk_usage() < 11_000_000);
    site.remount(&[]);
    (0..80)
        .filter(is_kept)
        .for_each(|n| assert_holds(&site.path(n.to_string()), &noise(n, 1_000_000)));
}

#[test]
fn a_pack_that_goes_while_others_are_rewritten_is_not_missed() {
    let site = Site::new();
    site.ok(&["init", "store"]);
    let disk = Arc::new(LocalDisk::lock(&site.store, true).unwrap().unwrap());
    let options = Options {
        pack_size: Some(600_000),
        ..Options::new(true, Memory::new(64 << 20))
    };
    let fs = Volume::open(disk, options, 0).unwrap();
    // Twelve packs that are half dead, and an open one that is all dead.
    for n in 0..25 {
        let (name, new) = ([b'a' + n], Inode::new(libc::S_IFREG | 0o600, 0, 0));
        let (ino, _) = fs
            .namespace()
            .create(Ino::ROOT, Some(&name), new, 0)
            .unwrap();
        fs.files()
            .write(ino, 0, &noise(n.into(), 300_000), 0)
            .unwrap();
        if n % 2 == 0 {
            fs.namespace().unlink(Ino::ROOT, &name).unwrap();
            fs.namespace().forget(ino);
        }
    }
    assert_eq!(site.packs().len(), 13);
    fs.store()
        .run(Kind::COLLECTING, Effort::Routine, &NoProgress)
        .unwrap();
    assert!(site.disk_usage() < 4_500_000, "{}", site.disk_usage());
}

#[test]
fn the_metadata_shrinks_too() {
    let site = Site::mounted(&["--chunker", "fixed", "--chunk-size", "1K"]);
    let database = || site.store.join("meta.redb").metadata().unwrap().len();
    fs::write(site.path("file"), noise(1, 60_000_000)).unwrap();
    site.stats();
    assert!(database() > 4_000_000);
    fs::remove_file(site.path("file")).unwrap();
    eventually("the store is small again", || site.disk_usage() < 2_000_000);
    site.assert_clean();
}

#[test]
fn a_long_series_gets_fresh_bases_and_levels_off() {
    let site = Site::mounted(&[]);
    let (mut version, mut sizes) = (noise(1, 2_000_000), Vec::new());
    let mut rng = fastrand::Rng::with_seed(1);
    for n in 0..90 {
        for _ in 0..200 {
            let at = rng.usize(..version.len() - 100);
            rng.fill(&mut version[at..at + 100]);
        }
        fs::write(site.path(n.to_string()), &version).unwrap();
        if n >= 10 {
            fs::remove_file(site.path((n - 10).to_string())).unwrap();
        }
        if n % 5 == 4 {
            site.ok(&["gc", "mnt"]);
            sizes.push(site.disk_usage());
        }
    }
    let (early, late) = sizes.split_at(sizes.len() / 2);
    let [early, late] = [early, late].map(|sizes| *sizes.iter().max().unwrap());
    assert!(late < early * 12 / 10 && late < 9_000_000, "{sizes:?}");
    site.remount(&[]);
    assert_holds(&site.path("89"), &version);
}

#[test]
fn writers_of_the_same_content_race_deletes_and_gc() {
    let site = Site::mounted(&["--chunk-size", "8K", "--memory", "64M"]);
    let contents: Vec<_> = (0..6)
        .map(|n| edited(&prose(n / 3, 300_000), n, 2000))
        .collect();
    let is_done = AtomicBool::new(false);
    let write_and_delete = |seed: u64| {
        let (mut rng, path) = (fastrand::Rng::with_seed(seed), site.path(seed.to_string()));
        for _ in 0..150 {
            let content = &contents[rng.usize(..contents.len())];
            fs::write(&path, content).unwrap();
            assert_holds(&path, content);
            fs::remove_file(&path).unwrap();
        }
        fs::write(&path, &contents[seed as usize]).unwrap();
    };
    thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Ordering::SeqCst) {
                site.ok(&["gc", "mnt"]);
            }
        });
        let writers: Vec<_> = (0..4)
            .map(|seed| scope.spawn(move || write_and_delete(seed)))
            .collect();
        let results: Vec<_> = writers
            .into_iter()
            .map(|writer| writer.join().is_ok())
            .collect();
        is_done.store(true, Ordering::SeqCst);
        assert_eq!(results, [true; 4]);
    });
    site.remount(&[]);
    (0..4).for_each(|n| assert_holds(&site.path(n.to_string()), &contents[n]));
    site.assert_clean();
}

#[test]
fn gc_says_what_the_last_few_percent_would_cost_and_takes_them_when_asked() {
    let site = Site::mounted(&[]);
    (0..200).for_each(|n| fs::write(site.path(n.to_string()), noise(n, 1_000_000)).unwrap());
    for n in (0..200).step_by(10) {
        fs::remove_file(site.path(n.to_string())).unwrap();
    }
    let gc = |flags: &[&str]| {
        let (_, done) = site.json(&[&["gc", "mnt"], flags].concat());
        ["freed_bytes", "remaining_bytes", "remaining_copy_bytes"]
            .map(|key| done[key].as_u64().unwrap())
    };
    let [freed, left, cost] = gc(&[]);
    assert!(freed > 5_000_000 && left > 5_000_000 && cost > 5 * left);
    let [freed, rest, _] = gc(&["--all"]);
    assert!(freed > left * 9 / 10 && rest == 0, "{freed} of {left}");
    site.assert_clean();
}

#[test]
fn a_dry_run_says_what_gc_then_frees_and_frees_nothing() {
    let site = Site::mounted(&["--optimize", "off"]);
    (0..8).for_each(|n| fs::write(site.path(n.to_string()), noise(n, 1_000_000)).unwrap());
    site.ok(&["gc", "mnt"]);
    (0..2).for_each(|n| fs::remove_file(site.path(n.to_string())).unwrap());
    site.unmount();
    let (_, forecast) = site.json(&["gc", "store", "--dry-run"]);
    let bytes = |answer: &serde_json::Value, key: &str| answer[key].as_u64().unwrap();
    assert_eq!(bytes(&forecast, "download_bytes"), 0);
    assert!(
        bytes(&forecast, "copy_bytes").abs_diff(6_000_000) < 100_000,
        "{forecast}"
    );
    assert!(site.disk_usage() > 8_000_000);
    let (_, done) = site.json(&["gc", "store"]);
    for answer in [forecast, done] {
        assert!(
            bytes(&answer, "freed_bytes").abs_diff(2_000_000) < 300_000,
            "{answer}"
        );
    }
}
