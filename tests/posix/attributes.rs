//! Permissions, access lists, extended attributes and times.

use std::fs;
use std::os::unix::fs::MetadataExt;

use nix::errno::Errno;
use nix::sys::stat::futimens;
use nix::sys::time::TimeSpec;

use crate::Site;
use crate::posix::calls::{get_xattr, open, set_xattr};
use crate::support::{has_root_for, noise};

const AS_USER: &str = "as() { setpriv --reuid $1 --regid $1 --groups $2 bash -c \"$3\"; }";

#[test]
fn a_default_access_list_is_inherited_as_on_the_disk_below() {
    let site = Site::mounted(&[]);
    let make = "mkdir top && cd top && umask 077
        touch before
        setfacl -d -m u:1234:rwx,g:5678:r,o::rx .
        mkdir -p a/b && touch file a/b/file narrowed plain && mkfifo fifo && ln -s file link
        chmod 640 narrowed && setfacl -b plain
        setfacl -k a && touch a/after && setfacl -m u:1234:rwx a/after";
    let show = "cd top; find . | sort | xargs getfacl -n; find . -printf '%p %M\n' | sort";
    site.sh(&format!(r#"({make}); cd "$OUT"; {make}"#));
    let expected = site.sh(&format!(r#"cd "$OUT"; {show}"#));
    assert!(
        expected.contains("user:1234:rwx\t#effective:r--"),
        "{expected}"
    );
    assert_eq!(site.sh(show), expected);
    site.check_and_remount(&[]);
    assert_eq!(site.sh(show), expected);
}

#[test]
fn an_access_list_has_at_most_511_entries() {
    // The owner, the group, the mask and all others take four.
    let said = Site::mounted(&[]).sh("touch file; setfacl -m $(seq -s , -f u:%g:r 507) file
        getfacl -c file | grep -c :
        setfacl -m u:508:r file 2>&1 || true");
    assert_eq!(said, "511\nsetfacl: file: Argument list too long\n");
}

#[test]
fn access_lists_are_enforced_and_trusted_attributes_hidden() {
    if !has_root_for("access lists of other users") {
        return;
    }
    let seen = Site::mounted(&["-o", "allow_other"]).sh(&format!(
        "{AS_USER}
        echo secret >file && chmod 600 file && setfacl -m u:1234:r file
        setfattr -n trusted.mark file
        as 1234 1 'exec 2>&1; cat file; getfattr -m - file | grep -c trusted; echo >>file' || true
        as 4321 1 'cat file 2>&1' || true"
    ));
    assert!(seen.starts_with("secret\n0\n"), "{seen}");
    assert_eq!(seen.matches("Permission denied").count(), 2, "{seen}");
}

#[test]
fn every_change_of_content_by_a_user_takes_privileges_away() {
    if !has_root_for("set-id bits") {
        return;
    }
    let site = Site::mounted(&["-o", "allow_other,suid"]);
    let try_change = |mode: &str, user: &str, change: &str| {
        site.sh(&format!(
            "{AS_USER}
            rm -f file; seq 9999 >file; chown 1:77 file; chmod {mode} file
            setcap cap_net_raw+p file
            as {user} '{change}'
            stat -c %a file; getcap file"
        ))
    };
    let changes = [
        "echo >>file",
        "echo 1<>file",
        ": >file",
        "truncate -s 1 file",
        "fallocate -l 1M file",
        "fallocate -p -l 4096 file",
    ];
    for change in changes {
        assert_eq!(try_change("6777", "1234 1", change), "777\n", "{change}");
        assert_eq!(try_change("6766", "1234 1", change), "766\n", "{change}");
        assert_eq!(try_change("6766", "1234 77", change), "2766\n", "{change}");
        assert_eq!(try_change("6777", "0 0", change), "6777\n", "{change}");
    }
}

#[test]
fn extended_attributes_reach_their_limits_and_name_each_refusal() {
    let site = Site::mounted(&[]);
    let file = open(&site.path("file"), libc::O_RDWR);
    let (largest, name) = (noise(1, 65536), |n: usize| format!("user.{n:0250}"));
    let set = |name: &str, value: &[u8], flags| set_xattr(&file, name, value, flags);
    assert_eq!(
        set(&name(0), &largest, libc::XATTR_REPLACE),
        Err(Errno::ENODATA)
    );
    assert_eq!(set(&name(0), &largest, libc::XATTR_CREATE), Ok(()));
    assert_eq!(set(&name(0), b"", libc::XATTR_CREATE), Err(Errno::EEXIST));
    assert_eq!(set(&name(0), &[0; 65537], 0), Err(Errno::E2BIG));
    assert_eq!(set(&(name(0) + "x"), b"", 0), Err(Errno::ERANGE));
    assert_eq!(set("other.name", b"", 0), Err(Errno::EOPNOTSUPP));
    assert_eq!(set("user.", b"", 0), Err(Errno::EINVAL));
    (1..256).for_each(|n| set(&name(n), b"", 0).unwrap());
    assert_eq!(set("user.a", b"", 0), Err(Errno::ENOSPC));
    drop(file);

    site.check_and_remount(&[]);
    let file = open(&site.path("file"), libc::O_RDONLY);
    assert!(get_xattr(&file, &name(0), 65536) == Ok(largest));
    assert_eq!(get_xattr(&file, &name(0), 65535), Err(Errno::ERANGE));
    assert_eq!(get_xattr(&file, &name(1), 1), Ok(Vec::new()));
    assert_eq!(get_xattr(&file, "user.a", 1), Err(Errno::ENODATA));
    assert_eq!(site.sh("getfattr file | grep -c ^user"), "256\n");
}

#[test]
fn times_keep_their_nanoseconds_before_1970_and_after_2038() {
    let site = Site::mounted(&[]);
    let times = [
        (-1, 999_999_999),
        (-1, 1),
        (-(1 << 40), 5),
        (0, 0),
        (1 << 31, 7),
        (1 << 50, 123_456_789),
        (i64::MIN, 0),
        (i64::MAX, 0),
    ];
    for (n, &(seconds, nanos)) in times.iter().enumerate() {
        // The bytes are still in a buffer when the times are set.
        let mut file = open(&site.path(n.to_string()), libc::O_WRONLY);
        std::io::Write::write_all(&mut file, b"data").unwrap();
        let time = TimeSpec::new(seconds, nanos);
        futimens(&file, &time, &time).unwrap();
    }
    for _ in 0..2 {
        for (n, &time) in times.iter().enumerate() {
            let path = site.path(n.to_string());
            assert_eq!(fs::read(&path).unwrap(), b"data");
            let found = path.metadata().unwrap();
            assert_eq!(
                [
                    (found.mtime(), found.mtime_nsec()),
                    (found.atime(), found.atime_nsec())
                ],
                [time; 2]
            );
        }
        site.check_and_remount(&[]);
    }
}
