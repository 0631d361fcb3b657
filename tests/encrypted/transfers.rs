//! Snapshots go between any two stores, and leave an encrypted one for a plain one only on purpose.

use std::fs;

use crate::support::*;

fn source() -> Site {
    let site = Site::mounted(&[]);
    fs::write(site.path("file"), prose(1, 500_000)).unwrap();
    site.ok(&["snapshot", "create", "mnt", "s"]);
    site
}

fn is_encrypted(site: &Site, store: &str) -> bool {
    site.run(&["key", "list", store]).status.success()
}

#[test]
fn a_store_is_converted_both_ways_by_pushing() {
    let site = source();
    site.ok(&["push", "mnt", "same"]);
    site.ok(&["push", "same", "plain", "--decrypt"]);
    fs::write(site.outside("second"), "another").unwrap();
    let second = ["--dest-password-file", "second"];
    site.ok(&[&["pull", "plain", "again", "--encrypt"], &second[..]].concat());
    site.ok(&[&["push", "same", "again"], &second[..]].concat());
    assert_eq!(
        ["same", "plain", "again"].map(|store| is_encrypted(&site, store)),
        [true, false, true]
    );
    assert!(
        site.refused(&["push", "mnt", "plain", "--encrypt"], 1)
            .contains("not encrypted")
    );
    site.unmount();
    site.ok(&["mount", "again", "mnt", "--password-file", "second"]);
    assert_holds(&site.path(".snapshots/s/file"), &prose(1, 500_000));
}

#[test]
fn no_plain_store_is_made_for_an_encrypted_source() {
    let mut site = source();
    let rsh = format!("sh -c 'exec {PROGRAM} serve'");
    let refusal = site.refused(&["push", "mnt", "far:there", "--rsh", &rsh], 1);
    assert!(refusal.contains("init --encrypt"), "{refusal}");
    site.ok(&["init", "there", "--encrypt"]);
    site.ok(&["push", "mnt", "far:there", "--rsh", &rsh]);
    site.ok(&["pull", "far:there", "back", "--rsh", &rsh]);
    assert!(is_encrypted(&site, "back"));
    site.drop_password();
    assert!(
        site.refused(&["push", "mnt", "nowhere"], 1)
            .contains("needs a password")
    );
    assert!(!site.outside("nowhere").exists());
}

#[test]
fn a_password_that_is_given_for_the_destination_never_leaves_it_plain() {
    let site = source();
    fs::write(site.outside("second"), "another").unwrap();
    site.ok(&["push", "mnt", "plain", "--decrypt"]);
    site.ok(&["push", "plain", "new", "--dest-password-file", "second"]);
    assert!(is_encrypted(&site, "new"));
    site.refused(
        &["push", "mnt", "plain", "--dest-password-file", "second"],
        1,
    );
    site.refused(&["push", "plain", "other", "--password-file", "second"], 2);
    assert!(!site.outside("other").exists());
}

#[test]
fn an_encrypted_source_goes_to_a_plain_store_only_with_decrypt() {
    let mut site = source();
    site.drop_password();
    let rsh = format!("sh -c 'exec {PROGRAM} serve'");
    for (command, from, to) in [
        ("push", "mnt", "a"),
        ("pull", "mnt", "b"),
        ("push", "mnt", "far:c"),
        ("pull", "far:mnt", "d"),
        ("push", "mnt", "mounted"),
    ] {
        let store = to.trim_start_matches("far:");
        if to == "mounted" {
            fs::create_dir(site.outside(to)).unwrap();
            site.ok(&["mount", "e", to]);
        } else {
            site.ok(&["init", store]);
        }
        let count = || site.json(&["stats", store]).1["snapshots"].clone();
        let call = [command, from, to, "--rsh", &rsh];
        assert!(site.refused(&call, 1).contains("--decrypt"), "{call:?}");
        assert_eq!(count(), 0);
        site.ok(&[&call[..], &["--decrypt"]].concat());
        assert_eq!(count(), 1);
    }
    site.ok(&["push", "mnt", "far:new", "--rsh", &rsh, "--decrypt"]);
    let both = site.run(&["push", "mnt", "a", "--decrypt", "--encrypt"]);
    assert_eq!(both.status.code(), Some(2));
}

#[test]
fn a_far_end_with_a_password_neither_makes_nor_fills_a_plain_store() {
    let mut site = source();
    site.ok(&["push", "mnt", "plain", "--decrypt"]);
    site.drop_password();
    site.ok(&["init", "there"]);
    let rsh = format!("sh -c 'exec {PROGRAM} serve --password-file word'");
    for destination in ["far:new", "far:there"] {
        let refusal = site.refused(&["push", "plain", destination, "--rsh", &rsh], 1);
        assert!(refusal.contains("encrypted"), "{refusal}");
    }
    assert!(!site.outside("new").exists());
}
