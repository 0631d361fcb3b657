//! Getting back an image that was changed a little on many nights, through a small cache.

use std::fs;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use serde_json::json;

use crate::Site;
use crate::bucket::proxy::Fault;
use crate::support::*;

const BLOCK: usize = 64 << 10;
const BLOCKS: usize = 512;
const NIGHTS: u64 = 25;

/// Returns the image of the first night and that of the last.
fn age(site: &Site) -> [Vec<u8>; 2] {
    let first = noise(0, BLOCKS * BLOCK);
    let (mut image, mut rng) = (first.clone(), fastrand::Rng::with_seed(1));
    site.ok(&["init", "store"]);
    for night in 0..NIGHTS {
        for _ in 0..night.min(1) * 12 {
            rng.fill(&mut image[rng.clone().usize(..BLOCKS) * BLOCK..][..BLOCK]);
        }
        fs::write(site.outside("image"), &image).unwrap();
        let name = format!("disk@{night}");
        site.ok(&["backup", "store", "image", "--root", ".", "--name", &name]);
        site.ok(&["push", "store", &site.remote, "--snapshot", &name]);
    }
    [first, image]
}

/// What a command downloads of the packs, with an empty cache that holds a fraction of them.
fn downloaded(site: &Site, call: &[&str]) -> u64 {
    fs::remove_dir_all(site.outside("cache")).unwrap();
    let bytes = Arc::new(AtomicU64::new(0));
    let counted = bytes.clone();
    site.proxy.set(move |request| {
        let range = request.headers.iter().find(|(name, _)| name == "range");
        if let Some((_, range)) = range.filter(|_| request.is("GET", "/packs/")) {
            let (first, last) = range["bytes=".len()..].split_once('-').unwrap();
            let [first, last] = [first, last].map(|it| it.parse::<u64>().unwrap());
            counted.fetch_add(last - first + 1, SeqCst);
        }
        Fault::None
    });
    site.ok(&[call, &["--cache-size", "16M"]].concat());
    bytes.load(SeqCst)
}

#[test]
fn the_bucket_is_downloaded_once_for_the_newest_night_and_once_for_all_others() {
    let site = Site::new();
    let [first, last] = age(&site);
    let (remote, held) = (&site.remote, site.bucket_usage());
    for call in [
        ["pull", remote, "newest", "--snapshot", "disk@latest"],
        ["extract", remote, "disk@latest", "--to", "out"],
    ] {
        let bytes = downloaded(&site, &call);
        assert!(bytes <= held / 4 * 5, "{call:?}: {bytes} of {held}");
    }
    assert_holds(&site.outside("out/image"), &last);
    let bytes = downloaded(&site, &["pull", remote, "all"]);
    assert!(bytes <= held * 2, "{bytes} of {held}");
    for (store, name, image) in [("newest", "disk@latest", last), ("all", "disk@0", first)] {
        assert!(site.run(&["cat", store, name, "image"]).stdout == image);
        site.ok(&["fsck", "--data", store]);
    }
}

#[test]
fn a_pull_goes_on_when_the_buckets_writer_deletes_the_snapshot_under_way() {
    let site = Site::mounted(&["--grace", "0"]);
    for (name, len) in [("kept", 1000), ("deleted", 40_000_000)] {
        fs::write(site.path("file"), noise(len, len as usize)).unwrap();
        site.ok(&["snapshot", "create", "mnt", name]);
    }
    fs::remove_file(site.path("file")).unwrap();
    let reader = site.elsewhere();
    reader.ok(&["init", "store"]);
    std::thread::scope(|scope| {
        let call = ["pull", &site.remote, "store", "--bwlimit", "1M"];
        let reader = &reader;
        let pulling = scope.spawn(move || reader.json(&call));
        eventually("some has arrived", || !reader.packs().is_empty());
        site.ok(&["snapshot", "delete", "mnt", "deleted"]);
        site.ok(&["gc", "mnt"]);
        let (code, report) = pulling.join().unwrap();
        assert_eq!(
            (code, &report["copied"], &report["deleted"]),
            (0, &json!(["kept"]), &json!(["deleted"]))
        );
    });
    reader.assert_clean();
}
