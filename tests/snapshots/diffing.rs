//! What `snapshot diff` says has changed.

use std::fs::{self, File};
use std::io::Write;

use crate::snapshots::sample::*;
use crate::support::*;

/// Each change as "kind path".
fn diff(site: &Site, store: &str, snapshots: &[&str]) -> Vec<String> {
    let (code, report) = site.json(&[&["snapshot", "diff", store], snapshots].concat());
    assert_eq!(code, 0);
    let line = |it: &serde_json::Value| {
        let [change, path] = ["change", "path"].map(|key| it[key].as_str().unwrap());
        format!("{change} {path}")
    };
    report["changes"]
        .as_array()
        .unwrap()
        .iter()
        .map(line)
        .collect()
}

const NOTHING: [&str; 0] = [];

#[test]
fn each_kind_of_change_is_named_however_the_two_trees_are_related() {
    let site = Site::mounted(&[]);
    fill(&site);
    site.sh("mkdir -p gone/deep moved; touch gone/deep/f moved/f");
    snapshot(&site, "old");
    assert_eq!(diff(&site, "mnt", &["old"]), NOTHING);
    site.sh(r#"
        echo SMALL >linked; chmod 700 .; chmod 600 many/7; touch many/8; touch -a many/9
        setfattr -n user.colour -v red text; rm -r gone; mv moved a/b/c/here
        cp -p many/1 t; mv t many/1; echo x >t; mv t many/2; ln -sfn other a/symlink
        rm empty; mkdir empty; touch empty/$'bad\xff'
        touch -r clone t; printf X | dd of=clone bs=1 seek=6000000 conv=notrunc; touch -r t clone
        touch -r sparse t; dd if=/dev/zero of=sparse bs=4k count=1 conv=notrunc; touch -r t sparse
        rm t
    "#);
    let expected = [
        "metadata .",
        "added a/b/c/here",
        "added a/b/c/here/f",
        "modified a/b/small",
        "modified a/symlink",
        "modified clone",
        "modified empty",
        r"added empty/bad\xff",
        "removed gone",
        "removed gone/deep",
        "removed gone/deep/f",
        "modified linked",
        "modified many/2",
        "metadata many/7",
        "metadata many/8",
        "removed moved",
        "removed moved/f",
        "metadata text",
    ];
    assert_eq!(diff(&site, "mnt", &["old"]), expected);
    snapshot(&site, "new");
    assert_eq!(diff(&site, "mnt", &["old", "new"]), expected);
    assert_eq!(diff(&site, "mnt", &["new", "old"])[1], "removed a/b/c/here");
    let text = site.ok(&["snapshot", "diff", "mnt", "old", "new"]);
    assert!(
        text.starts_with("metadata  .\nadded     a/b/c/here\n"),
        "{text}"
    );

    // Another store hashes names and numbers inodes in its own way.
    site.ok(&["push", "mnt", "other"]);
    assert_eq!(diff(&site, "other", &["old", "new"]), expected);
    for store in ["mnt", "other"] {
        site.ok(&["snapshot", "restore", store, "new"]);
        assert_eq!(diff(&site, store, &["new"]), NOTHING);
        assert_eq!(diff(&site, store, &["old"]), expected);
    }
    let refusal = site.refused(&["snapshot", "diff", "mnt", "old", "nosuch"], 1);
    assert!(refusal.contains("no snapshot named nosuch"));
}

#[test]
fn the_live_tree_includes_buffered_writes_and_needs_no_writable_store() {
    let site = Site::mounted(&[]);
    site.sh("mkdir first; seq 300 | xargs mkdir; mkdir last; seq 300 | sed s/^/f/ | xargs touch");
    fs::write(site.path("150/far"), "from its directory").unwrap();
    snapshot(&site, "s");
    let mut open = File::options()
        .append(true)
        .open(site.path("150/far"))
        .unwrap();
    open.write_all(b"!").unwrap();
    assert_eq!(diff(&site, "mnt", &["s"]), ["modified 150/far"]);
    drop(open);
    site.unmount();
    assert_eq!(diff(&site, "store", &["s"]), ["modified 150/far"]);
    site.mount(&["--read-only"]);
    assert_eq!(diff(&site, "mnt", &["s"]), ["modified 150/far"]);
}

#[test]
fn the_same_bytes_in_other_chunks_are_no_change() {
    let site = Site::mounted(&[]);
    fs::write(site.path("file"), noise(1, 600_000)).unwrap();
    snapshot(&site, "s");
    site.sh(r#"
        dd if=.snapshots/s/file of=file bs=1000 skip=77 seek=77 count=3 conv=notrunc,fsync
        touch -r .snapshots/s/file file
    "#);
    assert_eq!(diff(&site, "mnt", &["s"]), NOTHING);
}

#[test]
fn pages_that_did_not_change_are_not_read() {
    let site = Site::mounted(&[]);
    site.sh(r#"
        mkdir before; (cd before; seq 1500 | xargs touch)
        mkdir middle; touch middle/on-a-page-that-rots
        mkdir after; (cd after; seq 1500 | xargs touch)
        mkdir hot; echo 1 >hot/file
    "#);
    snapshot(&site, "old");
    site.sh("echo 2 >hot/file");
    snapshot(&site, "new");
    site.unmount();
    damage_leaf(&site, b"on-a-page-that-rots");
    assert_eq!(site.json(&["fsck", "--data", "store"]).1["clean"], false);
    for snapshots in [&["old", "new"][..], &["old"]] {
        assert_eq!(diff(&site, "store", snapshots), ["modified hot/file"]);
    }
}

#[test]
fn a_list_too_long_for_one_answer_has_each_path_once() {
    let site = Site::mounted(&[]);
    snapshot(&site, "empty");
    // Each of these bytes is printed as four, so that 1,400 paths take 20 MB.
    site.sh(r#"
        name=$(printf '\xff%.0s' $(seq 250))
        for _ in $(seq 14); do mkdir "$name"; cd "$name"; done
        seq 1400 | xargs touch
    "#);
    site.sh("touch $'\\xff\\xff' $(printf '\\xff%.0s' $(seq 251))");
    let text = site.ok(&["snapshot", "diff", "mnt", "empty"]);
    let distinct: std::collections::HashSet<_> = text.lines().collect();
    assert!(text.len() > 17 << 20);
    assert_eq!((text.lines().count(), distinct.len()), (1416, 1416));
}
