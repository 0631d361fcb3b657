//! Holds, and what a list says of them and of each snapshot's origin.

use serde_json::{Value, json};

use crate::snapshots::sample::*;
use crate::support::*;

fn column(site: &Site, store: &str, key: &str) -> Value {
    let (_, listed) = site.json(&["snapshot", "list", store]);
    let all = listed["snapshots"].as_array().unwrap().iter();
    all.map(|snapshot| snapshot[key].clone()).collect()
}

#[test]
fn a_held_snapshot_is_neither_deleted_nor_pruned_until_it_is_released() {
    let site = Site::mounted(&[]);
    for name in ["a", "b", "c"] {
        snapshot(&site, name);
    }
    assert!(
        site.refused(&["snapshot", "hold", "mnt", "b", "nosuch"], 1)
            .contains("nosuch")
    );
    for _ in 0..2 {
        assert_eq!(
            site.json(&["snapshot", "hold", "mnt", "a"]).1,
            json!({"held": ["a"]})
        );
    }
    assert_eq!(column(&site, "mnt", "held"), json!([true, false, false]));
    assert!(
        site.ok(&["snapshot", "list", "mnt"])
            .contains(" own  held  a\n")
    );
    assert!(
        site.refused(&["snapshot", "delete", "mnt", "b", "a"], 1)
            .contains("a is held")
    );
    assert_eq!(site.sh("ls .snapshots | xargs"), "a b c\n");

    let prune = ["snapshot", "prune", "mnt", "--keep-last=1"];
    assert_eq!(site.ok(&prune), "kept a (held)\ndeleted b\nkept c (last)\n");
    site.ok(&["snapshot", "restore", "mnt", "c"]);
    site.refused(&["snapshot", "delete", "mnt", "a"], 1);
    site.ok(&["snapshot", "release", "mnt", "a"]);
    assert_eq!(site.json(&prune).1["deleted"], json!(["a"]));
    site.assert_clean();
}

#[test]
fn a_hold_survives_the_loss_of_the_database() {
    let site = Site::new();
    site.ok(&["init", "store"]);
    snapshot(&site, "a");
    snapshot(&site, "b");
    site.ok(&["snapshot", "hold", "store", "a"]);
    site.assert_clean();
    std::fs::remove_file(site.store.join("meta.redb")).unwrap();
    assert_eq!(site.json(&["fsck", "--repair", "store"]).0, 1);
    site.assert_clean();
    assert_eq!(column(&site, "store", "held"), json!([true, false]));
}

#[test]
fn a_pushed_snapshot_keeps_its_origin_and_its_hold() {
    let site = Site::new();
    site.ok(&["init", "store"]);
    snapshot(&site, "a");
    site.ok(&["snapshot", "hold", "store", "a"]);
    snapshot(&site, "b");
    site.ok(&["push", "store", "other"]);
    site.ok(&["snapshot", "create", "other", "c"]);
    assert_eq!(column(&site, "other", "held"), json!([true, false, false]));
    let table = site.ok(&["snapshot", "list", "other"]);
    let own: Vec<_> = table.lines().map(|line| line.contains(" own ")).collect();
    assert_eq!(own, [false, false, false, true]);
    let origins = column(&site, "other", "origin");
    assert_eq!(origins[0], column(&site, "store", "origin")[0]);
    assert_ne!(origins[0], origins[2]);
}

#[test]
fn a_later_hold_follows_its_snapshot_and_no_transfer_releases_one() {
    let site = Site::new();
    site.ok(&["init", "store"]);
    snapshot(&site, "a");
    snapshot(&site, "b");
    site.ok(&["push", "store", "other"]);
    site.ok(&["snapshot", "hold", "store", "b"]);
    site.ok(&["pull", "store", "other"]);
    assert_eq!(column(&site, "other", "held"), json!([false, true]));

    site.ok(&["snapshot", "release", "store", "b"]);
    site.ok(&["snapshot", "create", "other", "namesake"]);
    snapshot(&site, "namesake");
    site.ok(&["snapshot", "hold", "store", "namesake"]);
    site.refused(&["push", "store", "other"], 1);
    assert_eq!(column(&site, "other", "held"), json!([false, true, false]));
}

#[test]
fn a_replica_gets_the_parity_of_its_source_unless_it_has_its_own() {
    let site = Site::new();
    site.ok(&["init", "store", "--parity", "10"]);
    snapshot(&site, "a");
    let parity_after_push = |replica| {
        site.ok(&["push", "store", replica]);
        site.json(&["config", replica]).1["parity"].clone()
    };
    site.ok(&["init", "unchosen"]);
    site.ok(&["init", "chosen", "--parity", "2"]);
    assert_eq!(
        ["new", "unchosen", "chosen"].map(parity_after_push),
        [10, 10, 2]
    );

    site.ok(&["config", "store", "parity=0"]);
    site.ok(&["init", "later"]);
    assert_eq!(["bare", "later", "new"].map(parity_after_push), [0, 1, 10]);
}
