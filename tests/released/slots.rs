//! The passwords of version 0.2.0 get their public keys, so that one of them can be removed.

use std::fs;

use dedupfs::crypto::{Cost, Password, PasswordKey};
use dedupfs::store::config::{COPY, FILE};
use dedupfs::store::{Keys, StoreConfig};

use crate::support::released::*;
use crate::support::*;

/// The released store with more passwords in the released form, and the ids of all. Each password is
/// in a file of its name.
fn released_with(passwords: &[&str]) -> (Site, Vec<String>) {
    let site = encrypted_sample("1-groups", "encrypted");
    let password = |text: &str| Password::new(text.as_bytes()).unwrap();
    let mut config = StoreConfig::parse(&fs::read(site.store.join(FILE)).unwrap()).unwrap();
    let released = config.keys.take().unwrap();
    let cipher = released.unlock(&password("sample")).unwrap();
    let mut keys = serde_json::to_value(released).unwrap();
    for (at, text) in (1..).zip(passwords) {
        let cost = Cost {
            memory_kib: 8,
            passes: 1,
            lanes: 1,
        };
        let slot = cipher.slot_for(&PasswordKey::new(&password(text), cost).unwrap(), 0);
        keys["slots"][at] = serde_json::to_value(slot).unwrap();
        keys["slots"][at].as_object_mut().unwrap().remove("public");
        fs::write(site.outside(text), text).unwrap();
    }
    let keys: Keys = serde_json::from_value(keys).unwrap();
    let ids = keys.ids();
    config.keys = Some(keys);
    config.sign(cipher.newest());
    for name in [FILE, COPY] {
        fs::write(site.store.join(name), config.to_text().unwrap()).unwrap();
    }
    (site, ids)
}

fn opens(site: &Site, password: &str) -> bool {
    let call = [
        "stats",
        "encrypted",
        "--password-command",
        &format!("echo {password}"),
    ];
    site.run(&call).status.success()
}

#[test]
fn a_removal_waits_until_the_other_passwords_have_been_used_and_the_store_stays_whole() {
    let (site, ids) = released_with(&["used", "added", "lost", "forgotten"]);
    let refusal = site.refused(&["key", "remove", "encrypted"], 1);
    assert!(refusal.contains(&ids[1..].join(" ")), "{refusal}");
    site.ok(&["gc", "encrypted", "--password-file", "used"]);
    site.mount(&[]);
    site.ok(&["key", "add", "mnt", "--new-password-file", "added"]);
    let refusal = site.refused(&["key", "remove", "mnt", &ids[3]], 1);
    assert!(refusal.contains(&format!(": {};", ids[4])), "{refusal}");
    site.ok(&["key", "remove", "mnt", &ids[3], &ids[4]]);
    site.unmount();
    site.ok(&["key", "remove", "encrypted", "--password-file", "used"]);
    assert_eq!(
        ["sample", "used", "added", "lost"].map(|password| opens(&site, password)),
        [true, false, true, false]
    );
    site.assert_clean();
    site.mount(&["--password-file", "added"]);
    assert_shows(&site.mountpoint, &site.outside("encrypted.txt"));
}

#[test]
fn a_password_that_was_added_twice_goes_with_both_its_slots() {
    for named in [None, Some(1), Some(2)] {
        let (site, ids) = released_with(&["twice", "twice"]);
        site.ok(&["gc", "encrypted"]);
        let call = ["key", "remove", "encrypted", "--password-file", "twice"];
        site.ok(&[&call[..], named.map(|at| &*ids[at]).as_slice()].concat());
        assert!(
            !opens(&site, "twice") && opens(&site, "sample"),
            "{named:?}"
        );
    }
}

#[test]
fn the_terminal_is_asked_for_the_passwords_that_stay() {
    let (site, ids) = released_with(&["leaver", "stayer"]);
    let script = r#"
import os, pty, sys, termios, time
for answer in b"leaver", b"stayer":
    pid, terminal = pty.fork()
    if pid == 0:
        os.execv(sys.argv[1], ["dedupfs", "key", "remove", "encrypted", sys.argv[2], "--password-command", "echo sample"])
    shown = b""
    while b"which stays: " not in shown:
        shown += os.read(terminal, 999)
    while termios.tcgetattr(terminal)[3] & termios.ECHO:
        time.sleep(0.01)
    os.write(terminal, answer + b"\n")
    print(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
"#;
    let mut python = std::process::Command::new("timeout");
    python.args(["120", "python3", "-c", script, PROGRAM, &ids[1]]);
    assert_eq!(succeed(python.current_dir(site.outside(""))), "1\n0\n");
    assert!(!opens(&site, "leaver") && opens(&site, "stayer"));
}
