//! fsck finds what is wrong.

use std::fs;
use std::sync::Arc;

use dedupfs::base::ChunkId;
use dedupfs::base::memory::Memory;
use dedupfs::disk::LocalDisk;
use dedupfs::store::{Backend, Class, Counts, Options, Referrer, Store};
use serde_json::json;

use crate::support::*;

/// An unmounted store whose first chunks are those of `directory/file`.
fn filled() -> Site {
    let site = Site::mounted(&[]);
    fs::create_dir(site.path("directory")).unwrap();
    fs::write(site.path("directory/file"), noise(1, 1_000_000)).unwrap();
    fs::write(site.path("other"), noise(2, 1_000_000)).unwrap();
    site.unmount();
    site.assert_clean();
    site
}

#[test]
fn a_wrong_count_is_found_and_mended() {
    for change in [1, -1] {
        let site = filled();
        let disk = Arc::new(LocalDisk::lock(&site.store, true).unwrap().unwrap());
        let store = Store::open(
            Backend::local(disk.clone()),
            Options::new(true, Memory::new(64 << 20)),
        )
        .unwrap();
        store
            .change(Class::Freeing, |txn| {
                txn.adjust_refcount(Referrer::Tree, ChunkId(3), change)
            })
            .unwrap();
        store.save_all().unwrap();
        drop((store, disk));

        let (code, report) = site.json(&["fsck", "store"]);
        assert_eq!((code, &report["clean"]), (4, &json!(false)));
        assert!(
            report["problems"][0]
                .as_str()
                .unwrap()
                .contains("chunk 3 has a count"),
            "{report}"
        );
        assert_eq!(site.json(&["fsck", "--repair", "store"]).0, 1);
        site.assert_clean();
        site.mount(&[]);
        assert_holds(&site.path("directory/file"), &noise(1, 1_000_000));
    }
}

#[test]
fn a_missing_pack_is_found_without_reading_data() {
    let site = filled();
    fs::remove_file(&site.packs()[0]).unwrap();
    let (code, report) = site.json(&["fsck", "store"]);
    assert_eq!(
        (code, &report["damaged_files"]),
        (4, &json!(["directory/file", "other"])),
        "{report}"
    );
}

#[test]
fn a_flipped_byte_is_found_by_reading_data() {
    let site = filled();
    site.drop_parity();
    flip_byte(&site.packs()[0], 500_000);
    assert_eq!(site.json(&["fsck", "store"]).0, 0);
    let (code, report) = site.json(&["fsck", "--data", "store"]);
    assert_eq!(
        (code, &report["damaged_files"]),
        (4, &json!(["directory/file"])),
        "{report}"
    );
}

#[test]
fn each_rebuild_keeps_the_database_that_it_replaces() {
    let site = filled();
    let names = [
        "meta.redb.damaged",
        "meta.redb.damaged.2",
        "meta.redb.damaged.3",
    ];
    for (seed, name) in (0..).zip(names) {
        fs::write(site.store.join("meta.redb"), noise(seed, 10_000)).unwrap();
        let (_, report) = site.json(&["fsck", "--repair", "store"]);
        assert!(
            report["mended"][0].as_str().unwrap().ends_with(name),
            "{report}"
        );
    }
    for (seed, name) in (0..).zip(names) {
        assert_holds(&site.store.join(name), &noise(seed, 10_000));
    }
}

#[test]
fn health_knows_what_a_check_of_an_unmounted_store_has_found_until_that_is_mended() {
    let site = filled();
    site.drop_parity();
    let codes = |check: &[&str]| [check, &["health", "store"]].map(|call| site.json(call).0);
    let flip_and_check = || {
        flip_byte(&site.packs()[0], 500_000);
        codes(&["fsck", "--data", "store"])
    };
    assert_eq!(flip_and_check(), [4, 4]);
    assert_eq!(flip_and_check(), [0, 0]);
    assert_eq!(flip_and_check(), [4, 4]);
    assert_eq!(codes(&["fsck", "store"]), [4, 4]);

    site.mount(&[]);
    assert_eq!(site.json(&["health", "store"]).0, 4);
    fs::write(site.path("again"), noise(1, 1_000_000)).unwrap();
    site.unmount();
    assert_eq!(site.stat("damaged_chunks"), 0);
    site.assert_clean();
}
