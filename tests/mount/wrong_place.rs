//! Calls that could make or mount a store where none was meant.

use std::fs;

use crate::support::*;

const MADE: &str = "made a new store";

fn words(call: &str) -> Vec<&str> {
    call.split(' ').collect()
}

#[test]
fn an_address_is_not_taken_for_a_directory() {
    let site = Site::new();
    for (call, advice) in [
        ("init s3://bucket/prefix", "--remote"),
        ("init s3://key:password@bucket", "--remote"),
        ("mount s3://bucket/prefix mnt", "--remote"),
        ("pull store s3://bucket/prefix", "--remote"),
        ("mount nas:/srv/x mnt", "push"),
        ("init me@nas:backups", "push"),
        ("pull store nas:/srv/x", "push"),
    ] {
        let message = site.refused(&words(call), 2);
        assert!(
            message.contains(advice) && !message.contains("password"),
            "{call}: {message}"
        );
        assert_eq!(fs::read_dir(site.outside("")).unwrap().count(), 1, "{call}");
    }
    for call in ["init at-12:30", "init ./a:b", "mount a:b mnt"] {
        site.ok(&words(call));
    }
}

#[test]
fn a_store_is_not_hidden_by_swapped_arguments() {
    let site = Site::new();
    site.ok(&["init", "store"]);
    assert!(
        site.refused(&words("mount mnt store"), 1)
            .contains("store first")
    );
    assert!(
        site.refused(&words("mount mnt store/packs"), 1)
            .contains("would hide")
    );
    assert_eq!(fs::read_dir(&site.mountpoint).unwrap().count(), 0);
    site.mount(&[]);
    assert!(
        site.refused(&words("mount mnt store"), 1)
            .contains("store first")
    );
    assert_eq!(fs::read_dir(&site.mountpoint).unwrap().count(), 0);
}

#[test]
fn a_new_store_is_announced_and_can_be_forbidden() {
    let site = Site::new();
    fs::create_dir(site.outside("empty")).unwrap();
    for call in [
        "mount disk/store mnt --must-exist",
        "mount disk/store mnt -o must-exist",
        "mount empty mnt -o nofail,must_exist",
    ] {
        assert!(
            site.refused(&words(call), 1).contains("--must-exist"),
            "{call}"
        );
    }
    assert!(!site.outside("disk").exists());
    assert_eq!(fs::read_dir(site.outside("empty")).unwrap().count(), 0);
    assert!(site.notes(&words("mount store mnt")).contains(MADE));
    for call in ["mount store mnt", "mount store mnt --must-exist"] {
        site.unmount();
        assert!(!site.notes(&words(call)).contains(MADE), "{call}");
    }
}

#[test]
fn a_part_of_a_store_is_not_taken_for_one() {
    let site = Site::new();
    site.ok(&["init", "store"]);
    let real = format!("inside the store {};", site.store.display());
    for (call, code) in [
        ("stats store/packs", 1),
        ("fsck --repair store/packs", 8),
        ("mount store/packs mnt", 1),
        ("init store/packs/new", 1),
        ("init store/new", 1),
    ] {
        let message = site.refused(&words(call), code);
        assert!(message.contains(&real), "{call}: {message}");
    }
    assert_eq!(fs::read_dir(site.store.join("packs")).unwrap().count(), 1);

    // A store may have that name, which does not make its parent one.
    site.ok(&words("init above/packs"));
    site.ok(&words("stats above/packs"));
    assert!(
        site.refused(&words("fsck --repair above"), 8)
            .contains("neither")
    );
    site.ok(&words("init above/other"));
}

/// `plug` and `unplug` a disk at `usb`. `refused` runs a call that must leave `usb` empty.
const DISK: &str = r#"mkdir usb disk
    plug() { mount --bind disk usb; }
    unplug() { umount usb; }
    refused() { "$@" 2>said && exit 1; grep "disk at $(realpath usb)," said; test -z "$(ls usb)"; }
    ln -s "$DEDUPFS" mount.fuse.dedupfs"#;

#[test]
fn no_store_is_made_where_one_was_until_its_disk_is_back_or_forgotten() {
    if !has_root_for("a disk that is unplugged") {
        return;
    }
    Site::new().sh_in_private(&format!(
        r#"{DISK}
        "$DEDUPFS" init store; "$DEDUPFS" snapshot create store one
        plug
        "$DEDUPFS" push store usb/far/replica
        "$DEDUPFS" mount usb/mounted mnt; "$DEDUPFS" unmount mnt
        cp -a store usb/moved; "$DEDUPFS" stats usb/moved
        unplug
        refused "$DEDUPFS" push store usb/far/replica
        refused "$DEDUPFS" pull store usb/moved
        refused "$DEDUPFS" init usb/mounted
        "$DEDUPFS" mount --read-only usb/mounted mnt && exit 1
        refused "$DEDUPFS" mount usb/mounted mnt

        plug; rm -r usb/mounted; "$DEDUPFS" init usb/mounted; unplug
        refused "$DEDUPFS" init usb/mounted
        rm "$(grep -oP 'delete \K.*(?= to start afresh)' said)"
        "$DEDUPFS" init usb/mounted
        "$DEDUPFS" init usb/fresh"#
    ));
}

#[test]
fn a_mount_at_boot_knows_the_disk_of_a_store_that_was_made_under_sudo() {
    if !has_root_for("a disk that is missing at boot") {
        return;
    }
    Site::new().sh_in_private(&format!(
        r#"{DISK}
        echo "root:x:0:0::$OUT/root:/bin/sh" >passwd; mount --bind passwd /etc/passwd
        plug; env -i HOME="$OUT/alice" "$DEDUPFS" init usb/store; unplug
        refused env -i ./mount.fuse.dedupfs "$OUT/usb/store" "$OUT/mnt" -o rw,nofail
        test ! -e alice"#
    ));
}
