//! An older copy of the root, of the directory or of one of its files destroys nothing.

use std::fs;
use std::process::Command;

use crate::Site;
use crate::bucket::server::server;
use crate::bucket::site::write_and_sync;
use crate::support::*;

const FLAGS: [&str; 4] = ["--fsync", "bucket", "--remote-timeout", "4"];

fn root_of(site: &Site) -> (String, Vec<u8>) {
    let name = format!("{}/root", site.prefix.0);
    let bytes = server().get(&name);
    (name, bytes)
}

/// Goes on from the root that is there, and deletes all that it takes for garbage.
fn take_over_and_collect(site: &Site) {
    let other = site.elsewhere();
    other.mount(&["--take-over", "--grace", "0"]);
    write_and_sync(&other.path("other"), &noise(9, 300_000)).unwrap();
    other.ok(&["gc", "mnt"]);
    other.remount(&["--grace", "0"]);
    other.ok(&["gc", "mnt"]);
    assert_holds(&other.path("other"), &noise(9, 300_000));
    other.assert_clean();
    other.unmount();
}

#[test]
fn the_root_of_an_earlier_writer_is_refused_until_someone_takes_it_over() {
    let (site, data) = (Site::mounted(&FLAGS), noise(1, 300_000));
    write_and_sync(&site.path("early"), b"early").unwrap();
    site.unmount();
    let (name, older) = root_of(&site);
    site.mount(&[]);
    write_and_sync(&site.path("late"), &data).unwrap();
    site.unmount();
    let pack = site.largest("packs");
    let bytes = server().get(&pack);
    server().put(&name, older);

    for message in [
        site.elsewhere().mount_refused(&[]),
        site.mount_refused(&["--take-over"]),
        site.json(&["fsck", "store"]).1["problems"].to_string(),
    ] {
        assert!(message.contains("an older version"), "{message}");
    }
    site.mount(&["--read-only"]);
    assert_holds(&site.path("late"), &data);
    site.unmount();

    take_over_and_collect(&site);
    assert!(server().get(&pack) == bytes);
    site.mount(&[]);
    assert_holds(&site.path("early"), b"early");
    assert_holds(&site.path("other"), &noise(9, 300_000));
}

#[test]
fn what_a_writer_published_after_the_root_that_is_put_back_is_not_deleted() {
    let site = Site::mounted(&FLAGS);
    write_and_sync(&site.path("early"), b"early").unwrap();
    let (name, older) = root_of(&site);
    write_and_sync(&site.path("late"), &noise(1, 500_000)).unwrap();
    write_and_sync(&site.path("last"), b"last").unwrap();
    site.unmount();
    let pack = site.largest("packs");
    server().put(&name, older);
    take_over_and_collect(&site);
    assert!(site.objects("packs").contains_key(&pack));
}

#[test]
fn a_copy_of_the_directory_is_refused_once_the_original_has_uploaded_more() {
    let (site, data) = (Site::new(), noise(1, 500_000));
    let mut mount = site.mount_in_foreground(&[&FLAGS[..], &["--grace", "0"]].concat());
    write_and_sync(&site.path("early"), b"early").unwrap();
    site.proxy.refuse("PUT", "/rows/");
    succeed(
        Command::new("cp")
            .arg("-a")
            .args([&site.store, &site.outside("copy")]),
    );
    assert!(write_and_sync(&site.path("late"), &data).is_err());
    mount.kill().and_then(|()| mount.wait()).unwrap();
    site.proxy.heal();
    assert!(site.refused(&["gc", "copy"], 1).contains("old copy"));
    site.mount(&[]);
    site.remount(&[]);
    assert_holds(&site.path("late"), &data);
}

#[test]
fn an_older_bucket_json_does_not_cost_what_was_never_uploaded() {
    let (site, data) = (Site::mounted(&["--fsync", "local"]), noise(1, 500_000));
    site.unmount();
    let file = site.store.join("bucket.json");
    let older = fs::read(&file).unwrap();
    let mut mount = site.mount_in_foreground(&["--remote-timeout", "4"]);
    site.proxy.refuse("PUT", "/packs/");
    write_and_sync(&site.path("file"), &data).unwrap();
    mount.kill().and_then(|()| mount.wait()).unwrap();
    site.proxy.heal();
    fs::write(&file, older).unwrap();
    site.mount(&["--read-only"]);
    assert_holds(&site.path("file"), &data);
}
