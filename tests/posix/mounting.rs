//! Mounting as the system does it.

use std::fs;
use std::os::unix::net::UnixDatagram;

use crate::support::{Site, has_root_for};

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
    assert!(lines[0].starts_with("fuse.dedupfs rw,noexec"), "{shown}");
    assert_eq!(
        (lines[2], shown.matches("Read-only file system").count()),
        ("kept", 2),
        "{shown}"
    );
    assert_eq!(site.stats()["chunker"], "fixed");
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
        for options in rw rw,nosuid; do
            helpers/mount.fuse.dedupfs store mnt -s -n -v -o $options
            findmnt -no VFS-OPTIONS mnt
            "$DEDUPFS" unmount mnt
        done
        helpers/fsck.dedupfs -a -f store"#,
    );
    let lines: Vec<_> = shown.lines().collect();
    assert_eq!(lines[..2], ["rw,relatime", "rw,nosuid,relatime"], "{shown}");
    assert!(shown.contains("clean"), "{shown}");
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
