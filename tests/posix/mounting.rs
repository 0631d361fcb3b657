//! Mounting as the system does it.

use std::fs;
use std::os::unix::net::UnixDatagram;

use crate::support::{Site, has_root_for, note_not_run};

/// mount(8) finds the program only in the usual directories.
const INSTALL: &str = r#"mount -t tmpfs tmpfs /usr/local/sbin
    ln -s "$DEDUPFS" /usr/local/sbin/dedupfs
    PATH=/usr/local/sbin:$PATH"#;

#[test]
fn mount_takes_our_type_and_our_flags_as_options() {
    if !has_root_for("mount -t fuse.dedupfs") {
        return;
    }
    let site = Site::new();
    let shown = site.sh_in_private(&format!(
        r#"{INSTALL}
        mount -t fuse.dedupfs -o chunker=fixed,chunk-size=16K,memory=64M,noexec "$OUT/store" mnt
        echo kept >mnt/file
        findmnt -no FSTYPE,VFS-OPTIONS mnt
        mount -i -o remount,ro mnt
        touch mnt/file 2>&1 || true
        umount mnt
        mount -t fuse.dedupfs -o ro "$OUT/store" mnt
        cat mnt/file
        rm mnt/file 2>&1 || true
        dedupfs unmount mnt"#
    ));
    let lines: Vec<_> = shown.lines().collect();
    assert!(
        lines[0].starts_with("fuseblk.dedupfs rw,nodev,noexec"),
        "{shown}"
    );
    assert_eq!(
        (lines[2], shown.matches("Read-only file system").count()),
        ("kept", 2),
        "{shown}"
    );
    assert_eq!(site.stats()["chunker"], "fixed");
}

#[test]
fn mount_gives_root_devices_only_when_they_are_asked_for() {
    if !has_root_for("mount -t fuse.dedupfs") {
        return;
    }
    let shown = Site::new().sh_in_private(&format!(
        r#"{INSTALL}
        for options in defaults nosuid devices; do
            mount -t fuse.dedupfs -o $options "$OUT/store" mnt
            findmnt -no VFS-OPTIONS mnt
            umount "$OUT/mnt"
        done"#
    ));
    assert_eq!(
        shown,
        "rw,nodev,relatime\nrw,nosuid,nodev,relatime\nrw,relatime\n"
    );
}

#[test]
fn a_line_of_fstab_mounts_for_all_users() {
    if !has_root_for("a line of fstab") {
        return;
    }
    let shown = Site::new().sh_in_private(&format!(
        r#"{INSTALL}
        options=defaults,noatime,nofail,_netdev,allow_other,x-systemd.requires=a.mount,index=backref
        echo "$OUT/store $OUT/mnt fuse.dedupfs $options 0 0" >fstab
        mount -T fstab "$OUT/mnt"
        mount -T fstab --all
        echo public >mnt/file && chmod 644 mnt/file
        findmnt -no OPTIONS mnt
        setpriv --reuid 1234 cat mnt/file
        dedupfs stats mnt --json
        dedupfs unmount mnt"#
    ));
    for word in ["noatime", "allow_other", "public", "backref"] {
        assert_eq!(shown.matches(word).count(), 1, "{word} in {shown}");
    }
}

#[test]
fn the_helpers_of_the_package_take_the_flags_of_mount_and_fsck() {
    if !has_root_for("the helpers for mount and fsck") {
        return;
    }
    let shown = Site::new().sh_in_private(
        r#"mkdir helpers && ln -s "$DEDUPFS" helpers/mount.fuse.dedupfs && ln -s "$DEDUPFS" helpers/fsck.dedupfs
        helpers/mount.fuse.dedupfs store mnt -f -o rw
        test ! -e store
        for options in rw rw,nosuid rw,dev; do
            helpers/mount.fuse.dedupfs store mnt -s -n -v -o $options
            findmnt -no VFS-OPTIONS mnt
            "$DEDUPFS" unmount mnt
        done
        helpers/fsck.dedupfs -a -f store"#,
    );
    let lines: Vec<_> = shown.lines().collect();
    let expected = [
        "rw,nodev,relatime",
        "rw,nosuid,nodev,relatime",
        "rw,relatime",
    ];
    assert_eq!(lines[..3], expected, "{shown}");
    assert!(shown.contains("clean"), "{shown}");
}

#[test]
fn the_helper_for_umount_returns_once_the_store_is_free_unless_it_is_lazy() {
    if !has_root_for("the helper for umount") {
        return;
    }
    Site::new().sh_in_private(
        r#"ln -s "$DEDUPFS" umount.fuse.dedupfs
        "$DEDUPFS" mount store mnt
        head -c 20M /dev/urandom | tee expected >mnt/file
        ./umount.fuse.dedupfs "$OUT/mnt" -n -v -t fuse.dedupfs
        flock --nonblock store true
        "$DEDUPFS" mount store mnt
        exec 3<mnt/file
        ./umount.fuse.dedupfs "$OUT/mnt" && exit 1
        ./umount.fuse.dedupfs "$OUT/mnt" -l
        test ! -e mnt/file
        cmp - expected <&3"#,
    );
}

