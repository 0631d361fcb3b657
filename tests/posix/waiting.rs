//! `sync` and `umount` wait until all is saved, and a mount never waits for itself.

use std::fs::{self, File};

use crate::support::*;

#[test]
fn what_sync_has_returned_for_survives_a_kill() {
    if !sync_reaches_mounts() {
        return;
    }
    let site = Site::new();
    let mut mount = site.mount_in_foreground(&[]);
    let data = noise(1, 1 << 20);
    fs::write(site.path("file"), &data).unwrap();
    nix::unistd::syncfs(File::open(&site.mountpoint).unwrap()).unwrap();
    mount.kill().unwrap();
    mount.wait().unwrap();
    site.mount(&[]);
    assert_holds(&site.path("file"), &data);
}

#[test]
fn when_plain_umount_returns_all_is_saved_and_the_disk_is_free() {
    if !has_root_for("an umount that waits") {
        return;
    }
    Site::new().sh_in_private(
        r#"mkdir disk; head -c 3M /dev/urandom >expected
        for round in {1..5}; do
            mount -t tmpfs tmpfs disk
            "$DEDUPFS" init disk/store
            "$DEDUPFS" mount disk/store mnt
            cp expected mnt/file
            umount --internal-only mnt disk
        done
        "$DEDUPFS" mount store mnt
        cp expected mnt/file
        umount --internal-only mnt
        flock --nonblock store cp -a store copy
        "$DEDUPFS" mount copy mnt
        cmp expected mnt/file"#,
    );
}

#[test]
fn the_table_of_mounts_names_the_store_and_the_kernel_reads_ahead() {
    if !has_root_for("a mount of the type fuseblk") {
        return;
    }
    let shown = Site::new().sh_in_private(
        r#""$DEDUPFS" mount "deep/a store" mnt
        findmnt -no FSTYPE,VFS-OPTIONS --source "$OUT/deep/a store"
        cat "/sys/class/bdi/$(mountpoint -d mnt)-fuseblk/read_ahead_kb"
        "$DEDUPFS" unmount mnt"#,
    );
    assert_eq!(shown, "fuseblk.dedupfs rw,nosuid,nodev,relatime\n4096\n");
}

#[test]
fn without_a_loop_device_root_still_mounts() {
    if !has_root_for("a mount without a loop device") {
        return;
    }
    let shown = Site::new().sh_in_private(
        r#"mount --bind /dev/null /dev/loop-control
        "$DEDUPFS" mount store mnt
        findmnt -no FSTYPE mnt
        "$DEDUPFS" unmount mnt"#,
    );
    assert_eq!(shown, "fuse.dedupfs\n");
}

/// As when a container is stopped. Its last process unmounts everything as it dies.
#[test]
fn a_mount_that_is_alone_in_its_namespace_can_be_ended_and_killed() {
    if !has_root_for("a mount that is alone in its namespace") {
        return;
    }
    let shown = Site::new().sh_in_private(
        r#"for signal in TERM KILL; do
            unshare --mount "$DEDUPFS" mount --foreground store mnt &
            until echo kept >"/proc/$!/root$OUT/mnt/file" && test ! -e mnt/file; do
                rm -f mnt/file; sleep 0.05
            done
            kill -$signal $!
            wait $! && echo 0 || echo $?
        done"#,
    );
    assert_eq!(shown, "0\n137\n");
}
