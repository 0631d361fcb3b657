//! A writer that is killed at each request that changes the bucket.

use std::fs;
use std::process::Stdio;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use dedupfs::control::mounts;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::Site;
use crate::bucket::proxy::Fault;
use crate::bucket::site::write_and_sync;
use crate::support::*;

const FLAGS: [&str; 6] = ["--cache-size", "16M", "--grace", "0", "--fsync", "bucket"];

fn content(name: &str) -> Vec<u8> {
    noise(
        name.len() as u64,
        if name == "large" { 2_500_000 } else { 200_000 },
    )
}

/// Makes a store, uploads, publishes, collects and leaves, as far as it gets. Returns the files
/// that were synced.
fn work(site: &Site) -> Vec<&'static str> {
    let mut synced = Vec::new();
    let mut write =
        |name| write_and_sync(&site.path(name), &content(name)).map(|()| synced.push(name));
    let _ = fs::write(site.path("deleted"), content("deleted"))
        .and_then(|()| write("kept"))
        .and_then(|()| write("large"))
        .and_then(|()| fs::remove_file(site.path("deleted")));
    site.run(&["gc", "mnt"]);
    site.run(&["unmount", "mnt"]);
    synced
}

fn judge(site: &Site, flags: &[&str], synced: &[&str]) {
    site.mount(flags);
    synced
        .iter()
        .for_each(|name| assert_holds(&site.path(name), &content(name)));
    for name in ["deleted", "kept", "large"] {
        let found = site
            .path(name)
            .exists()
            .then(|| fs::read(site.path(name)).unwrap());
        assert!(
            content(name).starts_with(&found.unwrap_or_default()),
            "{name}"
        );
    }
    site.assert_clean();
}

/// False if the work has fewer requests than that.
fn survives_a_kill_after_request(number: usize) -> bool {
    let (site, was_killed) = (Site::new(), Arc::new(AtomicBool::new(false)));
    let (send_id, id) = crossbeam::channel::bounded(1);
    let (mut left, mark) = (number, was_killed.clone());
    site.proxy.set(move |request| {
        let is_change = request.method != "GET" && !request.is("PUT", "/probe");
        left = left.wrapping_sub(is_change.into());
        if !is_change || left > 0 {
            return Fault::None;
        }
        let (id, mark) = (id.recv().unwrap(), mark.clone());
        Fault::LoseAnswer(Box::new(move || {
            mark.store(true, SeqCst);
            kill(Pid::from_raw(id), Signal::SIGKILL).unwrap();
        }))
    });
    let mut command = site.command(&["mount", "-f", "store", "mnt", "--remote", &site.remote]);
    let mut mount = command.args(FLAGS).stderr(Stdio::null()).spawn().unwrap();
    send_id.send(mount.id() as i32).unwrap();
    let is_up = || mounts::at(&site.mountpoint).unwrap().is_some();
    eventually("it is up or dead", || {
        is_up() || mount.try_wait().unwrap().is_some()
    });
    let synced = if is_up() { work(&site) } else { Vec::new() };
    assert_eq!(mount.wait().unwrap().success(), !was_killed.load(SeqCst));
    site.proxy.heal();

    let other = site.elsewhere();
    judge(&other, &["--read-only"], &synced);
    other.unmount();
    // The work goes on in turn in the same directory and in another.
    let next = if number.is_multiple_of(2) {
        &site
    } else {
        &other
    };
    judge(next, &[&FLAGS[..], &["--take-over"]].concat(), &synced);
    next.ok(&["gc", "mnt"]);
    let (stored, found) = (next.stat("stored_bytes"), next.objects(""));
    assert!(
        found.values().sum::<u64>() < stored + 20_000,
        "{stored} bytes, but {found:?}"
    );
    was_killed.load(SeqCst)
}

#[test]
fn a_kill_at_any_request_of_an_upload_a_publication_or_gc_leaves_a_bucket_that_mounts() {
    let kills = (1..)
        .take_while(|&number| survives_a_kill_after_request(number))
        .count();
    assert!(kills >= 15, "{kills}");
}
