//! Names, listings, inode numbers and file handles.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs;
use std::io::read_to_string;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, symlink};

use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, AtFlags, OFlag, RenameFlags, renameat2};
use nix::sys::stat::Mode;

use crate::Site;
use crate::posix::calls::{Handle, errno, listed_parent, open};
use crate::support::{assert_holds, eventually, has_root_for, noise};

fn rename(site: &Site, from: &str, to: &str, flags: RenameFlags) -> nix::Result<()> {
    renameat2(AT_FDCWD, &site.path(from), AT_FDCWD, &site.path(to), flags)
}

#[test]
fn names_are_any_bytes_up_to_their_limits() {
    let site = Site::mounted(&[]);
    let name: Vec<u8> = (1..=255)
        .map(|byte| if byte == b'/' { 0xff } else { byte })
        .collect();
    let (name, target) = (OsStr::from_bytes(&name), "t".repeat(4095));
    symlink(&target, site.path(name)).unwrap();
    assert_eq!(
        errno(fs::write(site.path("n".repeat(256)), "")),
        Some(Errno::ENAMETOOLONG)
    );
    assert_eq!(
        errno(symlink("t".repeat(4096), site.path("link"))),
        Some(Errno::ENAMETOOLONG)
    );
    site.check_and_remount(&[]);
    let listed: Vec<_> = site
        .mountpoint
        .read_dir()
        .unwrap()
        .map(|it| it.unwrap().file_name())
        .collect();
    assert_eq!(listed, [name]);
    assert_eq!(site.path(name).read_link().unwrap().as_os_str(), &*target);
}

#[test]
fn rename_can_refuse_to_replace_exchange_or_leave_a_whiteout() {
    let site = Site::mounted(&[]);
    site.sh("mkdir -p a/directory/inner b; echo >b/file; echo >b/other");
    let (keep, exchange) = (RenameFlags::RENAME_NOREPLACE, RenameFlags::RENAME_EXCHANGE);
    assert_eq!(rename(&site, "b/file", "b/other", keep), Err(Errno::EEXIST));
    assert_eq!(
        rename(&site, "b/file", "b/none", exchange),
        Err(Errno::ENOENT)
    );
    assert_eq!(
        rename(&site, "a", "a/directory/inner", exchange),
        Err(Errno::EINVAL)
    );
    rename(&site, "b/other", "b/new", keep).unwrap();
    rename(&site, "a/directory", "b/file", exchange).unwrap();
    rename(&site, "b/new", "b/newer", RenameFlags::RENAME_WHITEOUT).unwrap();
    site.check_and_remount(&[]);
    assert_eq!(
        site.sh("find * -printf '%p %y %n\n' | sort"),
        "a d 2\na/directory f 1\nb d 3\nb/file d 3\nb/file/inner d 2\nb/new c 1\nb/newer f 1\n"
    );
    assert_eq!(site.path("b/new").metadata().unwrap().rdev(), 0);
}

#[test]
fn a_moved_directory_lists_its_new_parent() {
    let site = Site::mounted(&[]);
    site.sh("mkdir -p a/one b/two");
    let assert_parents = || {
        for (parent, directory) in [("a", "a/one"), ("b", "b/two")] {
            assert_eq!(
                listed_parent(&site.path(directory)),
                site.path(parent).metadata().unwrap().ino()
            );
        }
    };
    assert_parents();
    rename(&site, "a/one", "b/two", RenameFlags::RENAME_EXCHANGE).unwrap();
    assert_parents();
    site.sh("mv a/one b/spare; mv b/two a/one; mv b/spare b/two");
    assert_parents();
}

#[test]
fn a_file_deleted_or_replaced_while_open_lives_until_it_is_closed() {
    let site = Site::mounted(&[]);
    let data = noise(1, 2 << 20);
    let files = ["deleted", "replaced"].map(|name| {
        fs::write(site.path(name), &data[..1 << 20]).unwrap();
        open(&site.path(name), libc::O_RDWR | libc::O_DIRECT)
    });
    site.sh("rm deleted; touch new; mv new replaced");
    for file in files {
        file.write_all_at(&data[1 << 20..], 1 << 20).unwrap();
        site.ok(&["gc", "mnt"]);
        let mut found = vec![0; data.len()];
        file.read_exact_at(&mut found, 0).unwrap();
        assert!(found == data && file.metadata().unwrap().nlink() == 0);
    }
    assert_eq!(site.sh("ls -A"), "replaced\n");
    eventually("their chunks are gone", || {
        site.ok(&["gc", "mnt"]);
        site.stat("chunks") == 0
    });
    site.check_and_remount(&[]);
}

