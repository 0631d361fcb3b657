//! Parity, scrubbing and `health`, as an operator meets them.

use std::fs::{self, OpenOptions};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use serde_json::json;

use crate::support::*;

fn overwrite(pack: &Path, offset: u64, len: usize) {
    let file = OpenOptions::new().write(true).open(pack).unwrap();
    file.write_all_at(&noise(offset, len), offset).unwrap();
}

fn size_of(path: &Path) -> u64 {
    path.metadata().unwrap().len()
}

fn large_packs(site: &Site) -> Vec<PathBuf> {
    let packs = site.packs().into_iter();
    packs.filter(|pack| size_of(pack) > 1 << 20).collect()
}

/// A store that is not mounted, with the file `data`.
fn holding(flags: &[&str], len: usize) -> (Site, Vec<u8>) {
    let (site, data) = (Site::mounted(flags), noise(1, len));
    fs::write(site.path("data"), &data).unwrap();
    site.unmount();
    (site, data)
}

#[test]
fn bad_sectors_cost_no_byte_and_need_attention_until_they_are_acknowledged() {
    let (site, data) = holding(&[], 40 << 20);
    assert_eq!(site.json(&["health", "store"]).0, 0);
    let share = site.stat("parity_bytes") as f64 / data.len() as f64;
    assert!((0.01..0.014).contains(&share), "{share}");
    let packs = large_packs(&site);
    let sound: Vec<_> = packs.iter().map(|pack| fs::read(pack).unwrap()).collect();
    for pack in &packs {
        for quarter in 1..4 {
            overwrite(pack, size_of(pack) * quarter / 4 + 1, 8192);
        }
    }
    site.mount(&["--read-only"]);
    assert_holds(&site.path("data"), &data);
    assert_eq!(site.json(&["health", "mnt"]).0, 3);
    site.remount(&[]);
    assert!(fs::read(&packs[0]).unwrap() != sound[0]);
    assert_holds(&site.path("data"), &data);
    site.unmount();
    assert!(packs.iter().map(|pack| fs::read(pack).unwrap()).eq(sound));

    let (code, health) = site.json(&["health", "store"]);
    assert_eq!(
        (code, &health["status"], &health["damaged_chunks"]),
        (3, &json!("attention"), &json!(0))
    );
    assert!(
        health["problems"][0]
            .as_str()
            .unwrap()
            .contains("--acknowledge")
    );
    assert!(site.stat("healed_chunks") >= 6);
    let metrics = site.ok(&["stats", "--prometheus", "store"]);
    assert!(metrics.contains("dedupfs_healed_chunks_total{"));
    assert!(
        metrics
            .lines()
            .all(|line| !line.starts_with("# HELP") || line.ends_with('.')),
        "{metrics}"
    );
    assert_eq!(
        site.ok(&["health", "--acknowledge", "--quiet", "store"]),
        ""
    );
    assert_eq!(site.json(&["health", "store"]).0, 0);
    assert!(site.stat("healed_chunks") >= 6);

    assert!(
        size_of(&packs[0]) >= 32 << 20,
        "the disk is too small for a full pack"
    );
    overwrite(&packs[0], 1_000_001, 256 << 10);
    let (code, report) = site.json(&["fsck", "--data", "store"]);
    assert_eq!((code, &report["damaged_files"]), (4, &json!([])));
    assert_eq!(site.json(&["fsck", "--data", "--repair", "store"]).0, 1);
    site.assert_clean();
}

#[test]
fn beyond_the_parity_the_files_are_named_and_a_replica_heals_them() {
    let site = Site::mounted(&[]);
    let (first, second) = (noise(1, 2_000_000), noise(2, 2_000_000));
    fs::write(site.path("first"), &first).unwrap();
    site.remount(&[]);
    fs::write(site.path("second"), &second).unwrap();
    site.ok(&["snapshot", "create", "mnt", "both"]);
    site.ok(&["push", "mnt", "replica"]);
    site.unmount();
    overwrite(&large_packs(&site)[0], 500_000, 100_000);
    site.mount(&[]);
    assert_eq!(
        fs::read(site.path("first")).unwrap_err().raw_os_error(),
        Some(libc::EIO)
    );
    assert_holds(&site.path("second"), &second);
    site.unmount();
    let (code, health) = site.json(&["health", "store"]);
    assert!(
        code == 4
            && health["problems"][0]
                .as_str()
                .unwrap()
                .contains("pull --heal"),
        "{health}"
    );
    let (code, report) = site.json(&["fsck", "store"]);
    assert_eq!(
        (code, &report["damaged_files"]),
        (4, &json!([".snapshots/both/first", "first"]))
    );
    site.ok(&["pull", "--heal", "replica", "store"]);
    assert_eq!(site.json(&["health", "store"]).0, 3);
    site.mount(&[]);
    assert_holds(&site.path("first"), &first);
}

