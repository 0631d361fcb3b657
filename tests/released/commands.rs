//! The JSON keys and exit codes that programs rely on. Keys may be added, and never taken away.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::Stdio;

use serde_json::Value;

use crate::support::*;

/// A call, and its keys. A dot leads into a list's first object.
const KEYS: &[(&str, &str)] = &[
    ("snapshot create mnt s", "name time files logical_bytes"),
    (
        "snapshot list mnt",
        "snapshots.name snapshots.time snapshots.files snapshots.logical_bytes",
    ),
    (
        "push mnt backup",
        "copied present conflicts deleted logical_bytes sent_bytes received_bytes",
    ),
    (
        "pull backup mnt",
        "copied present conflicts deleted logical_bytes sent_bytes received_bytes",
    ),
    (
        "backup mnt . --series b",
        "name time files changed_files logical_bytes read_bytes added_bytes skipped unsteady dry_run",
    ),
    (
        "extract mnt s --to out",
        "files logical_bytes failed dry_run",
    ),
    (
        "ls mnt s",
        "entries.path entries.type entries.mode entries.uid entries.gid entries.size entries.mtime",
    ),
    (
        "find mnt file",
        "matches.snapshot matches.change matches.path gone",
    ),
    ("snapshot list mnt --series b", "snapshots.series"),
    ("snapshot list backup", "snapshots.arrived"),
    (
        "health mnt",
        "series.name series.snapshots series.last_snapshot series.age_seconds series.logical_bytes",
    ),
    ("snapshot restore mnt s", "restored kept"),
    ("snapshot delete mnt s", "deleted"),
    ("snapshot prune mnt --keep-last 1", "kept deleted dry_run"),
    (
        "stats mnt",
        "files logical_bytes unique_bytes stored_bytes reclaimable_bytes chunks difference_chunks ratio \
         saved_by_duplicates_bytes saved_by_differences_bytes saved_by_compression_bytes base_only_bytes \
         metadata_bytes snapshots snapshot_logical_bytes snapshot_only_bytes store chunker chunk_size hash \
         compression delta mountpoint device index",
    ),
    (
        "fsck mnt",
        "clean damaged_files problems problem_count mended mended_count",
    ),
    ("gc mnt", "freed_bytes stored_bytes"),
    ("optimize mnt", "freed_bytes stored_bytes finished"),
    ("config mnt", "compression delta"),
    (
        "du mnt/file",
        "paths.path paths.logical_bytes paths.exclusive_bytes",
    ),
    (
        "estimate mnt",
        "files logical_bytes unique_bytes stored_bytes ratio skipped",
    ),
    (
        "chunks mnt/file",
        "chunks.offset chunks.length chunks.fingerprint",
    ),
    (
        "splits mnt/file",
        "splits.offset splits.length splits.fingerprint mapped read_bytes",
    ),
    (
        "devices",
        "chosen reason devices.device devices.passed devices.bytes_per_second",
    ),
];

fn words(text: &str) -> Vec<&str> {
    text.split_whitespace().collect()
}

#[test]
fn every_command_keeps_its_json_keys() {
    let site = Site::mounted(&[]);
    fs::write(site.path("file"), prose(1, 100_000)).unwrap();
    for (call, keys) in KEYS {
        let (code, object) = site.json(&words(call));
        assert_eq!(code, 0, "{call}");
        for key in words(keys) {
            let found = object.pointer(&format!("/{}", key.replace('.', "/0/")));
            assert!(found.is_some_and(|it| !it.is_null()), "{call} lacks {key}");
        }
    }
}

#[test]
fn with_no_target_stats_and_fsck_mean_the_mount_that_we_are_in_or_else_all() {
    let sites = [Site::mounted(&[]), Site::mounted(&[])];
    let inside = |call: &str| {
        succeed(
            sites[0]
                .command(&words(call))
                .current_dir(sites[0].path("")),
        )
    };
    let stats: Value = serde_json::from_str(&inside("stats --json")).unwrap();
    assert_eq!(stats["store"].as_str(), sites[0].store.to_str());
    assert!(inside("fsck").contains(sites[0].store.to_str().unwrap()));

    let (_, all) = sites[0].json(&["stats"]);
    for site in &sites {
        let mut stores = all["mounts"]
            .as_array()
            .unwrap()
            .iter()
            .map(|it| it["store"].as_str());
        assert!(stores.any(|store| store == site.store.to_str()), "{all}");
    }
    assert!(sites[0].refused(&["fsck"], 8).contains("several stores"));
}

#[test]
fn every_command_keeps_its_exit_codes() {
    let site = Site::new();
    let code = |call: &str| site.run(&words(call)).status.code().unwrap();
    for call in [
        "stats x",
        "gc x",
        "du x",
        "estimate x",
        "chunks x",
        "splits x",
        "unmount x",
        "mount x y",
        "snapshot list x",
        "push x y",
        "pull x y",
    ] {
        assert_eq!(
            [
                code(call),
                code(&format!("{call} --nosuch")),
                code(&format!("{call} --help"))
            ],
            [1, 2, 0],
            "{call}"
        );
    }
    assert_eq!(
        [
            "init store",
            "init store",
            "nosuch",
            "fsck store",
            "fsck x",
            "fsck --nosuch"
        ]
        .map(code),
        [0, 1, 2, 0, 8, 8]
    );
    fs::remove_file(site.store.join("packs/dedupfs.json")).unwrap();
    assert_eq!(
        ["fsck store", "fsck --repair store", "fsck store"].map(code),
        [4, 1, 0]
    );
}

#[test]
fn stats_are_also_metrics_and_can_be_watched_until_the_reader_leaves() {
    let site = Site::mounted(&[]);
    let metrics = site.ok(&["stats", "mnt", "--prometheus"]);
    assert!(
        metrics.contains(&format!(
            "\ndedupfs_files{{store=\"{}\"}} 0\n",
            site.store.display()
        )),
        "{metrics}"
    );
    let mut watching = site.command(&["stats", "--watch", "mnt", "--json"]);
    let mut watching = watching
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let lines = BufReader::new(watching.stdout.take().unwrap()).lines();
    let mut files =
        lines.map(|line| serde_json::from_str::<Value>(&line.unwrap()).unwrap()["files"].take());
    assert_eq!(files.next().unwrap(), 0);
    fs::write(site.path("file"), "").unwrap();
    assert!(files.any(|count| count == 1));
    drop(files);
    assert_eq!(watching.wait_with_output().unwrap().stderr, b"");
}
