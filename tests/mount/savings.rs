//! Similar data is stored as deltas, and the reports say where the space went.

use std::fs;
use std::io::Write;

use serde_json::json;

use crate::support::*;

#[test]
fn a_new_version_with_every_chunk_changed_costs_little_also_after_a_remount() {
    let (old, site) = (prose(1, 20_000_000), Site::mounted(&[]));
    let new = [b"shifted", &edited(&old, 2, 4000)[..]].concat();
    fs::write(site.path("old"), &old).unwrap();
    site.remount(&[]);
    let before = site.stat("stored_bytes");
    fs::write(site.path("new"), &new).unwrap();
    site.remount(&[]);
    assert_holds(&site.path("new"), &new);

    let stats = site.stats();
    let of = |key: &str| stats[key].as_u64().unwrap();
    assert!(
        of("stored_bytes") < before + before / 20,
        "{before} before, and now {stats}"
    );
    assert_eq!(of("saved_by_duplicates_bytes"), 0);
    assert!(
        of("saved_by_differences_bytes") > before * 8 / 10,
        "{stats}"
    );
    let saved = of("saved_by_differences_bytes") + of("saved_by_compression_bytes");
    let added = of("base_only_bytes") + of("metadata_bytes") + of("reclaimable_bytes");
    assert_eq!(of("logical_bytes") - saved + added, of("stored_bytes"));
}

#[test]
fn without_deltas_the_same_version_costs_as_much_again() {
    let (old, site) = (noise(1, 5_000_000), Site::mounted(&["--no-delta"]));
    fs::write(site.path("old"), &old).unwrap();
    fs::write(site.path("new"), edited(&old, 2, 4000)).unwrap();
    assert!(site.stat("stored_bytes") > 10_000_000 && site.stat("difference_chunks") == 0);
}

#[test]
fn a_rewritten_page_is_stored_against_the_chunk_that_it_replaces() {
    use std::os::unix::fs::FileExt;
    let (mut data, site) = (noise(1, 20_000_000), Site::mounted(&[]));
    fs::write(site.path("database"), &data).unwrap();
    // The database grows in steps as large as what is measured here, and parity comes when it will.
    let data_bytes = || {
        let stats = site.stats();
        let bytes = |key: &str| stats[key].as_u64().unwrap();
        bytes("stored_bytes") - bytes("metadata_bytes") - bytes("parity_bytes")
    };
    let before = data_bytes();
    let file = fs::OpenOptions::new()
        .write(true)
        .open(site.path("database"))
        .unwrap();
    for page in (0..data.len() - 8192).step_by(25 * 8192) {
        data[page + 100] ^= 1;
        file.write_all_at(&data[page..page + 8192], page as u64)
            .unwrap();
    }
    drop(file);
    assert!(
        data_bytes() < before + 98 * 8192 / 4,
        "{before} before, and now {}",
        site.stats()
    );
    site.remount(&[]);
    assert_holds(&site.path("database"), &data);
}

#[test]
fn the_pages_of_a_busy_file_take_no_space_once_it_is_cut_again() {
    use std::os::unix::fs::FileExt;
    let (mut data, site) = (noise(1, 8_000_000), Site::mounted(&[]));
    fs::write(site.path("database"), &data).unwrap();
    site.ok(&["snapshot", "create", "mnt", "before"]);
    let data_bytes = || {
        site.ok(&["gc", "--all", "mnt"]);
        site.stat("stored_bytes") - site.stat("metadata_bytes") - site.stat("parity_bytes")
    };
    let before = data_bytes();
    let file = fs::OpenOptions::new()
        .write(true)
        .open(site.path("database"))
        .unwrap();
    for page in (0..data.len() - 4096).step_by(5 * 4096) {
        data[page + 100] ^= 1;
        file.write_all_at(&data[page..page + 4096], page as u64)
            .unwrap();
    }
    drop(file);
    let added = data_bytes().saturating_sub(before);
    assert!(added < data.len() as u64 / 5 / 8, "{added} bytes more");
    site.remount(&[]);
    assert_holds(&site.path("database"), &data);
}

#[test]
fn du_says_what_deleting_would_free() {
    let site = Site::mounted(&[]);
    fs::create_dir(site.path("pair")).unwrap();
    for (name, seed) in [("own", 1), ("pair/a", 2), ("linked", 3), ("cloned", 4)] {
        fs::write(site.path(name), noise(seed, 9_000_000)).unwrap();
    }
    // The sync stores a piece of a chunk as a delta, which is unused once the chunk is whole.
    let mut copy = fs::File::create(site.path("pair/b")).unwrap();
    for part in noise(2, 9_000_000).chunks(2_000_000) {
        copy.write_all(part).unwrap();
        copy.sync_all().unwrap();
    }
    drop(copy);
    fs::hard_link(site.path("linked"), site.path("pair/link")).unwrap();
    fs::copy(site.path("cloned"), site.path("clone")).unwrap();
    let paths = [
        "mnt/own",
        "mnt/pair/a",
        "mnt/pair",
        "mnt/linked",
        "mnt/clone",
        "mnt",
    ];
    let (code, report) = site.json(&[&["du"], &paths[..]].concat());
    let lines = report["paths"].as_array().unwrap().iter();
    let millions = lines.map(|line| {
        ["logical_bytes", "exclusive_bytes"].map(|key| line[key].as_u64().unwrap() / 1_000_000)
    });
    assert_eq!(
        millions.collect::<Vec<_>>(),
        [[9, 9], [9, 0], [27, 9], [9, 0], [9, 0], [54, 36]]
    );
    assert_eq!(
        (code, &report["paths"][1]["path"]),
        (0, &json!("mnt/pair/a"))
    );
}

#[test]
fn deltas_against_a_snapshots_data_are_not_taken_for_compression() {
    let (old, site) = (noise(1, 3_000_000), Site::mounted(&[]));
    fs::write(site.path("file"), &old).unwrap();
    site.ok(&["snapshot", "create", "mnt", "old"]);
    fs::write(site.path("file"), edited(&old, 2, 9000)).unwrap();
    assert!(
        site.stat("saved_by_differences_bytes") > 2_900_000,
        "{}",
        site.stats()
    );
}
