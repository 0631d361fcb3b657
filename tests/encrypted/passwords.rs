//! Where passwords come from, and how they are changed.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;

use crate::support::*;

/// A store whose password is in the file `first`, and in no variable.
fn site_with_password(password: &str) -> Site {
    let mut site = Site::new();
    site.drop_password();
    fs::write(site.outside("first"), password).unwrap();
    site.ok(&["mount", "store", "mnt", "-o", "encrypt,password-file=first"]);
    fs::write(site.path("file"), "words").unwrap();
    site.unmount();
    site
}

fn contents(site: &Site) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = walkdir::WalkDir::new(&site.store)
        .into_iter()
        .map(|entry| entry.unwrap().into_path());
    paths
        .filter_map(|path| Some((path.clone(), fs::read(path).ok()?)))
        .collect()
}

fn opens_with(site: &Site, file: &str) -> bool {
    site.run(&["stats", "store", "--password-file", file])
        .status
        .success()
}

#[test]
fn a_wrong_or_missing_password_gets_one_sentence_and_changes_nothing() {
    let site = site_with_password("sesame");
    fs::write(site.outside("wrong"), "Sesame").unwrap();
    fs::write(site.outside("empty"), "\r\n").unwrap();
    let before = contents(&site);
    let sources: [(&[&str], &str); 7] = [
        (&[], "it is encrypted"),
        (&["--password-file", "wrong"], "the password is wrong"),
        (&["--password-file", "empty"], "it is empty"),
        (&["--password-file", "missing"], "no such file"),
        (&["--password-file", "/dev/zero"], "over 64 KiB"),
        (&["--password-command", "echo sesame; false"], "has failed"),
        (&["--password-command", "yes sesame"], "over 64 KiB"),
    ];
    for (number, (flags, expected)) in sources.into_iter().enumerate() {
        let calls = [
            "mount store mnt",
            "gc store",
            "fsck --repair store",
            "push store copy",
            "key remove store",
        ];
        for call in &calls[..if number < 2 { 5 } else { 1 }] {
            let words = [&call.split(' ').collect::<Vec<_>>(), flags].concat();
            let message = site.refused(&words, if call.starts_with("fsck") { 8 } else { 1 });
            assert!(
                message.contains(expected)
                    && !message.contains("repair")
                    && !message.contains("sesame"),
                "{call}: {message}"
            );
        }
    }
    assert!(contents(&site) == before && !site.outside("copy").exists());
}

#[test]
fn a_password_is_the_same_however_it_was_saved_and_a_mount_needs_none() {
    let site = site_with_password("caf\u{e9}");
    fs::write(site.outside("other"), "\u{feff}cafe\u{301}\r\n").unwrap();
    let mut mount = site.command(&["mount", "store", "mnt"]);
    succeed(mount.env("DEDUPFS_PASSWORD_FILE", "other"));
    assert_holds(&site.path("file"), b"words");
    site.ok(&["snapshot", "create", "store", "s"]);
    site.ok(&["optimize", "mnt"]);
    site.assert_clean();
    assert_eq!(site.stats()["encrypted"], true);
}

#[test]
fn a_store_that_is_expected_to_be_encrypted_is_never_made_or_used_plain() {
    let mut site = site_with_password("sesame");
    assert!(
        site.refused(&["init", "new", "--password-file", "first"], 2)
            .contains("--encrypt")
    );
    assert!(
        site.refused(&["init", "new", "--encrypt"], 1)
            .contains("needs a password")
    );
    assert!(!site.outside("new").exists());
    site.ok(&["init", "plain"]);
    for flag in ["--encrypt", "--password-file=first"] {
        assert!(
            site.refused(&["mount", "plain", "mnt", flag], 1)
                .contains("not encrypted")
        );
    }

    site.ok(&["snapshot", "create", "plain", "s"]);
    site.ok(&["init", "replica"]);
    for (variable, value) in [
        ("DEDUPFS_PASSWORD_FILE", "first"),
        ("DEDUPFS_PASSWORD_COMMAND", "echo sesame"),
    ] {
        site.drop_password();
        site.environment.push((variable.into(), value.into()));
        for (call, code) in [
            ("init new", 2),
            ("mount new mnt", 2),
            ("push plain new", 2),
            ("pull plain new", 2),
            ("mount plain mnt", 1),
            ("push plain replica", 1),
        ] {
            let message = site.refused(&call.split(' ').collect::<Vec<_>>(), code);
            assert!(message.contains("not encrypted"), "{call}: {message}");
            assert!(!site.outside("new").exists(), "{call}");
        }
    }
}

