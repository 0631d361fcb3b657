//! Getting single paths back from a snapshot.

use std::fs::{self, File};
use std::io::{Read, Write};

use crate::snapshots::sample::*;
use crate::support::*;

fn call<'a>(paths: &[&'a str]) -> Vec<&'a str> {
    let flags = paths.iter().flat_map(|&path| ["--path", path]);
    ["snapshot", "restore", "store", "s"]
        .into_iter()
        .chain(flags)
        .collect()
}

fn append_to(site: &Site, path: &str) -> File {
    File::options()
        .read(true)
        .append(true)
        .open(site.path(path))
        .unwrap()
}

#[test]
fn only_the_given_paths_go_back_and_the_state_before_is_kept() {
    let site = Site::mounted(&[]);
    fill(&site);
    let a = describe(&site, "a");
    snapshot(&site, "s");
    site.sh(r#"
        echo changed >linked; echo new >a/new; rm -r a/b/c text; ln a/new outside
        rm clone; mkdir -p clone/x; echo mine >later; test ! -e text
    "#);
    let before = describe(&site, ".");
    let mut replaced = append_to(&site, "a/b/small");
    let mut untouched = append_to(&site, "later");
    let mut linked_outside = append_to(&site, "a/new");

    let call = call(&["a/b", "/a/", "./text", "clone", "linked", "text"]);
    let (_, report) = site.json(&[&call[..], &["--force"]].concat());
    assert_eq!(describe(&site, "a"), a);
    let kept = format!(".snapshots/{}", report["kept"].as_str().unwrap());
    assert_eq!(describe(&site, &kept), before);

    let mut text = String::new();
    replaced.read_to_string(&mut text).unwrap();
    assert_eq!(text, "changed\n");
    assert_eq!(
        replaced.write(b"lost").unwrap_err().raw_os_error(),
        Some(libc::ESTALE)
    );
    untouched.write_all(b"too\n").unwrap();
    linked_outside.write_all(b"still\n").unwrap();
    drop((replaced, untouched, linked_outside));
    let check = r#"
        cmp text .snapshots/s/text; cmp clone .snapshots/s/clone; test linked -ef a/b/small
        cat later outside; stat -c %h outside
    "#;
    assert_eq!(site.sh(check), "mine\ntoo\nnew\nstill\n1\n");
    site.check_and_remount(&[]);
    assert_eq!(site.sh(check), "mine\ntoo\nnew\nstill\n1\n");
}

#[test]
fn missing_directories_on_the_way_come_back_with_only_those_paths() {
    let site = Site::mounted(&[]);
    site.sh("mkdir -p a/b a/c; touch a/b/{1,2,3} a/c/4 a/5 z; chmod 710 a/b");
    snapshot(&site, "s");
    site.sh("rm -r a z");
    site.unmount();
    site.ok(&call(&["a/c/4", "z", "a/b/1", "a/b/3"]));
    site.assert_clean();
    site.mount(&[]);
    assert_eq!(
        site.sh("find * | sort | xargs; stat -c %a a/b"),
        "a a/b a/b/1 a/b/3 a/c a/c/4 z\n710\n"
    );
}

#[test]
fn one_path_that_cannot_be_restored_leaves_everything_as_it_is() {
    let site = Site::mounted(&[]);
    site.sh("mkdir d e; echo old | tee f d/f e/f; ln -s d link");
    snapshot(&site, "s");
    site.sh("echo new | tee f newer; rm -r e; ln -s d e");
    let before = describe(&site, ".");
    for missing in ["newer", "d/../f", "f/x", "link/f", ".snapshots/s/f"] {
        let refusal = site.refused(&call(&["f", missing]), 1);
        assert!(
            refusal.contains(&format!("has no path {missing},")),
            "{refusal}"
        );
    }
    let refusal = site.refused(&call(&["f", "e/f"]), 1);
    assert!(refusal.contains("e is no longer a directory"), "{refusal}");
    for root in ["/", ".", "./"] {
        let refusal = site.refused(&call(&["f", root]), 1);
        assert!(refusal.contains("leave out --path"), "{refusal}");
    }
    assert_eq!(site.run(&call(&[""])).status.code(), Some(2));
    assert_eq!(
        (describe(&site, "."), names(&site)),
        (before, vec!["s".into()])
    );
}

#[test]
fn the_state_before_is_not_kept_on_a_page_that_has_rotted() {
    let site = Site::mounted(&[]);
    site.sh("mkdir first; (cd first; seq 1500 | xargs touch); mkdir d");
    snapshot(&site, "s");
    site.sh("touch d/on-a-page-that-rots; mkdir many; cd many; seq 1500 | xargs touch");
    site.unmount();
    damage_leaf(&site, b"on-a-page-that-rots");
    site.ok(&call(&["d"]));
    site.mount(&[]);
    assert_eq!(site.sh("ls d .snapshots/before-*/d | grep -c rots"), "1\n");
}

#[test]
fn no_file_that_is_made_meanwhile_is_lost() {
    let site = Site::mounted(&[]);
    site.sh("mkdir -p in/many out; cd in/many; seq 1000 | xargs touch");
    snapshot(&site, "s");
    let mut restoring = site.command(&call(&["in"])).spawn().unwrap();
    let mut made = 0usize;
    while restoring.try_wait().unwrap().is_none() {
        let name = format!("{}made-{made}", ["", "in/", "out/"][made % 3]);
        fs::create_dir(site.path(name)).unwrap();
        made += 1;
    }
    assert!(restoring.wait().unwrap().success());
    let found = site.sh("find . .snapshots/before-restore-*/in -name 'made-*' | wc -l");
    assert_eq!(found.trim(), made.to_string());
    site.assert_clean();
}

#[test]
fn a_kill_leaves_all_paths_restored_or_none() {
    let site = Site::new();
    let mut mount = site.mount_in_foreground(&[]);
    site.sh("mkdir a z; echo old | tee a/f z/f; cd z; seq 3000 | xargs touch");
    snapshot(&site, "s");
    site.sh("echo new | tee a/f z/f; touch z/*; sync .");
    let mut restoring = site.command(&call(&["a", "z"])).spawn().unwrap();
    eventually("the copying starts", || names(&site).len() == 2);
    // The command would start again once the mount has gone.
    restoring.kill().unwrap();
    mount.kill().unwrap();
    restoring.wait().unwrap();
    mount.wait().unwrap();
    site.mount(&[]);
    assert_eq!(
        site.sh("cmp a/f z/f; ls z | wc -l; ls | xargs"),
        "3001\na z\n"
    );
    site.ok(&["gc", "mnt"]);
    site.assert_clean();
}
