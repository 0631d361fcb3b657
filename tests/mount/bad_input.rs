//! Each wrong call gets one sentence, and changes nothing.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use crate::support::*;

#[test]
fn a_mount_that_cannot_work_makes_no_store() {
    let site = Site::new();
    fs::write(site.outside("file"), "").unwrap();
    for (call, code, says) in [
        ("mount store nowhere", 1, "does not exist"),
        ("mount store file", 1, "not a directory"),
        ("mount file mnt", 1, "it is a file"),
        ("mount mnt/store mnt", 1, "inside the mount point"),
        ("mount . mnt", 1, "inside the store"),
        ("mount store mnt --memory 1M", 2, "at least 64M"),
        ("mount store mnt --chunk-size 3", 2, "from 1K to 1M"),
        ("mount store mnt -o nosuch", 2, "nosuch"),
        ("mount store mnt --read-only", 1, "no such file"),
        ("stats mnt", 1, "neither a dedupfs store"),
        ("fsck store", 8, "no such file"),
        ("unmount mnt", 1, "no dedupfs store is mounted there"),
    ] {
        let message = site.refused(&call.split(' ').collect::<Vec<_>>(), code);
        assert!(message.contains(says), "{call}: {message}");
        assert!(
            !site.store.exists() && fs::read_dir(&site.mountpoint).unwrap().count() == 0,
            "{call}"
        );
    }
}

#[test]
fn a_directory_with_other_files_is_left_alone_and_lost_and_found_is_not_one() {
    let site = Site::new();
    fs::create_dir_all(site.store.join("lost+found")).unwrap();
    fs::set_permissions(&site.store, fs::Permissions::from_mode(0o755)).unwrap();
    fs::write(site.store.join("thesis"), "mine").unwrap();
    let mode = || site.store.metadata().unwrap().permissions().mode() & 0o777;
    assert!(
        site.refused(&["mount", "store", "mnt"], 1)
            .contains("holds other files")
    );
    assert!(
        site.refused(&["init", "store"], 1)
            .contains("holds other files")
    );
    assert_eq!(
        (fs::read_dir(&site.store).unwrap().count(), mode()),
        (2, 0o755)
    );
    fs::remove_file(site.store.join("thesis")).unwrap();
    site.mount(&[]);
    assert_eq!(mode(), 0o700);
}

#[test]
fn a_store_is_mounted_once_and_keeps_its_settings() {
    let site = Site::new();
    site.ok(&["init", "store", "--chunker", "Rabin", "--chunk-size", "16k"]);
    assert!(site.refused(&["init", "store"], 1).contains("already"));
    for flags in [
        ["--chunker", "modk"],
        ["--chunk-size", "32K"],
        ["-o", "hash=sha1"],
        ["-o", "no-delta"],
    ] {
        assert!(
            site.refused(&[&["mount", "store", "mnt"], &flags[..]].concat(), 1)
                .contains("it was made with")
        );
    }
    site.mount(&["--chunk-size", "16KiB"]);
    fs::create_dir(site.outside("second")).unwrap();
    for call in [
        ["mount", "store", "second", "-r"],
        ["mount", "store", "second", "-f"],
        ["mount", "store", "mnt", "-f"],
    ] {
        assert!(site.refused(&call, 1).contains("already mounted"));
    }
    assert!(
        site.refused(&["fsck", "--repair", "store"], 8)
            .contains("unmount it first")
    );
    let _busy = fs::File::create(site.path("open")).unwrap();
    assert!(site.refused(&["unmount", "mnt"], 1).contains("in use"));
}

#[test]
fn a_newer_format_or_an_unknown_feature_is_refused() {
    let site = Site::new();
    site.ok(&["init", "store"]);
    let file = site.store.join("dedupfs.json");
    let settings = fs::read_to_string(&file).unwrap();
    for newer in [
        settings.replace("\"format\": 1", "\"format\": 2"),
        settings.replace("differences", "teleport"),
    ] {
        fs::write(&file, &newer).unwrap();
        assert!(
            site.refused(&["mount", "store", "mnt"], 1)
                .contains("upgrade dedupfs")
        );
        assert!(
            site.refused(&["fsck", "--repair", "store"], 8)
                .contains("upgrade dedupfs")
        );
        assert_eq!(fs::read_to_string(&file).unwrap(), newer);
    }
}

#[test]
fn paths_of_any_bytes_work_and_print_as_text() {
    let mut site = Site::new();
    site.store = site.outside(OsStr::from_bytes(b"st ore,\\040\xff\x1b\n"));
    site.mount(&[]);
    let text = site.ok(&["stats", "mnt/"]);
    assert!(
        text.contains(r"st ore,\\040\xff\x1b\x0a, mounted at"),
        "{text}"
    );
    site.unmount();
}

#[test]
fn an_ordinary_user_mounts_through_fusermount3_and_is_told_when_that_is_missing() {
    if has_root_for("an ordinary user's mount") {
        let site = Site::new();
        fs::copy(PROGRAM, site.outside("dedupfs")).unwrap();
        // In a mount namespace of its own, where /dev/fuse has its usual mode.
        let script = "set -e; chown -R 65534 .; mkdir dev; mount -t tmpfs none dev
            mknod -m 666 dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse
            as_user() { setpriv --reuid 65534 --regid 65534 --clear-groups sh -c \"$1\"; }
            as_user './dedupfs mount store mnt; echo kept >mnt/file; cat mnt/file; ./dedupfs unmount mnt'
            mount --bind /dev/null $(command -v fusermount3)
            as_user './dedupfs mount other mnt 2>&1 || echo refused'";
        let output = succeed(
            Command::new("unshare")
                .args(["-m", "sh", "-c", script])
                .env("XDG_STATE_HOME", site.outside("state"))
                .current_dir(site.outside("")),
        );
        assert!(
            output.starts_with("kept\n")
                && output.ends_with("install the package fuse3\nrefused\n"),
            "{output}"
        );
        assert!(!site.outside("other").exists());
        site.assert_clean();
    }
}

#[test]
fn a_machine_without_fuse_is_told_what_to_do() {
    if has_root_for("a machine without FUSE") {
        let site = Site::new();
        let script = format!("mount -t tmpfs none /dev && exec '{PROGRAM}' mount store mnt");
        let output = Command::new("unshare")
            .args(["-m", "sh", "-c", &script])
            .current_dir(site.outside(""))
            .output()
            .unwrap();
        let message = String::from_utf8(output.stderr).unwrap();
        assert!(
            message.contains("modprobe fuse") && output.status.code() == Some(1),
            "{message}"
        );
        assert!(!site.store.exists());
    }
}