#[test]
fn passwords_come_and_go_but_for_the_last_and_rewrite_no_data() {
    let site = site_with_password("0");
    let packs = |site: &Site| {
        site.packs()
            .into_iter()
            .map(|pack| fs::read(pack).unwrap())
            .collect::<Vec<_>>()
    };
    let before = packs(&site);
    let refusal = site.refused(&["key", "remove", "store", "--password-file", "first"], 1);
    assert!(refusal.contains("last password"), "{refusal}");
    site.ok(&["mount", "store", "mnt", "--password-file", "first"]);
    for number in 1..=8 {
        let name = number.to_string();
        fs::write(site.outside(&name), &name).unwrap();
        let added = site.run(&["key", "add", "mnt", "--new-password-file", &name]);
        assert_eq!(added.status.success(), number < 8);
    }
    let listed = site.json(&["key", "list", "mnt"]).1;
    site.ok(&[
        "key",
        "remove",
        "mnt",
        listed["keys"][2]["id"].as_str().unwrap(),
    ]);
    site.unmount();
    site.ok(&["key", "remove", "store", "--password-file", "first"]);
    assert_eq!(
        ["first", "1", "2", "7"].map(|file| opens_with(&site, file)),
        [false, true, false, true]
    );
    assert_eq!(packs(&site), before);
}

#[test]
fn exported_keys_bring_back_a_store_that_has_lost_both_copies_and_no_other() {
    let site = site_with_password("sesame");
    site.ok(&["init", "other", "--encrypt", "--password-file", "first"]);
    for store in ["store", "other"] {
        fs::write(
            site.outside(format!("{store}.keys")),
            site.ok(&["key", "export", store]),
        )
        .unwrap();
    }
    let import = |keys| ["key", "import", "store", keys, "--password-file", "first"];
    assert!(
        site.refused(&import("other.keys"), 1)
            .contains("nothing in it opens")
    );
    for name in ["dedupfs.json", "packs/dedupfs.json"] {
        fs::remove_file(site.store.join(name)).unwrap();
    }
    site.refused(&import("other.keys"), 1);
    site.refused(&import("first"), 1);
    site.ok(&import("store.keys"));
    site.ok(&["mount", "store", "mnt", "--password-file", "first"]);
    assert_holds(&site.path("file"), b"words");
}

#[test]
fn the_terminal_is_asked_twice_for_a_new_password_and_shows_none() {
    let site = site_with_password("sesame");
    let script = r#"
import os, pty, sys, termios, time
def typed(call, *answers):
    pid, terminal = pty.fork()
    if pid == 0:
        os.execv(sys.argv[1], ["dedupfs", *call.split()])
    shown = b""
    for number, answer in enumerate(answers):
        while shown.count(b": ") <= number:
            shown += os.read(terminal, 999)
        while termios.tcgetattr(terminal)[3] & termios.ECHO:
            time.sleep(0.01)
        os.write(terminal, answer + b"\n")
    code = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    assert b"sesame" not in shown + os.read(terminal, 9999)
    print(code)
typed("init new --encrypt", b"sesame", b"sesamy")
typed("init new --encrypt", b"sesame", b"sesame")
typed("gc new", b"wrong")
typed("mount new mnt", b"sesame")
"#;
    let mut python = std::process::Command::new("timeout");
    python
        .args(["120", "python3", "-c", script, PROGRAM])
        .current_dir(site.outside(""));
    assert_eq!(succeed(&mut python), "1\n0\n1\n0\n");
    site.unmount();
    site.ok(&["stats", "new", "--password-file", "first"]);
}

#[test]
fn a_repair_never_trades_the_only_key_for_that_of_another_store() {
    let site = Site::new();
    fs::write(site.outside("word"), "word").unwrap();
    let with_password = |call: &[&str]| {
        site.run(&[call, &["--password-file", "word"]].concat())
            .status
            .code()
    };
    assert_eq!(with_password(&["init", "other", "--encrypt"]), Some(0));
    site.mount(&["--encrypt", "--password-file", "word"]);
    fs::write(site.path("kept"), "kept").unwrap();
    site.unmount();
    let own = fs::read(site.outside("store/dedupfs.json")).unwrap();
    let swap =
        |name: &str| fs::copy(site.outside("other/dedupfs.json"), site.store.join(name)).unwrap();
    for name in ["dedupfs.json", "packs/dedupfs.json"] {
        swap(name);
        assert_eq!(with_password(&["fsck", "--repair", "store"]), Some(1));
        assert!(fs::read(site.store.join(name)).unwrap() == own);
    }
    swap("dedupfs.json");
    swap("packs/dedupfs.json");
    assert_eq!(with_password(&["fsck", "--repair", "store"]), Some(8));
    fs::write(site.outside("exported"), own).unwrap();
    assert_eq!(
        with_password(&["key", "import", "store", "exported"]),
        Some(0)
    );
    site.mount(&["--password-file", "word"]);
    assert_holds(&site.path("kept"), b"kept");
}
