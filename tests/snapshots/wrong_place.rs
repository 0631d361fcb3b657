//! Calls that could copy to a place, or act on more, than was meant.

use std::fs;

use crate::snapshots::sample::*;
use crate::support::*;

const MADE: &str = "made a new store";

fn site_with_a_snapshot() -> Site {
    let site = Site::mounted(&[]);
    fs::create_dir(site.path("sub")).unwrap();
    snapshot(&site, "one");
    site
}

#[test]
fn a_backup_is_not_put_inside_its_source() {
    let site = site_with_a_snapshot();
    site.ok(&["init", "mnt/nested"]);
    fs::create_dir(site.outside("inner")).unwrap();
    site.ok(&["mount", "mnt/nested", "inner"]);
    for call in [
        ["push", "mnt", "mnt/new"],
        ["push", "store", "mnt/sub/deep/new"],
        ["pull", "mnt", "mnt/new"],
        ["push", "mnt", "store/new"],
        ["push", "mnt", "mnt/nested"],
        ["push", "mnt", "inner/new"],
    ] {
        assert!(
            site.refused(&call, 1).contains("inside the source"),
            "{call:?}"
        );
    }
    assert!(
        site.refused(&["push", "mnt", "mnt/sub"], 1)
            .contains("own store")
    );
    assert!(!site.path("new").exists() && !site.path("sub/deep").exists());
    // The way out of such a place stays open.
    site.ok(&["snapshot", "create", "inner", "two"]);
    site.ok(&["unmount", "inner"]);
    site.ok(&["pull", "mnt/nested", "elsewhere"]);
}

#[test]
fn a_new_destination_is_announced_and_can_be_forbidden_at_either_end() {
    let site = site_with_a_snapshot();
    fs::write(site.outside("rsh"), format!("exec '{PROGRAM}' serve")).unwrap();
    for (command, destination) in [("push", "a/new"), ("pull", "b/new"), ("push", "host:c/new")] {
        let call = [command, "mnt", destination, "--rsh", "sh rsh"];
        let strict = [&call[..], &["--must-exist"]].concat();
        assert!(
            site.refused(&strict, 1).contains("--must-exist"),
            "{call:?}"
        );
        let path = site.outside(destination.trim_start_matches("host:"));
        assert!(!path.parent().unwrap().exists(), "{call:?}");
        assert!(site.notes(&call).contains(MADE), "{call:?}");
        assert_eq!(site.notes(&strict), "", "{call:?}");
    }
}

#[test]
fn a_push_from_a_part_of_a_mount_says_what_it_copies() {
    let site = site_with_a_snapshot();
    let notes = site.notes(&["push", "mnt/.snapshots/one", "backup"]);
    assert!(notes.contains("all of the store's snapshots"), "{notes}");
    assert_eq!(site.notes(&["push", "mnt/", "backup"]), "");
}

#[test]
fn a_restore_of_a_part_of_a_mount_touches_nothing_outside_it() {
    let site = Site::mounted(&[]);
    site.sh(r"mkdir sub aA; echo old | tee sub/f sub/g f");
    snapshot(&site, "one");
    site.sh(r"echo new | tee sub/f sub/g f later sub/later; mkdir 'a\x41' newer; touch aA/later");
    let call = |target| ["snapshot", "restore", target, "one"];
    let refusal = site.refused(&[&call("mnt/sub")[..], &["--path", "f"]].concat(), 1);
    assert!(refusal.contains("f is outside sub"), "{refusal}");
    for missing in ["mnt/newer", r"mnt/a\x41", "mnt/.snapshots/one/sub"] {
        assert!(site.refused(&call(missing), 1).contains("has no path"));
    }
    let state = || site.sh("cat sub/f sub/g f | xargs; find . -name later | sort | xargs");
    site.ok(&call("mnt/sub/f"));
    assert_eq!(state(), "old new new\n./aA/later ./later ./sub/later\n");
    site.sh("cd sub; $DEDUPFS snapshot restore . one");
    assert_eq!(state(), "old old new\n./aA/later ./later\n");
}
