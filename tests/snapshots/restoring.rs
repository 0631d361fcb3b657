//! Going back to a snapshot.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;

use nix::fcntl::{AT_FDCWD, AtFlags};
use nix::unistd::linkat;

use crate::snapshots::sample::*;
use crate::support::*;

fn restore(site: &Site, name: &str) -> String {
    site.json(&["snapshot", "restore", "store", name]).1["kept"]
        .as_str()
        .unwrap()
        .to_owned()
}

#[test]
fn a_restore_brings_everything_back_at_once_and_can_be_undone() {
    let site = Site::mounted(&[]);
    fill(&site);
    let (first, logical) = (describe(&site, "."), site.stat("logical_bytes"));
    snapshot(&site, "first");
    site.sh("rm -r a text; echo new >new; echo other >clone; chmod 700 .; setfattr -n user.b .");
    let second = describe(&site, ".");
    assert!(!site.path("text").exists());
    let mut open = File::options()
        .read(true)
        .write(true)
        .open(site.path("clone"))
        .unwrap();
    assert!(
        site.refused(&["snapshot", "restore", "mnt", "nosuch"], 1)
            .contains("nosuch")
    );
    assert_eq!(names(&site), ["first"]);

    let kept = restore(&site, "first");
    assert_eq!(
        (describe(&site, "."), site.stat("logical_bytes")),
        (first, logical)
    );
    assert_eq!(describe(&site, &format!(".snapshots/{kept}")), second);
    site.ok(&["gc", "mnt"]);
    let mut text = String::new();
    open.read_to_string(&mut text).unwrap();
    assert_eq!(text, "other\n");
    assert_eq!(
        open.write(b"lost").unwrap_err().raw_os_error(),
        Some(libc::ESTALE)
    );
    drop(open);
    site.sh(
        "echo more >>linked; cmp linked a/b/small; echo x >>clone; cmp text .snapshots/first/text",
    );
    site.assert_clean();

    site.unmount();
    assert_ne!(restore(&site, &kept), kept);
    site.assert_clean();
    site.mount(&[]);
    assert_eq!(describe(&site, "."), second);
}

#[test]
fn a_root_too_large_for_one_transaction_is_restored_too() {
    let site = Site::mounted(&[]);
    (0..9000).for_each(|number| drop(File::create(site.path(number.to_string())).unwrap()));
    snapshot(&site, "s");
    fs::rename(site.path("7"), site.path("seven")).unwrap();
    restore(&site, "s");
    assert_eq!(
        site.sh("ls | sort -n | cksum"),
        site.sh("seq 0 8999 | cksum")
    );
    site.assert_clean();
}

#[test]
fn no_file_that_is_made_during_a_restore_is_lost() {
    let site = Site::mounted(&[]);
    fill(&site);
    snapshot(&site, "s");
    let mut restoring = site
        .command(&["snapshot", "restore", "mnt", "s"])
        .spawn()
        .unwrap();
    let mut made = 0usize;
    while restoring.try_wait().unwrap().is_none() {
        let name = format!("{}made-{made}", ["", "a/", "a/b/"][made % 3]);
        fs::create_dir(site.path(name)).unwrap();
        made += 1;
    }
    assert!(restoring.wait().unwrap().success());
    let found = site.sh("find . .snapshots/before-restore-* -name 'made-*' | wc -l");
    assert_eq!(found.trim(), made.to_string());
    site.assert_clean();
}

#[test]
fn a_rename_that_has_waited_for_a_restore_moves_a_restored_file_within_the_restored_tree() {
    let site = Site::mounted(&[]);
    site.sh("mkdir sub many; echo x >x; echo y >y; cd many; seq 8000 | xargs touch");
    snapshot(&site, "s");
    site.sh(r#"
        $DEDUPFS snapshot restore . s &
        until $DEDUPFS snapshot list . | grep before-restore; do :; done
        mv x z & mv y sub/y & wait
        test "$(cat z sub/y)" = $'x\ny'
    "#);
    site.assert_clean();
}

#[test]
fn temporary_files_let_no_replaced_file_take_writes() {
    let site = Site::mounted(&[]);
    snapshot(&site, "s");
    site.sh("mkdir a b");
    let temporary = || {
        let mut options = File::options();
        options.write(true).custom_flags(libc::O_TMPFILE);
        options.open(site.path("a")).unwrap()
    };
    let linked = temporary();
    let from = format!("/proc/self/fd/{}", linked.as_raw_fd());
    let follow = AtFlags::AT_SYMLINK_FOLLOW;
    linkat(AT_FDCWD, &from[..], AT_FDCWD, &site.path("linked"), follow).unwrap();
    let mut files: Vec<File> = std::thread::scope(|scope| {
        scope.spawn(|| (0..800).for_each(|_| drop(temporary())));
        let create = |number| File::create(site.path(format!("b/{number}"))).unwrap();
        (0..400).map(create).collect()
    });
    files.push(linked);

    restore(&site, "s");
    for mut file in files {
        let refusal = file.write(b"lost").unwrap_err();
        assert_eq!(refusal.raw_os_error(), Some(libc::ESTALE));
    }
}
