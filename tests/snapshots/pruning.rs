//! What `prune` must keep after a restore, or after the clock was wrong.

use std::process::Command;

use crate::snapshots::sample::*;
use crate::support::*;

fn snapshot_at(site: &Site, offset: &str, name: &str) {
    let mut faketime = Command::new("faketime");
    faketime.args(["-f", offset, PROGRAM, "snapshot", "create"]);
    succeed(faketime.arg(&site.store).arg(name));
}

#[test]
fn the_snapshot_that_a_restore_takes_does_not_displace_a_backup() {
    let site = Site::new();
    site.ok(&["init", "store"]);
    snapshot(&site, "early");
    snapshot(&site, "good");
    site.ok(&["snapshot", "restore", "store", "good"]);
    let (_, pruned) = site.json(&["snapshot", "prune", "store", "--keep-daily", "1"]);
    assert_eq!(pruned["deleted"], serde_json::json!(["early"]));
    let kept = pruned["kept"].as_array().unwrap();
    assert_eq!((kept.len(), kept[0].as_str()), (2, Some("good")));
    // Also when a later backup makes it other than the last.
    snapshot(&site, "next");
    site.ok(&["snapshot", "restore", "store", "good"]);
    snapshot(&site, "last");
    site.ok(&["snapshot", "prune", "store", "--keep-last", "2"]);
    assert!(names(&site).contains(&"next".into()));
}

#[test]
fn a_wrong_clock_costs_no_snapshot_that_was_just_taken() {
    let site = Site::new();
    site.ok(&["init", "store"]);
    let prune = ["snapshot", "prune", "store", "--keep-last", "1"];
    snapshot_at(&site, "+6000d", "ahead");
    snapshot(&site, "today");
    let notes = site.notes(&prune);
    assert!(
        notes.contains("ahead is dated in the future") && !notes.contains("today"),
        "{notes}"
    );
    snapshot_at(&site, "-6000d", "behind");
    site.ok(&prune);
    assert_eq!(names(&site), ["behind", "today", "ahead"]);
}

#[test]
fn a_prefix_that_matches_nothing_is_pointed_out() {
    let site = Site::new();
    site.ok(&["init", "store"]);
    snapshot(&site, "nightly-1");
    let prune = |prefix| {
        site.notes(&[
            "snapshot",
            "prune",
            "store",
            "--keep-last=1",
            "--prefix",
            prefix,
        ])
    };
    assert!(prune("nighty-").contains("check --prefix"));
    assert_eq!(prune("nightly-"), "");
}

#[test]
fn pruning_a_store_that_is_not_mounted_gives_all_its_space_back() {
    let site = Site::mounted(&["--chunker", "fixed", "--chunk-size", "1K"]);
    std::fs::write(site.path("large"), noise(1, 50 << 20)).unwrap();
    snapshot(&site, "old");
    site.sh("rm large; echo text >small");
    snapshot(&site, "new");
    site.unmount();
    let in_packs = || -> u64 {
        let packs = site.packs().into_iter();
        packs.map(|pack| pack.metadata().unwrap().len()).sum()
    };
    assert!(in_packs() > 50 << 20);

    // On this clock any time limit would pass at once.
    let mut prune = Command::new("faketime");
    prune.args(["-f", "+0 x10000", PROGRAM, "snapshot", "prune"]);
    succeed(prune.arg(&site.store).args(["--keep-last", "1"]));
    assert!(in_packs() < 1 << 20, "{}", in_packs());
    site.assert_clean();
}

#[test]
fn keep_within_counts_back_from_the_newest_snapshot() {
    let site = Site::new();
    site.ok(&["init", "store"]);
    for days in [50, 40, 33, 30] {
        snapshot_at(&site, &format!("-{days}d"), &days.to_string());
    }
    let prune = |within| ["snapshot", "prune", "store", "--keep-within", within];
    for doubtful in ["6m", "1y2m", "0", "30", "soon"] {
        assert_eq!(site.run(&prune(doubtful)).status.code(), Some(2));
    }
    assert_eq!(
        site.ok(&prune("2w")),
        "deleted 50\nkept 40 (within)\nkept 33 (within)\nkept 30 (within)\n"
    );
    site.ok(&[&prune("1h30m")[..], &["--keep-last", "2"]].concat());
    assert_eq!(names(&site), ["33", "30"]);
}

#[test]
fn keep_within_counts_days_in_local_time_and_hours_as_they_pass() {
    let mut site = Site::new();
    // Summer time ends in the night to 26 October 2025.
    let lisbon = "WET0WEST,M3.5.0/1,M10.5.0";
    site.environment.push(("TZ".into(), lisbon.into()));
    site.ok(&["init", "store"]);
    for day in ["23", "24", "25", "26"] {
        let time = format!("2025-10-{day} 04:00:00");
        site.ok_at(&time, &["snapshot", "create", "store", day]);
    }
    for (within, kept) in [("2d23h", 3), ("2d", 3), ("48h", 2)] {
        site.ok(&["snapshot", "prune", "store", "--keep-within", within]);
        assert_eq!(names(&site).len(), kept, "{within}");
    }
}

#[test]
fn a_dry_run_and_du_count_what_only_the_chosen_snapshots_share() {
    let site = Site::mounted(&[]);
    std::fs::write(site.path("shared"), noise(1, 2 << 20)).unwrap();
    snapshot(&site, "a");
    snapshot(&site, "b");
    site.sh("rm shared");
    snapshot(&site, "c");

    let du = ["du", "mnt/.snapshots/a", "mnt/.snapshots/b"];
    let (_, usage) = site.json(&du);
    let freed = |usage: &serde_json::Value| usage["exclusive_bytes"].as_u64().unwrap();
    let together = freed(&usage["together"]);
    assert!(freed(&usage["paths"][0]) + freed(&usage["paths"][1]) < 50_000);
    assert!((2 << 20..(2 << 20) + 50_000).contains(&together), "{usage}");
    assert!(site.ok(&du).ends_with("MiB  these 2 snapshots together\n"));

    let prune = ["snapshot", "prune", "mnt", "--keep-last=1", "--dry-run"];
    assert_eq!(site.json(&prune).1["freed_bytes"], together);
    assert!(site.ok(&prune).contains("would free 2.0"));
    assert_eq!(names(&site), ["a", "b", "c"]);
}
