//! What people type from habit, and scripts that are run again.

use crate::snapshots::sample::*;
use crate::support::*;

#[test]
fn a_name_can_be_typed_as_it_was_printed() {
    let site = Site::mounted(&[]);
    site.sh(r#"
        echo old | tee $'f\xff' 'g\x41' gA
        for name in $'bad\xff' 'a\b' 'c\x41' cA $(printf '\xfe%.0s' $(seq 100)); do
            $DEDUPFS snapshot create . "$name"
        done
        rm f* g*
    "#);
    let bad = r"bad\xff";
    site.ok(&[
        "snapshot", "restore", "mnt", bad, "--path", r"f\xff", "--path", r"g\x41",
    ]);
    assert_eq!(site.ok(&["snapshot", "diff", "mnt", bad]), "removed   gA\n");
    site.ok(&["du", r"mnt/.snapshots/bad\xff"]);
    assert_eq!(
        site.json(&["push", "mnt", "other", "--snapshot", bad]).1["copied"][0],
        bad
    );
    for command in ["hold", "release"] {
        site.ok(&["snapshot", command, "mnt", bad, r"a\b"]);
    }
    site.ok(&[
        "snapshot",
        "rm",
        "mnt",
        bad,
        r"a\\b",
        r"c\x41",
        &r"\xfe".repeat(100),
    ]);
    let left = names(&site);
    assert_eq!((left.len(), &left[0][..]), (2, "cA"));
}

#[test]
fn a_local_store_with_a_colon_in_its_name_is_listed_as_a_path() {
    let site = Site::new();
    site.ok(&["init", "./nas:a"]);
    site.ok(&["snapshot", "create", "./nas:a", "s"]);
    let listed = site.ok(&["snapshot", "ls", "nas:a", "--rsh", "false"]);
    assert!(listed.ends_with("  s\n"), "{listed}");
}

#[test]
fn a_nightly_script_backs_up_what_is_new_each_time_that_it_runs_in_a_day() {
    let site = Site::mounted(&[]);
    for run in 1..=3 {
        site.sh(&format!(
            r#"echo {run} >file
            $DEDUPFS snapshot create . nightly --unique
            $DEDUPFS push . "$OUT/other"
            $DEDUPFS snapshot prune . --keep-last 1"#
        ));
    }
    assert_eq!(names(&site), ["nightly.3"]);
    let changes = site.ok(&["snapshot", "diff", "other", "nightly", "nightly.2"]);
    assert_eq!(changes, "modified  file\n");
    let refusal = site.refused(&["snapshot", "create", "mnt", "nightly.3"], 1);
    assert!(refusal.contains("--unique"), "{refusal}");
}
