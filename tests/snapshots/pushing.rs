//! `push` and `pull` between stores on one machine.

use std::fs;

use serde_json::{Value, json};

use crate::snapshots::sample::*;
use crate::support::*;

#[track_caller]
pub fn push(from: &Site, to: &Site) -> Value {
    let (code, report) = from.json(&["push", "store", to.store.to_str().unwrap()]);
    assert_eq!(code, 0, "{report}");
    report
}

pub fn on_the_wire(report: &Value) -> u64 {
    ["sent_bytes", "received_bytes"]
        .iter()
        .map(|key| report[key].as_u64().unwrap())
        .sum()
}

#[test]
fn everything_arrives_in_a_new_store_and_can_be_pulled_and_restored_elsewhere() {
    let (source, backup, third) = (
        Site::mounted(&["--chunk-size", "16K"]),
        Site::new(),
        Site::mounted(&[]),
    );
    fill(&source);
    let tree = describe(&source, ".");
    snapshot(&source, "s");
    let report = push(&source, &backup);
    assert_eq!(
        (&report["copied"], &report["logical_bytes"]),
        (&json!(["s"]), &source.stats()["logical_bytes"])
    );
    backup.assert_clean();
    assert_eq!(
        [backup.stat("chunk_size"), backup.stat("files")],
        [16 << 10, 0]
    );
    let (code, mut listed) = backup.json(&["snapshot", "list", "store"]);
    assert!(listed["snapshots"][0]["arrived"].take().is_string());
    assert_eq!((code, listed), source.json(&["snapshot", "list", "store"]));

    third.sh("echo mine >mine; test ! -e .snapshots/s");
    let own = describe(&third, ".");
    third.ok(&["pull", backup.store.to_str().unwrap(), "mnt"]);
    assert_eq!(
        (describe(&third, "."), describe(&third, ".snapshots/s")),
        (own, tree.clone())
    );
    third.ok(&["snapshot", "restore", "mnt", "s"]);
    third.ok(&["snapshot", "delete", "mnt", "s"]);
    third.ok(&["gc", "mnt"]);
    third.check_and_remount(&[]);
    assert_eq!(describe(&third, "."), tree);
    assert_eq!(push(&backup, &source)["present"], json!(["s"]));
}

#[test]
fn only_what_changed_crosses_the_wire_even_after_the_source_has_deleted_the_last_snapshot() {
    let (source, backup) = (Site::mounted(&[]), Site::mounted(&[]));
    // The mount's timers must not decide the cost. So no commit can fall inside this one write, and
    // the files are empty, which makes a page cheap wherever it was split.
    let first = noise(1, 1_000_000);
    fs::write(source.path("first"), &first).unwrap();
    (0..12_000).for_each(|number| fs::write(source.path(number.to_string()), "").unwrap());
    snapshot(&source, "one");
    assert!(on_the_wire(&push(&source, &backup)) > 1_100_000);
    assert!(on_the_wire(&push(&source, &backup)) < 500);
    snapshot(&source, "same");
    assert!(on_the_wire(&push(&source, &backup)) < 1000);

    source.ok(&["snapshot", "delete", "mnt", "one", "same"]);
    let later = edited(&first, 2, 20_000);
    fs::write(source.path("later"), &later).unwrap();
    fs::write(source.path("7000"), "changed").unwrap();
    snapshot(&source, "two");
    let packed = || {
        backup
            .packs()
            .iter()
            .map(|pack| pack.metadata().unwrap().len())
            .sum::<u64>()
    };
    let (before, sent) = (packed(), on_the_wire(&push(&source, &backup)));
    assert!(sent < 50_000, "{sent}");
    assert!(packed() < before + 200_000);
    assert_holds(&backup.path(".snapshots/two/later"), &later);
    assert_holds(&backup.path(".snapshots/two/7000"), b"changed");
    assert_holds(&backup.path(".snapshots/one/7000"), b"");
    backup.assert_clean();
}