/// The kernel holds up every process that touches an automount point, but for those in the group
/// that it was told will mount it.
#[test]
fn a_mount_on_an_automount_point_does_not_wait_for_itself() {
    if !has_root_for("an automount point") {
        return;
    }
    let shown = Site::new().sh_in_private(
        r#"mkfifo requests; exec 3<>requests
        timeout --signal=KILL 60 bash -ec '
            mount -t autofs -o fd=3,minproto=5,maxproto=5,direct none mnt || { echo lacking; exit; }
            "$DEDUPFS" mount store mnt
            setsid --wait sh -c "echo kept >mnt/file; cat mnt/file"
            "$DEDUPFS" unmount mnt'"#,
    );
    match shown.as_str() {
        "lacking\n" => note_not_run("the kernel has no autofs"),
        shown => assert_eq!(shown, "kept\n"),
    }
}

#[test]
fn every_thread_of_a_mount_is_an_io_flusher_where_that_is_allowed() {
    const CAP_SYS_RESOURCE: u32 = 24;
    const PF_MEMALLOC_NOIO: u32 = 0x0008_0000;
    let status = fs::read_to_string("/proc/self/status").unwrap();
    let capabilities = status
        .lines()
        .find_map(|line| line.strip_prefix("CapEff:\t"));
    if u64::from_str_radix(capabilities.unwrap(), 16).unwrap() & 1 << CAP_SYS_RESOURCE == 0 {
        return note_not_run("needs CAP_SYS_RESOURCE: an I/O flusher");
    }
    let site = Site::new();
    let mut mount = site.mount_in_foreground(&[]);
    for thread in fs::read_dir(format!("/proc/{}/task", mount.id())).unwrap() {
        // A thread may have ended since it was listed.
        if let Ok(stat) = fs::read_to_string(thread.unwrap().path().join("stat")) {
            let flags = stat.rsplit_once(") ").unwrap().1.split(' ').nth(6).unwrap();
            assert_ne!(
                flags.parse::<u32>().unwrap() & PF_MEMALLOC_NOIO,
                0,
                "{stat}"
            );
        }
    }
    site.unmount();
    mount.wait().unwrap();
}

#[test]
fn df_does_not_count_the_blocks_kept_for_root_as_used() {
    if !has_root_for("a disk with blocks kept for root") {
        return;
    }
    let shown = Site::new().sh_in_private(
        r#"mkdir disk; truncate -s 128M image; mkfs.ext4 -q -m 40 image; mount -o loop image disk
        "$DEDUPFS" mount disk/store mnt
        df -m --output=used,avail disk mnt | tail -n 2
        "$DEDUPFS" unmount mnt"#,
    );
    let figures: Vec<u64> = shown
        .split_whitespace()
        .map(|it| it.parse().unwrap())
        .collect();
    let [disk_used, disk_available, used, available] = figures[..] else {
        panic!("{shown}");
    };
    // Our own reserve of a 16th counts as used.
    assert!(
        used <= disk_used + 9 && available < disk_available,
        "{shown}"
    );
}

#[test]
fn a_mount_in_the_background_logs_to_syslog() {
    if !has_root_for("syslog") {
        return;
    }
    let site = Site::new();
    fs::create_dir(site.outside("dev")).unwrap();
    let syslog = UnixDatagram::bind(site.outside("dev/log")).unwrap();
    site.sh_in_private(
        r#"for node in fuse null; do touch dev/$node; mount --bind /dev/$node dev/$node; done
        mount --rbind dev /dev
        DEDUPFS_LOG=info "$DEDUPFS" mount store mnt
        "$DEDUPFS" unmount mnt"#,
    );
    syslog.set_nonblocking(true).unwrap();
    let mut buffer = [0; 4096];
    let lines: Vec<_> = std::iter::from_fn(|| {
        syslog
            .recv(&mut buffer)
            .ok()
            .map(|len| String::from_utf8_lossy(&buffer[..len]).into_owned())
    })
    .collect();
    let priority = format!("<{}>", libc::LOG_DAEMON | libc::LOG_INFO);
    let is_news = |line: &String| {
        line.starts_with(&priority) && line.contains("dedupfs[") && line.contains("is mounted at")
    };
    assert!(lines.iter().any(is_news), "{lines:?}");
}

#[test]
fn df_shows_the_disk_below_and_counts_inodes() {
    let site = Site::mounted(&[]);
    site.sh("mkdir directory; touch directory/{a,b}; ln directory/a link");
    let [ours, below] =
        [&site.mountpoint, &site.store].map(|path| nix::sys::statvfs::statvfs(path).unwrap());
    let size = |of: &nix::sys::statvfs::Statvfs| of.blocks() * of.fragment_size() / 4096;
    assert_eq!((size(&ours), ours.name_max()), (size(&below), 255));
    assert!((1..ours.blocks()).contains(&ours.blocks_available()));
    assert_eq!(ours.files() - ours.files_free(), 4);
}
