//! Snapshots in `stats`, `du`, `gc` and `fsck`.

use std::fs;
use std::path::PathBuf;

use dedupfs::store::{Options, image};
use dedupfs::volume::Volume;
use serde_json::json;

use crate::snapshots::sample::*;
use crate::support::*;

#[test]
fn the_space_that_only_a_snapshot_needs_is_shown_and_comes_back_with_its_deletion() {
    let site = Site::mounted(&[]);
    fs::write(site.path("kept"), noise(1, 1_000_000)).unwrap();
    fs::write(site.path("gone"), noise(2, 3_000_000)).unwrap();
    snapshot(&site, "s");
    fs::remove_file(site.path("gone")).unwrap();
    site.ok(&["gc", "mnt"]);
    let keys = ["snapshots", "logical_bytes", "snapshot_logical_bytes"];
    assert_eq!(keys.map(|key| site.stat(key)), [1, 1_000_000, 4_000_000]);
    assert_eq!(site.stat("snapshot_only_bytes") / 100_000, 30);
    let du = |path| {
        let usage = &site.json(&["du", path]).1["paths"][0];
        ["logical_bytes", "exclusive_bytes"].map(|key| usage[key].as_u64().unwrap() / 100_000)
    };
    assert_eq!(du("mnt"), [10, 0]);
    assert_eq!(du("mnt/.snapshots/s"), [40, 30]);
    assert_eq!(du("mnt/.snapshots/s/gone"), [30, 0]);
    snapshot(&site, "t");
    assert_eq!(
        [du("mnt/.snapshots/t"), du("mnt/.snapshots")],
        [[10, 0], [50, 30]]
    );

    site.ok(&["snapshot", "delete", "mnt", "s"]);
    eventually("the space comes back by itself", || {
        site.disk_usage() < 2_500_000
    });
    assert_holds(&site.path(".snapshots/t/kept"), &noise(1, 1_000_000));
    fs::remove_file(site.path("kept")).unwrap();
    site.ok(&["snapshot", "delete", "mnt", "t"]);
    site.ok(&["gc", "mnt"]);
    assert_eq!(site.stat("chunks"), 0);
    site.assert_clean();
}

#[test]
fn rot_is_named_in_each_snapshot_that_it_hits() {
    let site = Site::mounted(&[]);
    fs::create_dir(site.path("d")).unwrap();
    fs::write(site.path("d/old"), noise(1, 500_000)).unwrap();
    snapshot(&site, "one");
    fs::rename(site.path("d/old"), site.path("new")).unwrap();
    snapshot(&site, "two");
    fs::remove_file(site.path("new")).unwrap();
    site.unmount();
    damage_bytes(&site, &noise(1, 500_000)[250_000..][..16]);
    let (code, report) = site.json(&["fsck", "--data", "store"]);
    let hit = json!([".snapshots/one/d/old", ".snapshots/two/new"]);
    assert_eq!((code, &report["damaged_files"]), (4, &hit));
}

#[test]
fn snapshots_outlive_the_loss_of_the_database() {
    let site = Site::mounted(&[]);
    fill(&site);
    let before = describe(&site, ".");
    snapshot(&site, "s");
    site.sh("find . -mindepth 1 -delete");
    site.unmount();
    fs::remove_file(site.store.join("meta.redb")).unwrap();
    assert_eq!(site.json(&["fsck", "--repair", "store"]).0, 1);
    site.ok(&["gc", "store"]);
    site.assert_clean();
    site.mount(&[]);
    assert_eq!(describe(&site, ".snapshots/s"), before);
}

#[test]
fn a_snapshot_with_a_damaged_page_is_named_and_can_be_deleted() {
    let site = Site::mounted(&[]);
    site.sh("echo text >name-in-the-leaf");
    snapshot(&site, "s");
    site.sh("mv name-in-the-leaf renamed");
    site.unmount();
    damage_bytes(&site, b"name-in-the-leaf");
    let (code, report) = site.json(&["fsck", "--data", "store"]);
    assert_eq!(
        (code, &report["damaged_files"]),
        (4, &json!([".snapshots/s"]))
    );
    site.ok(&["snapshot", "delete", "store", "s"]);
    assert_eq!(site.json(&["fsck", "--repair", "store"]).0, 1);
    site.assert_clean();
    site.mount(&[]);
    assert_holds(&site.path("renamed"), b"text\n");
}

/// A store with two snapshots, and the pack and offset of a byte in the last leaf of the second.
fn with_a_known_leaf() -> (Site, PathBuf, u64) {
    let site = Site::mounted(&[]);
    snapshot(&site, "empty");
    site.sh("seq 1500 | xargs touch; echo text >last");
    snapshot(&site, "s");
    site.unmount();
    let disk = dedupfs::disk::LocalDisk::peek(&site.store).unwrap();
    let options = Options::new(false, dedupfs::base::memory::Memory::new(64 << 20));
    let volume = Volume::open(std::sync::Arc::new(disk), options, 0).unwrap();
    let store = volume.store();
    let (_, taken) = dedupfs::fs::snapshot::require(&store.rows(), b"s").unwrap();
    let branch = image::children(store.reader(), taken.root).unwrap()[0].page;
    let leaf = image::children(store.reader(), branch)
        .unwrap()
        .pop()
        .unwrap();
    let location = store
        .reader()
        .descriptor(leaf.page)
        .unwrap()
        .unwrap()
        .location;
    let pack = site.store.join(location.at.pack.file());
    (site, pack, location.end().offset - 1)
}

#[test]
fn a_restore_does_not_entrust_the_live_tree_to_a_rotten_page() {
    let (site, pack, in_leaf) = with_a_known_leaf();
    site.drop_parity();
    flip_byte(&pack, in_leaf);
    site.mount(&[]);
    let (live, (_, restored)) = (
        describe(&site, "."),
        site.json(&["snapshot", "restore", "mnt", "empty"]),
    );
    assert_eq!(
        describe(
            &site,
            &format!(".snapshots/{}", restored["kept"].as_str().unwrap())
        ),
        live
    );
}

#[test]
fn a_page_that_a_repair_could_not_read_is_a_problem_only_until_it_reads_again() {
    let (site, pack, in_leaf) = with_a_known_leaf();
    site.drop_parity();
    let fsck = |flags: &[&str]| site.json(&[&["fsck", "store"], flags].concat()).0;
    flip_byte(&pack, in_leaf);
    assert_eq!([fsck(&["--repair"]), fsck(&[])], [4, 4]);
    flip_byte(&pack, in_leaf);
    assert_eq!(
        [fsck(&[]), fsck(&["--repair"]), fsck(&["--data"])],
        [0, 0, 0]
    );
    site.ok(&["push", "store", "elsewhere"]);
}