#[test]
fn other_settings_work_and_another_hash_is_refused() {
    let source = Site::mounted(&[]);
    let first = prose(1, 1_000_000);
    let later = edited(&first, 2, 9000);
    fs::write(source.path("first"), &first).unwrap();
    fs::write(source.path("later"), &later).unwrap();
    snapshot(&source, "s");
    let plain = Site::mounted(&["--no-delta", "--compression", "none", "--chunker", "fixed"]);
    // This one has the source's bases as deltas, and its deltas as bases.
    let reversed = Site::mounted(&[]);
    fs::write(reversed.path("other"), edited(&first, 3, 9000)).unwrap();
    fs::write(reversed.path("first"), &first).unwrap();
    for backup in [&plain, &reversed] {
        push(&source, backup);
        backup.check_and_remount(&[]);
        assert_holds(&backup.path(".snapshots/s/first"), &first);
        assert_holds(&backup.path(".snapshots/s/later"), &later);
    }
    assert!(plain.stat("snapshot_only_bytes") > 2_000_000);
    let sha1 = Site::mounted(&["--hash", "sha1"]);
    let refusal = source.refused(&["push", "mnt", sha1.store.to_str().unwrap()], 1);
    assert!(
        refusal.contains("fingerprints with sha1 and the source with blake3"),
        "{refusal}"
    );
}

#[test]
fn a_name_that_has_other_content_is_an_error_and_the_rest_is_copied() {
    let (source, backup) = (Site::mounted(&[]), Site::mounted(&[]));
    for (site, text) in [(&source, "ours"), (&backup, "theirs")] {
        fs::write(site.path("file"), text).unwrap();
        snapshot(site, "monday");
    }
    snapshot(&source, "tuesday");
    let call = ["push", "mnt", backup.mountpoint.to_str().unwrap()];
    assert!(
        source
            .refused(&call, 1)
            .contains("other content under the name monday")
    );
    assert_holds(&backup.path(".snapshots/monday/file"), b"theirs");
    assert_holds(&backup.path(".snapshots/tuesday/file"), b"ours");
    source.ok(&[&call[..], &["--snapshot", "tuesday"]].concat());
}

#[test]
fn wrong_calls_are_explained_and_make_nothing() {
    let site = Site::mounted(&[]);
    let refused = |call: &[&str], words: &str| {
        let message = site.refused(call, 1);
        assert!(
            message.contains(words) && !site.outside("new").exists(),
            "{message}"
        );
    };
    refused(&["push", "mnt", "new"], "no snapshot to copy");
    snapshot(&site, "s");
    refused(
        &["push", "mnt", "new", "--snapshot", "t"],
        "no snapshot named t",
    );
    refused(&["push", "mnt", "store"], "own store");
    refused(&["push", "mnt", "."], "other files");
    refused(&["pull", "nosuch", "new"], "no such file");
    refused(&["push", "mnt", "host:new", "--rsh", "./nosuch"], "--rsh");
    refused(
        &[
            "push",
            "mnt",
            "host:new",
            "--rsh",
            "sh -c 'echo Welcome!; cat >/dev/null'",
        ],
        "prints nothing",
    );
    for flags in [["--bwlimit", "500"], ["--rsh", "'"], ["--rsh", ""]] {
        let output = site.run(&[&["push", "mnt", "new"], &flags[..]].concat());
        assert_eq!(output.status.code(), Some(2));
    }
}

#[test]
fn damage_in_the_source_is_never_copied_and_damage_in_the_destination_is_healed() {
    let (source, backup, bytes) = (Site::mounted(&[]), Site::new(), noise(1, 500_000));
    fs::write(source.path("file"), &bytes).unwrap();
    snapshot(&source, "one");
    push(&source, &backup);
    damage_bytes(&backup, &bytes[250_000..][..16]);
    source.sh("touch file");
    snapshot(&source, "two");
    assert!(on_the_wire(&push(&source, &backup)) < 100_000);
    backup.assert_clean();
    damage_bytes(&backup, &bytes[450_000..][..16]);
    source.ok(&["push", "mnt", backup.store.to_str().unwrap(), "--heal"]);
    backup.assert_clean();

    source.sh("rm file; echo sound >other");
    snapshot(&source, "three");
    damage_bytes(&source, &bytes[250_000..][..16]);
    let other = Site::new();
    assert!(
        source
            .refused(&["push", "mnt", other.store.to_str().unwrap()], 1)
            .contains("snapshot two is damaged")
    );
    assert_eq!(names(&other), ["three"]);
    other.assert_clean();
}

