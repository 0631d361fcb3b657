//! In a series of versions whose first is gone, the optimizer stores the old against the newest.

use std::fs;

use crate::support::*;

const LEN: usize = 4 << 20;

/// Writes versions that each follow from the one before, and keeps the last three.
fn write_series(site: &Site, count: u64) -> Vec<(String, Vec<u8>)> {
    let mut bytes = noise(1, LEN);
    let mut kept = Vec::new();
    for number in 0..count {
        let mut rng = fastrand::Rng::with_seed(number);
        for part in bytes.chunks_exact_mut(4096) {
            let at = rng.usize(..part.len() - 16);
            rng.fill(&mut part[at..at + 16]);
        }
        fs::write(site.path(number.to_string()), &bytes).unwrap();
        kept.push((number.to_string(), bytes.clone()));
        if kept.len() > 3 {
            fs::remove_file(site.path(kept.remove(0).0)).unwrap();
        }
    }
    kept
}

#[test]
fn the_newest_version_comes_to_need_no_other() {
    let site = Site::mounted(&[]);
    let kept = write_series(&site, 12);
    site.ok(&["gc", "mnt"]);
    let before = site.stat("stored_bytes");
    assert!(site.stat("base_only_bytes") > LEN as u64 * 9 / 10);
    site.ok(&["optimize", "mnt"]);
    assert_eq!(site.stat("base_only_bytes"), 0);
    assert!(site.stat("stored_bytes") < before, "{}", site.stats());
    site.remount(&[]);
    for (name, bytes) in &kept {
        assert_holds(&site.path(name), bytes);
    }
    site.assert_clean();

    for (name, _) in &kept[..2] {
        fs::remove_file(site.path(name)).unwrap();
    }
    site.ok(&["gc", "mnt"]);
    assert_eq!(site.stat("difference_chunks"), 0);
    assert_eq!(site.stat("base_only_bytes"), 0);
}

#[test]
fn a_reversed_series_is_pushed_and_rebuilt_whole() {
    let (site, copy) = (Site::mounted(&[]), Site::new());
    let push = || site.ok(&["push", "mnt", copy.store.to_str().unwrap()]);
    let mut kept = write_series(&site, 12);
    site.ok(&["snapshot", "create", "mnt", "before"]);
    push();
    site.ok(&["optimize", "mnt"]);
    assert_eq!(site.stat("base_only_bytes"), 0);
    kept.push(("next".into(), edited(&kept[2].1, 99, 4000)));
    fs::write(site.path("next"), &kept[3].1).unwrap();
    site.ok(&["snapshot", "create", "mnt", "after"]);
    push();

    site.unmount();
    fs::remove_file(site.store.join("meta.redb")).unwrap();
    assert_eq!(site.json(&["fsck", "--repair", "store"]).0, 1);
    for site in [&site, &copy] {
        site.mount(&[]);
        for (name, bytes) in &kept {
            assert_holds(&site.path(format!(".snapshots/after/{name}")), bytes);
        }
        site.assert_clean();
    }
}

#[test]
fn a_reversal_costs_a_replica_no_second_copy() {
    let (site, copy) = (Site::mounted(&[]), Site::new());
    let push = |name| {
        site.ok(&["snapshot", "create", "mnt", name]);
        site.ok(&["push", "mnt", copy.store.to_str().unwrap()]);
        let stats = copy.json(&["stats", "store"]).1;
        stats["stored_bytes"].as_u64().unwrap()
    };
    let kept = write_series(&site, 12);
    let before = push("before");
    site.ok(&["optimize", "mnt"]);
    assert_eq!(site.stat("base_only_bytes"), 0);
    fs::write(site.path("next"), edited(&kept[2].1, 99, 4000)).unwrap();
    let growth = push("after") - before;
    assert!(growth < LEN as u64 / 4, "{growth}");
}

#[test]
fn copies_that_each_left_one_template_keep_it_as_their_base() {
    let site = Site::mounted(&[]);
    let template = noise(1, LEN);
    fs::write(site.path("template"), &template).unwrap();
    for number in 0..40 {
        let copy = edited(&template, number, 600);
        fs::write(site.path(number.to_string()), copy).unwrap();
    }
    fs::remove_file(site.path("template")).unwrap();
    site.ok(&["gc", "mnt"]);
    let before = site.stat("stored_bytes");
    site.ok(&["optimize", "mnt"]);
    assert!(site.stat("stored_bytes") <= before, "{}", site.stats());
    assert!(site.stat("base_only_bytes") > LEN as u64 * 9 / 10);
}

#[test]
fn a_nearly_full_disk_is_optimized_all_the_same() {
    if !has_root_for("a small disk") {
        return;
    }
    let site = Site::new();
    let mut bytes = noise(1, 3 * LEN);
    for number in 0..8 {
        bytes = edited(&bytes, number, 600);
        fs::write(site.outside(format!("version-{number}")), &bytes).unwrap();
    }
    site.sh_in_private(
        r#"mkdir disk; mount -t tmpfs -o size=64M small disk
        "$DEDUPFS" mount disk/store mnt
        cp version-? mnt; rm mnt/version-[0-5]; "$DEDUPFS" unmount mnt
        head -c $(($(df --output=avail -B1 disk | tail -1) - 4000000)) /dev/zero >disk/filler
        "$DEDUPFS" optimize disk/store --json | grep '"unoptimized_bytes":0'
        "$DEDUPFS" mount disk/store mnt; cmp version-6 mnt/version-6; cmp version-7 mnt/version-7
        "$DEDUPFS" unmount mnt; "$DEDUPFS" fsck --data disk/store"#,
    );
}
