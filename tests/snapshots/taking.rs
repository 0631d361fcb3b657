//! What a snapshot holds, and who can see and change it.

use std::fs::{self, File};
use std::io::{Read, Write};

use serde_json::json;

use crate::snapshots::sample::*;
use crate::support::*;

#[test]
fn a_snapshot_keeps_everything_while_the_tree_is_changed_deleted_and_collected() {
    let site = Site::mounted(&[]);
    fill(&site);
    let before = describe(&site, ".");
    assert!(!site.path(".snapshots/first").exists() && site.sh("ls .snapshots").is_empty());
    snapshot(&site, "first");
    assert_eq!(describe(&site, ".snapshots/first"), before);
    site.sh("echo more >>linked; mv a z; setfattr -x user.colour text; truncate -s 5 clone");
    let changed = describe(&site, ".");
    site.unmount();
    snapshot(&site, "second");
    site.mount(&[]);
    site.sh("find . -mindepth 1 -delete");
    site.ok(&["gc", "mnt"]);
    site.check_and_remount(&["--read-only"]);
    assert_eq!(site.sh("ls -A; ls .snapshots"), "first\nsecond\n");
    assert_eq!(describe(&site, ".snapshots/first"), before);
    assert_eq!(describe(&site, ".snapshots/second"), changed);
    assert!(
        site.refused(&["snapshot", "create", "mnt", "third"], 1)
            .contains("read-only")
    );
}

#[test]
fn a_snapshot_has_the_writes_that_are_still_in_buffers_or_in_mapped_pages() {
    let site = Site::mounted(&[]);
    let mut buffered = File::create(site.path("buffered")).unwrap();
    buffered.write_all(b"before").unwrap();
    fs::write(site.path("mapped"), [b'.'; 4096]).unwrap();
    let mut mapping = mapped::Mapped::of(&site.path("mapped"));
    mapping.write(0, &[b'1'; 4096]);
    snapshot(&site, "now");
    mapping.write(0, &[b'2'; 4096]);
    drop(mapping);
    buffered.write_all(b" and after").unwrap();
    assert_holds(&site.path(".snapshots/now/buffered"), b"before");
    assert_holds(&site.path(".snapshots/now/mapped"), &[b'1'; 4096]);
    assert_holds(&site.path("mapped"), &[b'2'; 4096]);
}