#[test]
fn what_a_lost_or_short_pack_of_the_destination_held_is_sent_again() {
    let (source, bytes) = (Site::mounted(&[]), noise(1, 1_000_000));
    fs::write(source.path("file"), &bytes).unwrap();
    // With these, the file's leaf is the same in both snapshots.
    source.sh("mkdir many; cd many; seq 3000 | xargs touch");
    snapshot(&source, "one");
    source.sh("echo new >many/3000");
    snapshot(&source, "two");
    let rsh = format!("sh -c '{PROGRAM} serve'");
    for (is_mounted, is_lost, name) in [
        (false, true, "two"),
        (true, true, "one"),
        (false, false, "one"),
    ] {
        let backup = Site::new();
        let far = format!("far:{}", backup.store.display());
        let push_one = |name| source.ok(&["push", "mnt", &far, "--rsh", &rsh, "--snapshot", name]);
        push_one("one");
        if is_mounted {
            backup.mount(&[]);
            assert_holds(&backup.path(".snapshots/one/file"), &bytes);
        }
        let packs = backup.packs().into_iter();
        let pack = packs.max_by_key(|it| it.metadata().unwrap().len()).unwrap();
        match is_lost {
            true => fs::remove_file(pack).unwrap(),
            false => fs::write(&pack, &fs::read(&pack).unwrap()[..500_000]).unwrap(),
        }
        push_one(name);
        if is_mounted {
            backup.unmount();
        }
        backup.mount(&["--read-only"]);
        assert_holds(&backup.path(format!(".snapshots/{name}/file")), &bytes);
        backup.assert_clean();
    }
}

#[test]
fn a_damaged_page_in_the_destination_is_healed() {
    let source = Site::mounted(&[]);
    let backup = Site::new();
    source.sh("echo text >name-in-the-leaf");
    snapshot(&source, "one");
    push(&source, &backup);
    damage_bytes(&backup, b"name-in-the-leaf");
    assert_eq!(backup.json(&["fsck", "--data", "store"]).0, 4);
    source.ok(&["push", "mnt", backup.store.to_str().unwrap(), "--heal"]);
    snapshot(&source, "two");
    push(&source, &backup);
    backup.mount(&[]);
    for name in ["one", "two"] {
        assert_holds(
            &backup.path(format!(".snapshots/{name}/name-in-the-leaf")),
            b"text\n",
        );
    }
    backup.unmount();
    backup.run(&["fsck", "--repair", "store"]);
    backup.assert_clean();
}

#[test]
fn a_deleted_snapshot_can_be_pulled_back_beside_its_neighbours() {
    let source = Site::mounted(&[]);
    let backup = Site::new();
    source.sh("echo text >file");
    for name in ["one", "two", "three"] {
        snapshot(&source, name);
    }
    push(&source, &backup);
    source.ok(&["snapshot", "delete", "mnt", "three"]);
    assert_eq!(push(&backup, &source)["copied"], json!(["three"]));
    assert_holds(&source.path(".snapshots/three/file"), b"text\n");
    source.assert_clean();
}

#[test]
fn of_all_that_has_reached_the_destination_only_an_unfinished_chunk_is_sent_again() {
    let (source, backup) = (Site::mounted(&[]), Site::new());
    snapshot(&source, "empty");
    fs::write(source.path("file"), noise(1, 10_000_000)).unwrap();
    snapshot(&source, "s");
    let far = format!("far:{}", backup.store.display());
    let rsh = format!("sh -c 'stdbuf -o0 head -c 3000000 | {PROGRAM} serve'");
    for _ in 0..3 {
        assert!(
            source
                .refused(&["push", "mnt", &far, "--rsh", &rsh], 1)
                .contains("to resume")
        );
    }
    source.ok(&[
        "push",
        "mnt",
        backup.store.to_str().unwrap(),
        "--snapshot",
        "empty",
    ]);
    let rest = on_the_wire(&push(&source, &backup));
    assert!(rest < 1_000_000 + 4 * 90_000, "{rest}");
    backup.assert_clean();
}

