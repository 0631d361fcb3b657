//! Buckets of every released version still mount.

use std::fs;

use crate::Site;
use crate::bucket::server::server;
use crate::support::released::*;
use crate::support::{assert_holds, eventually};

#[test]
fn each_released_bucket_opens_whole_and_keeps_its_json_keys() {
    for sample in SAMPLES {
        let site = Site::new();
        unpack(sample, &site.outside(""));
        let objects = walkdir::WalkDir::new(site.outside("bucket"))
            .into_iter()
            .flatten();
        for object in objects.filter(|entry| entry.file_type().is_file()) {
            let name = object
                .path()
                .strip_prefix(site.outside("bucket"))
                .unwrap()
                .display();
            server().put(
                &format!("{}/{name}", site.prefix.0),
                fs::read(object.path()).unwrap(),
            );
        }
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