#[test]
fn nothing_in_a_snapshot_can_be_changed() {
    let site = Site::mounted(&[]);
    site.sh("mkdir directory; echo text >file");
    snapshot(&site, "s");
    let (live, in_snapshot) = (describe(&site, "."), describe(&site, ".snapshots/s"));
    site.sh(r#"
        s=.snapshots/s
        for change in "touch $s/new" "touch $s/file" "rm $s/file" "rmdir $s/directory" "mkdir $s/new" \
            "mv $s/file ." "mv file $s/" "ln $s/file link" "ln file $s/link" "chmod 0 $s/file" \
            "truncate -s 0 $s/file" "cp file $s/file" "setfattr -n user.a $s/file" "rmdir $s" \
            "fallocate -l 9 $s/file" "mkdir .snapshots/new" "rmdir .snapshots" "mv .snapshots x" \
            "mv -T directory .snapshots" "chmod 0 .snapshots" "ln -s a $s/symlink"; do
            message=$($change 2>&1) && exit 1
            [[ $message =~ Read-only|Permission\ denied ]]
        done
    "#);
    site.check_and_remount(&[]);
    assert_eq!(
        (describe(&site, "."), describe(&site, ".snapshots/s")),
        (live, in_snapshot)
    );
    site.sh("mkdir directory/.snapshots");
}

#[test]
fn a_copy_out_of_a_snapshot_is_exact_and_shares_its_chunks() {
    let site = Site::mounted(&[]);
    fill(&site);
    snapshot(&site, "s");
    let chunks = site.stat("chunks");
    site.sh(r#"
        cp .snapshots/s/clone copy; cmp copy clone
        python3 -c 'import os; os.copy_file_range(os.open(".snapshots/s/sparse", os.O_RDONLY), os.open("copy", os.O_WRONLY), 1 << 30, 7, 100)'
        cmp copy <(head -c 100 clone; tail -c +8 sparse)
    "#);
    assert_eq!(site.stat("chunks"), chunks);
    site.assert_clean();
}

#[test]
fn a_deleted_snapshot_goes_at_once_and_its_name_can_be_used_again() {
    let site = Site::mounted(&[]);
    fs::write(site.path("file"), noise(1, 300_000)).unwrap();
    snapshot(&site, "s");
    let mut open = File::open(site.path(".snapshots/s/file")).unwrap();
    fs::write(site.path("file"), "new").unwrap();
    assert!(
        site.refused(&["snapshot", "create", "mnt", "s"], 1)
            .contains("already")
    );
    assert!(
        site.refused(&["snapshot", "delete", "mnt", "s", "t"], 1)
            .contains("no snapshot named t")
    );
    assert_eq!(site.sh("ls .snapshots"), "s\n");
    site.ok(&["snapshot", "delete", "mnt", "s/"]);
    assert_eq!(site.sh("ls .snapshots; test ! -e .snapshots/s"), "");
    snapshot(&site, "s");
    assert_holds(&site.path(".snapshots/s/file"), b"new");
    assert_eq!(
        open.read(&mut [0; 10]).unwrap_err().raw_os_error(),
        Some(libc::ESTALE)
    );
    for name in ["", ".", "..", "a/b", &"x".repeat(256)] {
        assert_eq!(
            site.run(&["snapshot", "create", "mnt", name]).status.code(),
            Some(2)
        );
    }
    site.sh(r#"$DEDUPFS snapshot create . $'\xff\e[0m'; test -d .snapshots/$'\xff\e[0m'"#);
    assert_eq!(names(&site), ["s", "\\xff\\x1b[0m"]);
}

#[test]
fn pruning_deletes_only_what_no_rule_keeps() {
    let site = Site::mounted(&[]);
    ["auto-1", "mine", "auto-2", "auto-3"]
        .iter()
        .for_each(|name| snapshot(&site, name));
    let prune = [
        "snapshot",
        "prune",
        "mnt",
        "--prefix",
        "auto-",
        "--keep-last",
    ];
    assert!(
        site.refused(&[&prune[..], &["0"]].concat(), 2)
            .contains("no rule")
    );
    let (_, planned) = site.json(&[&prune[..], &["2", "--dry-run"]].concat());
    let freed =
        site.json(&["du", "mnt/.snapshots/auto-1"]).1["paths"][0]["exclusive_bytes"].clone();
    assert_eq!(
        planned,
        json!({"kept": ["auto-2", "auto-3"], "deleted": ["auto-1"], "dry_run": true, "freed_bytes": freed})
    );
    assert_eq!(names(&site).len(), 4);
    site.ok(&[&prune[..], &["1"]].concat());
    assert_eq!(names(&site), ["mine", "auto-3"]);
}

#[test]
fn other_users_read_what_they_could_before_and_command_nothing() {
    if !has_root_for("snapshots and other users") {
        return;
    }
    let site = Site::mounted(&["-o", "allow_other,share-snapshots"]);
    site.sh(r#"
        echo open >open; echo secret >secret; echo listed >listed; chmod 600 secret listed
        setfacl -m u:65534:r listed; $DEDUPFS snapshot create . s; chmod 644 secret
        cp "$DEDUPFS" "$OUT/program"
        other() { setpriv --reuid 65534 --regid 65534 --clear-groups "$@"; }
        other cat .snapshots/s/open .snapshots/s/listed
        other cat .snapshots/s/secret && exit 1
        for command in "create . t" "delete . s" "restore . s"; do
            other "$OUT/program" snapshot $command && exit 1
        done
        other "$OUT/program" push . "$OUT/stolen" && exit 1
        test ! -e "$OUT/stolen"
    "#);
    assert_eq!(names(&site), ["s"]);
}

#[test]
fn other_users_stay_out_of_snapshots_that_are_not_shared() {
    if !has_root_for("snapshots and other users") {
        return;
    }
    Site::mounted(&["-o", "allow_other"]).sh(r#"
        other() { setpriv --reuid 65534 --regid 65534 --clear-groups "$@"; }
        echo secret >key; chmod 644 key; other cat key
        $DEDUPFS snapshot create . s; chmod 600 key
        chown 65534 .; setfacl -m u:65534:rwx .
        cat .snapshots/s/key
        other cat .snapshots/s/key && exit 1
        other ls .snapshots && exit 1
        other ls"#);
}

#[test]
fn a_program_with_privileges_runs_only_once_it_is_copied_out_of_its_snapshot() {
    if !has_root_for("set-user-id programs") {
        return;
    }
    let shown = Site::mounted(&["-o", "allow_other,suid,share-snapshots"]).sh(r#"
        other() { setpriv --reuid 65534 --regid 65534 --clear-groups sh -c "$1"; }
        for mode in 755 4755 2755; do install -m $mode "$(type -P id)" $mode; done
        cp 755 capable
        setfattr -n security.capability -v 0x0100000200200000000000000000000000000000 capable
        $DEDUPFS snapshot create . s --quiet
        for name in 755 4755 2755 capable; do other ".snapshots/s/$name -u" || echo refused; done
        cp -a .snapshots/s/4755 copy; other "./copy -u""#);
    assert_eq!(shown, "65534\nrefused\nrefused\nrefused\n0\n");
}
