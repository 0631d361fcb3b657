//! Logins whose line falls silent, and one whose far end is only busy.

use std::process::Stdio;
use std::time::Duration;
use std::{fs, thread};

use dedupfs::disk::LocalDisk;
use dedupfs::transfer::line::PATIENCE;

use crate::snapshots::sample::*;
use crate::support::*;

/// A login that passes a megabyte in the busier direction. Then it passes nothing in either, and closes
/// nothing. A child keeps the pipes open when it is killed.
fn stalling_login(site: &Site) -> String {
    let script = format!(
        r#"
import os, select, subprocess, time
serve = subprocess.Popen(['{PROGRAM}', 'serve'], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
ways = {{0: serve.stdin, serve.stdout.fileno(): open(1, 'wb')}}
passed = 0
while passed < 1e6:
    for source in select.select(ways, [], [])[0]:
        passed += ways[source].write(os.read(source, 4096))
        ways[source].flush()
if os.fork() == 0:
    os.close(2)
    while os.path.exists(__file__): time.sleep(.1)
    os._exit(0)
while os.path.exists(__file__): time.sleep(.1)
"#
    );
    fs::write(site.outside("login.py"), script).unwrap();
    "python3 login.py".into()
}

/// Runs a call that names `far:far`, a store with a snapshot of `file`.
fn assert_given_up(call: &[&str]) {
    let site = Site::new();
    for (seed, store) in [(1, "far"), (2, "store")] {
        fs::write(site.outside("file"), noise(seed, 8_000_000)).unwrap();
        site.ok(&["init", store]);
        site.ok(&["backup", store, "file", "--name", store]);
    }
    let rsh = stalling_login(&site);
    let message = site.refused(&[call, &["--rsh", &rsh]].concat(), 1);
    assert!(message.contains("has fallen silent"), "{message}");
    site.ok(&["snapshot", "create", "far", "free", "--wait", "1m"]);
    site.ok(&["fsck", "--data", "far"]);
}

fn assert_waited_for() {
    let site = Site::new();
    site.ok(&["init", "store"]);
    site.ok(&["init", "far"]);
    snapshot(&site, "s");
    let lock = LocalDisk::lock(&site.outside("far"), true).unwrap();
    let rsh = format!("sh -c '{PROGRAM} serve --wait 10m'");
    let mut command = site.command(&["push", "store", "far:far", "--rsh", &rsh]);
    let mut pushing = command.stdout(Stdio::null()).spawn().unwrap();
    thread::sleep(PATIENCE + Duration::from_secs(15));
    assert!(pushing.try_wait().unwrap().is_none());
    drop(lock);
    assert!(pushing.wait().unwrap().success());
}

/// Each part waits for over a minute, so they share it.
#[test]
fn a_silent_line_is_given_up_at_both_ends_and_a_busy_end_is_waited_for() {
    thread::scope(|scope| {
        scope.spawn(assert_waited_for);
        for call in [
            &["push", "store", "far:far"][..],
            &["pull", "far:far", "store"],
            &["backup", "far:far", "file"],
            &["extract", "far:far", "far", "--to", "out"],
        ] {
            scope.spawn(|| assert_given_up(call));
        }
    });
}
