//! A repair makes the root and the manifest anew, and destroys nothing for that.

use std::fs;

use crate::Site;
use crate::bucket::lost_objects::SPOILERS;
use crate::bucket::server::server;
use crate::bucket::site::write_and_sync;
use crate::support::*;

fn root_of(site: &Site) -> String {
    format!("{}/root", site.prefix.0)
}

/// Has one more writer store `name`, and leave.
fn store(site: &Site, name: &str, flags: &[&str]) {
    site.mount(&[&["--grace", "0"], flags].concat());
    fs::write(site.path(name), content(name)).unwrap();
    site.unmount();
}

fn content(name: &str) -> Vec<u8> {
    noise(name.as_bytes()[0].into(), 200_000)
}

/// The repair mends something, deletes no object, and another machine then finds the files.
#[track_caller]
fn assert_repairs(site: &Site, names: &[&str]) {
    let before = site.objects("");
    let (code, report) = site.json(&["fsck", "--repair", "store"]);
    assert_eq!(code, 1, "{report}");
    let after = site.objects("");
    assert!(before.keys().all(|name| after.contains_key(name)));
    let mut other = site.elsewhere();
    let passwords = site
        .environment
        .iter()
        .filter(|(name, _)| name.contains("PASSWORD"));
    passwords.for_each(|(name, value)| other.set(name, value.to_str().unwrap()));
    other.mount(&["--grace", "0"]);
    other.ok(&["gc", "mnt"]);
    (names.iter()).for_each(|name| assert_holds(&other.path(name), &content(name)));
    other.unmount();
    other.assert_clean();
}

#[test]
fn a_lost_root_is_never_an_empty_prefix_and_is_made_from_the_directory() {
    let mut site = Site::new();
    site.set("DEDUPFS_PASSWORD_COMMAND", "echo word");
    store(&site, "a", &["--encrypt"]);
    site.ok(&["snapshot", "create", "store", "s"]);
    server().delete(&root_of(&site));
    let (other, objects) = (site.elsewhere(), site.objects(""));
    other.ok(&["init", "source"]);
    other.ok(&["snapshot", "create", "source", "s"]);
    for message in [
        site.mount_refused(&[]),
        other.mount_refused(&["--read-only"]),
        other.refused(&["init", "store", "--remote", &site.remote], 1),
        other.refused(&["push", "source", &site.remote], 1),
        other.refused(&["pull", &site.remote, "source"], 1),
        site.json(&["fsck", "store"]).1["problems"].to_string(),
        site.json(&["health", "store"]).1["problems"].to_string(),
    ] {
        assert!(
            message.contains("root is missing") && message.contains("--repair"),
            "{message}"
        );
    }
    assert_eq!(site.objects(""), objects);
    assert_repairs(&site, &["a"]);
    assert!(!site.store.join("meta.redb.damaged").exists());
}

#[test]
fn a_directory_that_lacks_a_later_writers_files_gets_them_from_the_packs() {
    for is_deleted in [true, false] {
        let site = Site::new();
        store(&site, "a", &[]);
        let older = server().get(&root_of(&site));
        store(&site.elsewhere(), "b", &[]);
        match is_deleted {
            true => server().delete(&root_of(&site)),
            false => server().put(&root_of(&site), older),
        }
        assert_repairs(&site, &["a", "b"]);
    }
}

#[test]
fn a_lost_manifest_is_repaired_through_a_new_directory() {
    let cut_short: fn(&str) = |name| server().put(name, vec![0]);
    for spoil in [SPOILERS[0], cut_short] {
        let site = Site::new();
        store(&site, "a", &[]);
        site.objects("rows").keys().for_each(|name| spoil(name));
        let new = site.elsewhere();
        let message = new.mount_refused(&[]);
        assert!(message.contains("fsck --repair"), "{message}");
        assert_eq!(new.json(&["fsck", "store"]).0, 4);
        assert_repairs(&new, &["a"]);
    }
}

#[test]
fn a_repair_that_stops_halfway_leaves_the_bucket_refused_and_keeps_what_was_never_uploaded() {
    let site = Site::new();
    store(&site, "a", &[]);
    let mut mount = site.mount_in_foreground(&["--fsync", "local"]);
    site.proxy.refuse("PUT", "/packs/");
    write_and_sync(&site.path("b"), &content("b")).unwrap();
    mount.kill().and_then(|()| mount.wait()).unwrap();
    server().delete(&root_of(&site));
    site.proxy.refuse("PUT", "/rows/");
    assert_eq!(
        site.run(&["fsck", "--repair", "store"]).status.code(),
        Some(8)
    );
    site.proxy.heal();
    assert!(
        site.elsewhere()
            .mount_refused(&["--read-only"])
            .contains("--repair")
    );
    assert!(site.mount_refused(&[]).contains("--repair"));
    assert_repairs(&site, &["a", "b"]);
}

#[test]
fn the_last_sound_copy_of_a_pack_survives_the_loss_of_its_tag() {
    let site = Site::new();
    store(&site, "a", &[]);
    SPOILERS[2](&site.largest("packs"));
    server().delete(&root_of(&site));
    assert_repairs(&site, &["a"]);
}

#[test]
fn a_repair_gives_no_root_to_the_objects_of_another_store_nor_to_an_empty_prefix() {
    let site = Site::new();
    store(&site, "a", &[]);
    site.objects("").keys().for_each(|it| server().delete(it));
    let repair = || site.refused(&["fsck", "--repair", "store"], 8);
    assert!(repair().contains("holds no dedupfs store"));
    store(&site.elsewhere(), "b", &[]);
    server().delete(&root_of(&site));
    assert!(repair().contains("another store"));
    assert!(!site.objects("").contains_key(&root_of(&site)));
}

#[test]
fn rotten_rows_are_found_and_made_anew_from_the_directory_or_the_packs() {
    for has_database in [true, false] {
        let site = Site::mounted(&["--chunker", "fixed", "--chunk-size", "1K"]);
        fs::write(site.path("large"), noise(1, 3_000_000)).unwrap();
        site.unmount();
        let bundle = site.largest("rows");
        site.mount(&[]);
        for name in ["a", "b", "c", "d"] {
            write_and_sync(&site.path(name), &content(name)).unwrap();
        }
        site.unmount();
        // The pages of the manifest come last in a bundle, and stay whole.
        let mut bytes = server().get(&bundle);
        let half = bytes.len() / 2;
        bytes[..half].fill(0);
        server().put(&bundle, bytes);
        assert_eq!(site.json(&["fsck", "store"]).0, 0);
        assert_eq!(site.json(&["fsck", "--data", "store"]).0, 4);
        if !has_database {
            fs::remove_file(site.store.join("meta.redb")).unwrap();
        }
        assert_repairs(&site, &["a", "d"]);
    }
}
