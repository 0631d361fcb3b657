//! One writer for a store, wherever its directory is.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;

use dedupfs::disk::LOCK_FILE;

use crate::support::*;

#[test]
fn a_mount_holds_both_locks_and_never_replaces_the_lock_file() {
    let site = Site::new();
    site.ok(&["init", "store"]);
    let lock = site.store.join(LOCK_FILE);
    let inode = lock.metadata().unwrap().ino();
    let is_free = |path| File::open(path).unwrap().try_lock().is_ok();
    for flags in [&[][..], &["--read-only"]] {
        site.mount(flags);
        assert!(!is_free(&lock) && !is_free(&site.store), "{flags:?}");
        site.unmount();
    }
    site.ok(&["fsck", "--repair", "store"]);
    site.ok(&["gc", "store"]);
    assert_eq!(lock.metadata().unwrap().ino(), inode);
}

/// Of a mount on another NFS client only the file's lock is seen, and version 0.1.0 takes only the
/// directory's.
#[test]
fn either_lock_alone_keeps_a_mount_out() {
    std::thread::scope(|scope| {
        for name in [LOCK_FILE, ""] {
            scope.spawn(move || {
                let site = Site::new();
                site.ok(&["init", "store"]);
                let held = File::open(site.store.join(name)).unwrap();
                held.lock().unwrap();
                let message = site.refused(&["mount", "store", "mnt"], 1);
                assert!(message.contains("is using it"), "{name}: {message}");
                held.unlock().unwrap();
                site.mount(&[]);
            });
        }
    });
}

#[test]
fn a_store_without_a_lock_file_gets_one_from_a_writer_and_not_from_a_reader() {
    let site = Site::new();
    site.ok(&["init", "store"]);
    let lock = site.store.join(LOCK_FILE);
    fs::remove_file(&lock).unwrap();
    site.mount(&["--read-only"]);
    assert!(!lock.exists());
    site.remount(&[]);
    assert!(File::open(&lock).unwrap().try_lock_shared().is_err());
}

#[test]
fn a_store_on_read_only_media_can_be_read_with_or_without_its_lock_file() {
    if !has_root_for("read-only media") {
        return;
    }
    let site = Site::mounted(&[]);
    fs::write(site.path("file"), "kept\n").unwrap();
    site.unmount();
    let shown = site.sh_in_private(&format!(
        r#"mkdir media; mount --bind -o ro store media
        for _ in with without; do
            $DEDUPFS mount -r media mnt; cat mnt/file; $DEDUPFS unmount mnt
            rm -f store/{LOCK_FILE}
        done"#
    ));
    assert_eq!(shown, "kept\nkept\n");
}

#[test]
fn a_store_that_cannot_hold_a_socket_is_mounted_and_commanded() {
    let site = Site::new();
    site.ok(&["init", "store"]);
    fs::create_dir(site.store.join("control")).unwrap();
    site.mount(&[]);
    fs::write(site.path("file"), "kept").unwrap();
    site.ok(&["snapshot", "create", "store", "s"]);
    site.remount(&[]);
    assert_holds(&site.path(".snapshots/s/file"), b"kept");
}