#[test]
fn a_file_made_without_a_name_can_be_given_one() {
    let site = Site::mounted(&[]);
    let flags = OFlag::O_TMPFILE | OFlag::O_WRONLY | OFlag::O_CLOEXEC;
    let file = fs::File::from(nix::fcntl::open(&site.mountpoint, flags, Mode::S_IRWXU).unwrap());
    file.write_all_at(b"data", 0).unwrap();
    site.ok(&["gc", "mnt"]);
    let unnamed = format!("/proc/self/fd/{}", file.as_raw_fd());
    nix::unistd::linkat(
        AT_FDCWD,
        &*unnamed,
        AT_FDCWD,
        &site.path("named"),
        AtFlags::AT_SYMLINK_FOLLOW,
    )
    .unwrap();
    drop(file);
    site.check_and_remount(&[]);
    assert_holds(&site.path("named"), b"data");
}

#[test]
fn a_listing_shows_each_lasting_entry_once_while_the_directory_changes() {
    let site = Site::mounted(&[]);
    site.sh("touch {lasting,passing}{0..1999}");
    // From the store, and then from the kernel's copy of a whole listing.
    for round in 0..2 {
        let mut seen = BTreeSet::new();
        for (n, entry) in site.mountpoint.read_dir().unwrap().enumerate() {
            let name = entry.unwrap().file_name().into_string().unwrap();
            assert!(seen.insert(name.clone()), "{name} came twice");
            if n < 1000 {
                fs::remove_file(site.path(format!("passing{}", round * 1000 + n))).unwrap();
                fs::write(site.path(format!("new{round}-{n}")), "").unwrap();
            }
        }
        assert_eq!(
            seen.iter()
                .filter(|name| name.starts_with("lasting"))
                .count(),
            2000
        );
        assert_eq!(site.mountpoint.read_dir().unwrap().count(), 4000);
    }
}

#[test]
fn inode_numbers_survive_a_remount_and_are_never_used_again() {
    let site = Site::mounted(&[]);
    let numbers = "find . -printf '%i %p\n' | sort";
    let before = site.sh(&format!("mkdir a; touch a/b; ln -s b a/c; {numbers}"));
    let deleted = site.sh("touch last; stat -c %i last; rm last");
    site.check_and_remount(&[]);
    assert_eq!(site.sh(numbers), before);
    let [deleted, new] = [deleted, site.sh("touch last; stat -c %i last")]
        .map(|it| it.trim().parse::<u64>().unwrap());
    assert!(new > deleted);
}

#[test]
fn file_handles_survive_a_rename_and_a_remount_and_go_stale_with_their_file() {
    if !has_root_for("file handles") {
        return;
    }
    let site = Site::mounted(&[]);
    site.sh("mkdir -p a/b/c; echo kept >a/b/c/file; echo >early; echo >late");
    let [directory, file, early, late] =
        ["a/b/c", "a/b/c/file", "early", "late"].map(|name| Handle::of(&site.path(name)));
    site.sh("mv a/b moved; rm early");
    site.check_and_remount(&[]);
    assert_eq!(
        read_to_string(file.open(&site.mountpoint).unwrap()).unwrap(),
        "kept\n"
    );
    let directory = directory.open(&site.mountpoint).unwrap();
    let path = fs::read_link(format!("/proc/self/fd/{}", directory.as_raw_fd()));
    assert_eq!(path.unwrap(), site.path("moved/c"));
    // Its inode is still in the store, waiting to be taken apart.
    fs::remove_file(site.path("late")).unwrap();
    for handle in [late, early] {
        assert_eq!(handle.open(&site.mountpoint).err(), Some(Errno::ESTALE));
    }
}

#[test]
fn the_handle_of_a_file_that_a_crash_took_back_opens_no_other_file() {
    if !has_root_for("file handles after a crash") {
        return;
    }
    let site = Site::new();
    let mut mount = site.mount_in_foreground(&[]);
    fs::write(site.path("lost"), "").unwrap();
    let handle = Handle::of(&site.path("lost"));
    mount.kill().unwrap();
    mount.wait().unwrap();
    site.mount(&[]);
    fs::write(site.path("other"), "other").unwrap();
    // A timed commit may have come just before the crash.
    let expected = if site.path("lost").exists() {
        Ok(String::new())
    } else {
        Err(Errno::ESTALE)
    };
    assert_eq!(
        handle
            .open(&site.mountpoint)
            .map(|file| read_to_string(file).unwrap()),
        expected
    );
}
