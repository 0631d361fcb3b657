//! Buckets of every released version still mount.

use std::fs;

use crate::Site;
use crate::bucket::server::server;
use crate::support::released::*;
use crate::support::{assert_holds, eventually};

/// Puts the objects in a directory of the sample under the site's prefix.
fn upload(site: &Site, directory: &str) {
    let directory = site.outside(directory);
    let objects = walkdir::WalkDir::new(&directory).into_iter().flatten();
    for object in objects.filter(|entry| entry.file_type().is_file()) {
        let name = object.path().strip_prefix(&directory).unwrap().display();
        let bytes = fs::read(object.path()).unwrap();
        server().put(&format!("{}/{name}", site.prefix.0), bytes);
    }
}

#[test]
fn each_released_encrypted_bucket_opens_whole_and_keeps_the_name_of_its_mark() {
    for sample in &SAMPLES[4..] {
        let mut site = Site::new();
        site.set("DEDUPFS_PASSWORD_COMMAND", "echo sample");
        unpack(sample, &site.outside(""));
        upload(&site, "sealed");
        site.mount(&[]);
        assert_shows(&site.mountpoint, &site.outside("sealed.txt"));
        site.assert_clean();
        assert_eq!(site.objects("keys/").len(), 1);
    }
}

#[test]
fn each_released_bucket_opens_whole_and_keeps_its_json_keys() {
    for sample in SAMPLES {
        let site = Site::new();
        unpack(sample, &site.outside(""));
        upload(&site, "bucket");
        let reader = site.elsewhere();
        reader.mount(&["--read-only"]);
        assert_shows(&reader.mountpoint, &site.outside("bucket.txt"));
        site.mount(&[]);
        assert_shows(&site.mountpoint, &site.outside("bucket.txt"));
        site.assert_clean();
        let keys = "remote role reachable lag_seconds lag_bytes retired_bytes local_bytes cache_size peers \
                    from_cache_bytes from_peers_bytes from_bucket_bytes to_peers_bytes uploaded_bytes requests";
        let report = site.report();
        keys.split_whitespace()
            .for_each(|key| assert!(!report[key].is_null(), "{key}"));

        // It is now published in today's form, to which the reader moves on.
        site.remount(&[]);
        assert_shows(&site.mountpoint, &site.outside("bucket.txt"));
        site.assert_clean();
        fs::write(site.path("new"), b"new").unwrap();
        site.unmount();
        eventually("the reader follows", || reader.path("new").exists());
        assert_holds(&reader.path("new"), b"new");
        reader.assert_clean();
        reader.unmount();
        reader.mount(&[]);
        reader.assert_clean();
    }
}
