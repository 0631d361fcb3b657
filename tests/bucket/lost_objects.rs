//! Objects that the bucket has lost or changed, and objects that only seem so.

use std::fs;
use std::time::{Duration, Instant};

use crate::Site;
use crate::bucket::proxy::Fault;
use crate::bucket::server::server;
use crate::bucket::site::write_and_sync;
use crate::support::*;

/// The ways to damage an object that a listing shows.
pub const SPOILERS: [fn(&str); 3] = [
    |name| server().delete(name),
    |name| server().put(name, server().get(name)[..1000].to_vec()),
    |name| {
        let mut bytes = server().get(name);
        let middle = bytes.len() / 2;
        bytes[middle] ^= 1;
        server().put(name, bytes);
    },
];

/// A store that is not mounted, with `data` in the file `old`.
fn holding(data: &[u8]) -> Site {
    let site = Site::mounted(&[]);
    fs::write(site.path("old"), data).unwrap();
    site.unmount();
    site
}

#[test]
fn a_new_file_does_not_share_a_damaged_pack_even_if_the_cache_has_a_sound_copy() {
    let data = noise(1, 1_000_000);
    for spoil in SPOILERS {
        let site = holding(&data);
        site.mount(&[]);
        spoil(&site.largest("packs"));
        write_and_sync(&site.path("new"), &data).unwrap();
        site.remount(&["--read-only"]);
        assert_holds(&site.path("new"), &data);
    }
}

#[test]
fn a_repair_uploads_a_lost_pack_from_the_cache_even_after_a_check() {
    let data = noise(1, 1_000_000);
    for (spoil, checks_first) in SPOILERS
        .into_iter()
        .flat_map(|it| [(it, false), (it, true)])
    {
        let site = holding(&data);
        spoil(&site.largest("packs"));
        if checks_first {
            assert_eq!(site.json(&["fsck", "--data", "store"]).0, 4);
        }
        let (_, report) = site.json(&["fsck", "--repair", "--data", "store"]);
        assert_eq!(report["clean"], true, "{report}");
        let other = site.elsewhere();
        other.mount(&[]);
        assert_holds(&other.path("old"), &data);
    }
}

#[test]
fn a_rotten_copy_in_the_cache_is_not_uploaded() {
    let site = holding(&noise(1, 1_000_000));
    let pack = site.largest("packs");
    server().delete(&pack);
    for file in fs::read_dir(site.store.join("cache")).unwrap() {
        flip_byte(&file.unwrap().path(), 100);
    }
    assert_eq!(site.json(&["fsck", "--repair", "store"]).0, 4);
    assert!(!site.objects("packs").contains_key(&pack));
}

/// A copy of a bucket may have other tags for the same bytes.
#[test]
fn a_duplicate_is_downloaded_only_if_its_pack_has_a_new_tag_and_then_only_once() {
    let data = noise(1, 1_000_000);
    let site = holding(&data);
    let downloads_for = |name: &str| {
        let other = site.elsewhere();
        if name != "same" {
            other.proxy.set(|it| match it.is("GET", "list-type") {
                true => Fault::Replace("<ETag>", "<ETag>copy"),
                false => Fault::None,
            });
        }
        other.mount(&[]);
        write_and_sync(&other.path(name), &data).unwrap();
        let downloaded = other.figure("from_bucket_bytes");
        other.ok(&["health", "mnt"]);
        other.unmount();
        downloaded
    };
    let downloads = ["same", "copied", "later"].map(downloads_for);
    assert_eq!(
        downloads.map(|it| it > 500_000),
        [false, true, false],
        "{downloads:?}"
    );
    assert!(site.bucket_usage() < 1_200_000);
}

#[test]
fn a_writer_that_has_the_rows_replaces_a_lost_bundle() {
    let site = Site::mounted(&["--chunker", "fixed", "--chunk-size", "1K"]);
    let data = noise(1, 3_000_000);
    fs::write(site.path("file"), &data).unwrap();
    site.unmount();
    let bundle = site.largest("rows");
    // These states move all pages of the manifest to later bundles.
    site.mount(&["--fsync", "bucket"]);
    for name in ["a", "b", "c", "d"] {
        write_and_sync(&site.path(name), name.as_bytes()).unwrap();
    }
    site.unmount();
    server().delete(&bundle);
    assert!(
        site.elsewhere()
            .mount_refused(&["--read-only"])
            .contains("is missing")
    );
    site.mount(&[]);
    site.remount(&[]);
    assert_holds(&site.path("file"), &data);
}

#[test]
fn an_upload_is_not_done_because_another_object_has_its_name_and_size() {
    let site = Site::mounted(&["--fsync", "bucket"]);
    let (prefix, mut is_first) = (site.prefix.0.clone(), true);
    site.proxy.set(move |request| {
        if request.is("PUT", "/packs/") && std::mem::take(&mut is_first) {
            let name = request.target.rsplit('/').next().unwrap();
            server().put(
                &format!("{prefix}/packs/{name}"),
                vec![0; request.body.len()],
            );
        }
        Fault::None
    });
    let data = noise(1, 100_000);
    assert!(write_and_sync(&site.path("file"), &data).is_err());
    let is_foreign = |name: &String| server().get(name).iter().all(|&byte| byte == 0);
    server().delete(&site.objects("packs").into_keys().find(is_foreign).unwrap());
    site.await_publishing();
    site.remount(&[]);
    assert_holds(&site.path("file"), &data);
}

#[test]
fn a_404_that_is_not_the_servers_is_an_outage_and_no_damage() {
    let data = noise(1, 1_000_000);
    let site = holding(&data).elsewhere();
    let restart_server_for = |method: &'static str| {
        let mut since = None;
        site.proxy.set(move |request| {
            let is_down = request.method == method
                && since.get_or_insert_with(Instant::now).elapsed() < Duration::from_secs(1);
            match is_down {
                true => Fault::Page(404, "404 page not found"),
                false => Fault::None,
            }
        });
    };
    restart_server_for("PUT");
    site.mount(&["--grace", "0"]);
    restart_server_for("GET");
    assert_holds(&site.path("old"), &data);
    site.ok(&["health", "mnt"]);

    fs::remove_file(site.path("old")).unwrap();
    restart_server_for("DELETE");
    site.ok(&["gc", "mnt"]);
    assert!(site.bucket_usage() < 100_000, "{:?}", site.objects(""));
}

#[test]
fn a_web_page_in_place_of_a_listing_is_no_damage() {
    let site = holding(&noise(1, 100_000));
    site.mount(&[]);
    site.proxy.set(|it| match it.is("GET", "list-type") {
        true => Fault::Page(200, "<html><body>Back soon</body></html>"),
        false => Fault::None,
    });
    site.assert_clean();
}
