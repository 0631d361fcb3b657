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
    site.json(&["snapshot", "restore", "store", name, "--force"])
        .1["kept"]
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
fn inodes_stay_and_the_next_push_sends_only_the_change() {
    let site = Site::mounted(&[]);
    fill(&site);
    let tree = describe(&site, ".");
    let numbers = || site.sh("find . -printf '%i %p\\n' | sort | cat -v");
    let before = numbers();
    snapshot(&site, "s");
    site.ok(&["push", "mnt", "replica"]);
    site.sh("echo longer than before >many/7; cat many/7; chmod 600 later; echo x >>linked");
    let kept = restore(&site, "s");
    assert_eq!((describe(&site, "."), numbers()), (tree, before));
    site.sh("echo more >>many/7");
    assert_holds(&site.path("many/7"), b"7\nmore\n");

    site.ok(&["snapshot", "delete", "mnt", &kept]);
    snapshot(&site, "after");
    let (_, report) = site.json(&["push", "mnt", "replica"]);
    assert!(report["sent_bytes"].as_u64().unwrap() < 30_000, "{report}");
    site.assert_clean();
}

#[test]
fn mounts_of_the_tree_and_in_it_go_on_working() {
    if !has_root_for("mounts_of_the_tree_and_in_it_go_on_working") {
        return;
    }
    let site = Site::mounted(&[]);
    site.sh("mkdir -p wiki/cache; echo good | tee wiki/page config other");
    snapshot(&site, "s");
    site.unmount();
    let seen = site.sh_in_private(
        r#"
        $DEDUPFS mount -q store mnt
        mkdir volume; touch config
        mount --bind mnt/wiki volume; mount --bind mnt/config config; mount -t tmpfs none mnt/wiki/cache
        echo mounted >mnt/wiki/cache/file
        echo spoilt | tee volume/page volume/new config mnt/other >/dev/null
        $DEDUPFS snapshot restore -q volume s
        cat volume/page config; ls volume
        $DEDUPFS snapshot restore -q mnt s
        cat config mnt/wiki/cache/file; touch volume/new
        umount volume config mnt/wiki/cache; $DEDUPFS unmount -q mnt
        "#,
    );
    assert_eq!(seen, "good\nspoilt\ncache\npage\ngood\nmounted\n");
}

#[test]
fn only_a_writer_of_a_file_that_would_be_replaced_stands_in_the_way() {
    let site = Site::mounted(&[]);
    site.sh("mkdir d; echo old | tee same read d/changed; head -c 4096 /dev/zero >mapped");
    snapshot(&site, "s");
    site.sh("echo new | tee read d/changed; mkdir later; touch later/added");
    let append_to = |path| File::options().append(true).open(site.path(path)).unwrap();
    let refuses_for = |path: &str| {
        let refusal = site.refused(&["snapshot", "restore", "mnt", "s"], 1);
        assert!(
            refusal.contains(&format!(" {path} is open for writing")),
            "{refusal}"
        );
    };
    for path in ["d/changed", "later/added"] {
        let _writer = append_to(path);
        refuses_for(path);
    }
    let mut mapping = mapped::Mapped::of(&site.path("mapped"));
    mapping.write(0, b"dirty");
    refuses_for("mapped");
    drop(mapping);
    assert_eq!(names(&site), ["s"]);

    let mut writer = append_to("same");
    let reader = File::open(site.path("read")).unwrap();
    site.ok(&["snapshot", "restore", "mnt", "s"]);
    writer.write_all(b"more\n").unwrap();
    assert_eq!(std::io::read_to_string(reader).unwrap(), "new\n");
    assert_eq!(
        site.sh("cat read d/changed same | xargs"),
        "old old old more\n"
    );
}

#[test]
fn a_root_too_large_for_one_transaction_is_restored_too() {
    let site = Site::mounted(&[]);
    (0..9000).for_each(|number| drop(File::create(site.path(number.to_string())).unwrap()));
    snapshot(&site, "s");
    site.sh("seq 0 2 8999 | xargs rm; seq 9000 9999 | xargs touch");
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
    site.sh("rm -r many");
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
        rm -r many; ln -sf other x; ln -sf other y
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
