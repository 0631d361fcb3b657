//! What `gc` downloads, and what it says beforehand.

use std::fs;

use serde_json::Value;

use crate::Site;
use crate::support::*;

const FILE: usize = 100_000;

/// 24 MB in packs of 2 MiB. Every 16th file has been replaced, and its first version is in no snapshot.
fn pruned() -> Site {
    let site = Site::new();
    fs::create_dir(site.outside("source")).unwrap();
    let write =
        |number: u64, data| fs::write(site.outside(format!("source/{number}")), data).unwrap();
    (0..240).for_each(|it| write(it, noise(it, FILE)));
    site.answer("backup S3 source --name old --cache-size 16M", 0);
    (0..240)
        .step_by(16)
        .for_each(|it| write(it, noise(1000 + it, FILE)));
    site.answer("backup S3 source --name new --cache-size 16M", 0);
    // A mount that ends at once leaves the deleted chunks to be counted.
    site.mount(&[]);
    site.ok(&["snapshot", "delete", "mnt", "old"]);
    site.unmount();
    site
}

fn bytes(answer: &Value, key: &str) -> u64 {
    answer[format!("{key}_bytes")].as_u64().unwrap()
}

/// Runs `gc` on a mount, and gives its answer and what it has downloaded.
fn collect(site: &Site, flags: &str) -> (Value, u64) {
    site.mount(&[]);
    let before = site.figure("from_bucket_bytes");
    let done = site.answer(&format!("gc mnt {flags}"), 0);
    let downloaded = site.figure("from_bucket_bytes") - before;
    site.unmount();
    (done, downloaded)
}

#[test]
fn a_little_dead_space_in_every_pack_is_left_unless_all_is_asked_for() {
    let site = pruned();
    let plain = site.answer("gc S3 --dry-run", 0);
    let all = site.answer("gc S3 --dry-run --all", 0);
    assert!(bytes(&plain, "download") < 3_000_000, "{plain}");
    assert!(bytes(&plain, "remaining") > 1_000_000, "{plain}");
    assert!(
        (1_300_000..1_800_000).contains(&bytes(&all, "freed")),
        "{all}"
    );
    assert!(
        (19_000_000..25_000_000).contains(&bytes(&all, "copy")),
        "{all}"
    );
    assert_eq!(site.answer("gc S3 --dry-run --all", 0), all);

    let (first, for_first) = collect(&site, "");
    assert!(for_first < 4_000_000, "{for_first}: {first}");
    let (second, for_second) = collect(&site, "--all");
    let freed = bytes(&first, "freed") + bytes(&second, "freed");
    assert!(
        freed.abs_diff(bytes(&all, "freed")) < 300_000,
        "{freed}: {all}"
    );
    let downloaded = for_first + for_second;
    assert!(
        downloaded.abs_diff(bytes(&all, "download")) < 3_000_000,
        "{downloaded}: {all}"
    );
}

#[test]
fn the_bases_of_deltas_are_not_fetched_from_every_pack() {
    let site = Site::mounted(&["--cache-size", "16M"]);
    let write = |name: String, data| fs::write(site.path(name), data).unwrap();
    (0..240).for_each(|it| write(format!("{it}"), noise(it, FILE)));
    site.ok(&["gc", "mnt"]);
    for number in (0..240).step_by(16) {
        write(
            format!("{number}.new"),
            edited(&noise(number, FILE), 1, 20_000),
        );
    }
    site.remount(&["--cache-size", "16M"]);
    assert!(site.stat("difference_chunks") >= 10);
    (0..240)
        .step_by(16)
        .for_each(|it| fs::remove_file(site.path(format!("{it}"))).unwrap());
    site.ok(&["gc", "mnt"]);
    assert!(
        site.figure("from_bucket_bytes") < 4_000_000,
        "{}",
        site.report()
    );
    assert!(site.stat("base_only_bytes") > 500_000);
    site.ok(&["gc", "mnt", "--all"]);
    assert_eq!(site.stat("base_only_bytes"), 0);
}