#[test]
fn a_mount_scrubs_by_itself_and_renews_damaged_parity() {
    let (site, _) = holding(&[], 3 << 20);
    let pack = large_packs(&site).remove(0);
    let parity = pack.with_extension("parity");
    let sound = [&pack, &parity].map(|path| fs::read(path).unwrap());
    overwrite(&pack, 70_000, 100);
    overwrite(&parity, 9000, 100);
    site.ok(&["config", "store", "scrub-every=1s"]);
    eventually("the scrub is overdue", || {
        site.json(&["health", "store"]).1["problems"]
            .to_string()
            .contains("overdue")
    });
    site.mount(&[]);
    eventually("it has scrubbed", || site.stats()["last_scrub"].is_u64());
    assert!([&pack, &parity].map(|path| fs::read(path).unwrap()) == sound);
    assert_eq!(site.stat("read_errors"), 2);
}

#[test]
fn config_adds_parity_to_old_packs_and_takes_it_away() {
    let (site, data) = holding(&["--parity", "0"], 3 << 20);
    let pack = large_packs(&site).remove(0);
    assert!(site.stat("parity_bytes") == 0 && !pack.with_extension("parity").exists());
    assert_eq!(
        site.run(&["config", "store", "parity=26"]).status.code(),
        Some(2)
    );
    assert!(
        site.refused(&["mount", "store", "mnt", "--parity", "2"], 1)
            .contains("config")
    );
    site.mount(&[]);
    site.ok(&["config", "mnt", "parity=10%"]);
    eventually("the job has been", || {
        site.stat("parity_bytes") > data.len() as u64 / 10
    });
    site.unmount();
    overwrite(&pack, 5000, 250_000);
    // The old parity mends the pack before the new is worked out.
    site.ok(&["config", "store", "parity=1"]);
    site.assert_clean();
    site.ok(&["config", "store", "parity=0"]);
    assert!(site.stat("parity_bytes") == 0 && !pack.with_extension("parity").exists());
}

#[test]
fn a_check_with_limits_is_gentle_and_goes_on_where_it_stopped() {
    let (site, _) = holding(&[], 4 << 20);
    let part = || {
        site.json(&[
            "fsck",
            "--data",
            "--bwlimit",
            "2M",
            "--max-duration",
            "1s",
            "store",
        ])
    };
    let started = Instant::now();
    let (code, report) = part();
    assert_eq!((code, &report["finished"]), (0, &json!(false)));
    assert!((0..10).any(|_| part().1["finished"] == true));
    assert!(started.elapsed() > Duration::from_millis(1400));
}

#[test]
fn a_repair_does_not_resume_behind_damage_that_a_check_has_left() {
    let (site, _) = holding(&[], 6 << 20);
    overwrite(&large_packs(&site)[0], 40_000, 8192);
    let part = ["fsck", "--bwlimit", "2M", "--max-duration", "1s", "store"];
    assert_eq!([(); 2].map(|()| site.json(&part).0), [4, 4]);
    let rest = ["fsck", "--repair", "--max-duration", "1h", "store"];
    assert_eq!(site.json(&rest).0, 1);
    site.assert_clean();
}

#[test]
fn a_repair_of_the_database_takes_up_the_parity_again() {
    let (site, _) = holding(&[], 3 << 20);
    let parity = large_packs(&site)[0].with_extension("parity");
    let sound = fs::read(&parity).unwrap();
    overwrite(&parity, 9000, 100);
    fs::remove_file(site.store.join("meta.redb")).unwrap();
    assert_eq!(site.json(&["fsck", "--repair", "store"]).0, 1);
    assert!(fs::read(&parity).unwrap() == sound);
    assert!(site.stat("parity_bytes") >= sound.len() as u64);
}