#[test]
fn a_slow_push_holds_up_no_unmount_and_gc_frees_what_it_left() {
    let (source, backup) = (Site::mounted(&[]), Site::mounted(&[]));
    fs::write(source.path("file"), noise(1, 20_000_000)).unwrap();
    snapshot(&source, "s");
    let call = [
        "push",
        "mnt",
        backup.store.to_str().unwrap(),
        "--bwlimit",
        "200K",
    ];
    let mut pushing = source.command(&call).spawn().unwrap();
    eventually("some has arrived", || {
        backup.stat("snapshot_only_bytes") > 0
    });
    backup.ok(&["gc", "mnt"]);
    backup.unmount();
    assert_eq!(pushing.wait().unwrap().code(), Some(1));
    assert!(names(&backup).is_empty() && backup.stat("chunks") > 0);
    backup.assert_clean();
    backup.ok(&["gc", "store"]);
    assert_eq!(backup.stat("chunks"), 0);
}

/// Deletes the two newest of three snapshots, and frees their space, while the newest is being pushed.
fn push_beside_a_deletion(flags: &[&str]) -> (i32, Value) {
    let (source, backup) = (Site::mounted(&[]), Site::mounted(&[]));
    for (name, len) in [("kept", 1000), ("waiting", 2000), ("begun", 8_000_000)] {
        fs::write(source.path("file"), noise(len, len as usize)).unwrap();
        snapshot(&source, name);
    }
    fs::remove_file(source.path("file")).unwrap();
    let call = [
        "push",
        "mnt",
        backup.store.to_str().unwrap(),
        "--bwlimit",
        "1M",
    ];
    let pushed = std::thread::scope(|scope| {
        let pushing = scope.spawn(|| source.json(&[&call[..], flags].concat()));
        eventually("some has arrived", || !backup.packs().is_empty());
        source.ok(&["snapshot", "delete", "mnt", "waiting", "begun"]);
        source.ok(&["gc", "mnt"]);
        pushing.join().unwrap()
    });
    assert_holds(
        &backup.path(".snapshots/begun/file"),
        &noise(8_000_000, 8_000_000),
    );
    backup.assert_clean();
    source.ok(&["gc", "mnt"]);
    assert!(source.stat("stored_bytes") < 1_000_000);
    pushed
}

#[test]
fn a_deleted_snapshot_is_finished_if_it_has_begun_and_is_otherwise_left_out() {
    let (code, report) = push_beside_a_deletion(&[]);
    assert_eq!(
        (code, &report["copied"], &report["deleted"]),
        (0, &json!(["begun", "kept"]), &json!(["waiting"]))
    );
}

#[test]
fn leaving_out_a_snapshot_that_was_named_is_a_failure() {
    let (code, report) = push_beside_a_deletion(&["--snapshot", "begun", "--snapshot", "waiting"]);
    assert_eq!((code, &report["deleted"]), (1, &json!(["waiting"])));
}

#[test]
fn only_the_series_that_are_named_are_copied() {
    let (source, backup) = (Site::mounted(&[]), Site::new());
    for name in ["web@1", "mail@1", "web", "webs@1", "db@1", "web@2"] {
        snapshot(&source, name);
    }
    let call = ["push", "mnt", backup.store.to_str().unwrap(), "--series"];
    let message = source.refused(&[&call[..], &["web", "--series", "wbe"]].concat(), 1);
    assert!(
        message.contains("wbe") && !backup.store.exists(),
        "{message}"
    );
    source.ok(&[&call[..], &["web", "--series", "db", "--series", "web"]].concat());
    assert_eq!(names(&backup), ["web@1", "db@1", "web@2"]);
    let (_, report) = backup.json(&["pull", "store", "back", "--series", "db"]);
    assert_eq!(report["copied"], json!(["db@1"]));
}

#[test]
fn a_full_destination_says_so_and_stays_sound() {
    if !has_root_for("a push to a full disk") {
        return;
    }
    let site = Site::mounted(&[]);
    fs::write(site.path("file"), noise(1, 30_000_000)).unwrap();
    snapshot(&site, "s");
    site.unmount();
    let said = site.sh_in_private(
        r#"
        mkdir small; mount -t tmpfs -o size=20M small small
        $DEDUPFS push store small/backup 2>&1 && exit 1
        $DEDUPFS fsck --data small/backup >&2; mount -o remount,size=60M small
        $DEDUPFS push store small/backup >&2; $DEDUPFS fsck --data small/backup >&2
    "#,
    );
    assert!(
        said.starts_with("dedupfs: small/backup: its disk is full"),
        "{said}"
    );
    for part in ["unfinished transfer of snapshot s;", "made a new store"] {
        assert!(said.contains(part), "{said}");
    }
}
