//! `push` and `pull` with an `s3://` address.

use std::fs;
use std::path::PathBuf;
use std::process::Stdio;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::Site;
use crate::bucket::lost_objects::SPOILERS;
use crate::bucket::proxy::Fault;
use crate::bucket::server::server;
use crate::support::secrets::*;
use crate::support::*;

/// A machine with a mounted store that is not in the bucket, and one snapshot of `data`.
fn source(data: &[u8]) -> Site {
    let site = Site::new();
    site.ok(&["mount", "store", "mnt"]);
    add_snapshot(&site, "first", data);
    site
}

/// The snapshot gains a file with its own name.
fn add_snapshot(site: &Site, name: &str, data: &[u8]) {
    fs::write(site.path(name), data).unwrap();
    site.ok(&["snapshot", "create", "mnt", name]);
}

#[track_caller]
fn push(site: &Site, flags: &[&str]) -> Value {
    let (code, report) = site.json(&[&["push", "mnt", &site.remote], flags].concat());
    assert_eq!(code, 0, "{report}");
    report
}

/// Pulls to a machine that has nothing, and mounts the result.
#[track_caller]
fn recover(site: &Site, flags: &[&str]) -> Site {
    let new = site.elsewhere();
    new.ok(&[&["pull", &site.remote, "store"], flags].concat());
    new.ok(&[&["mount", "store", "mnt"], flags].concat());
    new
}

fn in_snapshot(site: &Site, name: &str) -> PathBuf {
    site.path(format!(".snapshots/{name}/{name}"))
}

fn push_cache(site: &Site) -> PathBuf {
    let caches = fs::read_dir(site.outside("cache/dedupfs/buckets")).unwrap();
    let mut paths = caches.map(|entry| entry.unwrap().path());
    paths
        .find(|it| it.to_str().unwrap().ends_with("-push"))
        .unwrap()
}

#[test]
fn a_later_push_costs_what_changed_with_or_without_its_cache() {
    let data = noise(1, 6_000_000);
    let site = source(&data);
    let notes = site.notes(&["push", "mnt", &site.remote]);
    assert!(notes.contains("made a new store at s3://"), "{notes}");
    assert!(site.bucket_usage() > 6_000_000);
    assert_eq!(push(&site, &[])["present"], json!(["first"]));
    assert_eq!(site.ok(&["push", "mnt", &site.remote, "--quiet"]), "");

    let assert_cheap = |name: &str, seed| {
        add_snapshot(&site, name, &[&data[..], &noise(seed, 100_000)].concat());
        let report = push(&site, &["--must-exist"]);
        assert_eq!(report["copied"], json!([name]));
        let [sent, received] =
            ["sent_bytes", "received_bytes"].map(|it| report[it].as_u64().unwrap());
        assert!((100_000..500_000).contains(&sent), "{name}: {report}");
        received
    };
    let requests = site.proxy.record();
    assert!(assert_cheap("second", 2) < 100_000);
    // One listing is of the bundles, and one of the packs.
    let is_listing = |it: &&String| it.contains("list-type");
    assert_eq!(requests.lock().iter().filter(is_listing).count(), 2);
    fs::write(push_cache(&site).join(dedupfs::meta::FILE), b"damaged").unwrap();
    assert_cheap("third", 3);
    fs::remove_dir_all(site.outside("cache")).unwrap();
    assert!(assert_cheap("fourth", 4) < 3_000_000);

    let new = recover(&site, &[]);
    for name in ["first", "second", "third", "fourth"] {
        assert_holds(
            &in_snapshot(&new, name),
            &fs::read(site.path(name)).unwrap(),
        );
    }
    let mounted = site.elsewhere();
    mounted.mount(&["--must-exist"]);
    assert_holds(&in_snapshot(&mounted, "first"), &data);
    mounted.assert_clean();
    let message = mounted.refused(&["push", "mnt", &site.remote], 1);
    assert!(message.contains("its own bucket"), "{message}");
}

#[test]
fn an_encrypted_push_shows_nothing_and_is_recovered_with_its_password() {
    let site = source(b"content");
    let secrets = write_secrets(&site, 0);
    let file = site.outside("password");
    fs::write(&file, PASSWORD).unwrap();
    let password = ["--password-file", file.to_str().unwrap()];
    let push_with = |flags: &[&'static str]| [&["push", "mnt", &site.remote], flags].concat();
    let message = site.refused(&push_with(&["--encrypt"]), 1);
    assert!(message.contains("needs a password"), "{message}");
    let message = site.refused(&push_with(&["--password-file", "password"]), 2);
    assert!(message.contains("add --encrypt"), "{message}");
    let mut with_variable = site.command(&push_with(&[]));
    let output = with_variable.env("DEDUPFS_PASSWORD_FILE", &file).output();
    assert_eq!(output.unwrap().status.code(), Some(2));
    assert!(site.objects("").is_empty());

    push(&site, &[&["--encrypt"], &password[..]].concat());
    let objects: Vec<_> = site.objects("").keys().map(|it| server().get(it)).collect();
    for secret in &secrets {
        assert!(!objects.iter().any(|object| holds(object, secret)));
        assert!(files_holding(&site.outside("cache"), secret).is_empty());
    }
    assert!(site.refused(&push_with(&[]), 1).contains("it is encrypted"));
    let new = recover(&site, &password);
    assert_holds(&in_snapshot(&new, "first"), b"content");
    assert!(files_holding(&new.store, &secrets[3]).is_empty());

    // The recovered store is encrypted, so no plain bucket may get its data.
    let (plain, empty) = (Site::new(), Site::new());
    plain.ok(&["init", "store", "--remote", &plain.remote]);
    let message = new.refused(&["push", "mnt", &plain.remote], 1);
    assert!(message.contains("is not encrypted"), "{message}");
    assert!(plain.objects("packs").is_empty());
    let message = new.refused(&["push", "mnt", &empty.remote], 1);
    assert!(message.contains("needs a password"), "{message}");
    let directory = plain.store.to_str().unwrap();
    plain.refused(&["pull", new.mountpoint.to_str().unwrap(), directory], 1);
    assert!(
        !plain
            .objects("")
            .keys()
            .any(|it| holds(&server().get(it), &secrets[3]))
    );
    assert!(empty.objects("").is_empty());
    for bucket in [&plain, &empty] {
        new.ok(&["push", "mnt", &bucket.remote, "--decrypt"]);
        assert!(
            bucket
                .objects("")
                .keys()
                .any(|it| holds(&server().get(it), &secrets[3]))
        );
    }
}

#[test]
fn a_push_that_has_not_published_fails_and_can_be_run_again() {
    let data = noise(1, 3_000_000);
    let site = source(&data);
    site.proxy.refuse("PUT", "/rows/");
    let output = site.run(&["push", "mnt", &site.remote]);
    let message = String::from_utf8_lossy(&output.stderr);
    assert_eq!(
        (output.status.code(), &output.stdout[..]),
        (Some(1), &b""[..])
    );
    assert!(message.contains("run this again"), "{message}");
    site.proxy.heal();
    assert!(push(&site, &[])["sent_bytes"].as_u64().unwrap() < 500_000);
    assert_holds(&in_snapshot(&recover(&site, &[]), "first"), &data);
}

/// Kills a push in the middle of its first upload of a pack.
fn kill_a_push(site: &Site) {
    let is_uploading = Arc::new(AtomicBool::new(false));
    let seen = is_uploading.clone();
    site.proxy.set(move |request| {
        if !request.is("PUT", "/packs/") {
            return Fault::None;
        }
        seen.store(true, SeqCst);
        Fault::Hang
    });
    let mut command = site.command(&["push", "mnt", &site.remote, "--remote-timeout", "4s"]);
    let mut child = command.stderr(Stdio::null()).spawn().unwrap();
    eventually("a pack is uploaded", || is_uploading.load(SeqCst));
    child.kill().unwrap();
    child.wait().unwrap();
    site.proxy.heal();
}

#[test]
fn a_killed_push_can_be_run_again_even_after_another_writer() {
    let data = noise(1, 5_000_000);
    let site = source(&data);
    kill_a_push(&site);
    push(&site, &["--cache-size", "16M"]);

    add_snapshot(&site, "second", &noise(2, 100_000));
    kill_a_push(&site);
    let other = site.elsewhere();
    other.mount(&["--take-over", "--remote-timeout", "4s"]);
    assert_holds(&in_snapshot(&other, "first"), &data);
    let output = site.run(&["push", "mnt", &site.remote]);
    let message = String::from_utf8_lossy(&output.stderr);
    assert!(
        !output.status.success() && message.contains("has a writer already"),
        "{message}"
    );
    other.unmount();
    assert_eq!(push(&site, &[])["copied"], json!(["second"]));
    other.mount(&[]);
    assert_holds(&in_snapshot(&other, "second"), &noise(2, 100_000));
    other.assert_clean();
}

#[test]
fn wrong_addresses_and_flags_make_nothing() {
    let site = source(b"content");
    for (call, code, expected) in [
        (
            &["push", "mnt", &site.remote, "--must-exist"][..],
            1,
            "--must-exist forbids",
        ),
        (&["pull", &site.remote, "new"], 1, "holds no dedupfs store"),
        (
            &["push", "mnt", "s3://no-such-bucket/a"],
            1,
            "does not exist",
        ),
        (&["push", "mnt", "s3://a:hush@b"], 2, "is malformed"),
        (&["push", "mnt", "new", "--cache-size", "1G"], 2, "s3://"),
        (
            &["push", "mnt", &site.remote, "--cache-dir", "/dev/null"],
            1,
            "--cache-dir",
        ),
    ] {
        let message = site.refused(call, code);
        assert!(
            message.contains(expected) && !message.contains("hush"),
            "{message}"
        );
    }
    assert!(site.objects("").is_empty() && !site.outside("new").exists());
}

#[test]
fn bwlimit_holds_uploads_back_without_timing_them_out() {
    let data = noise(1, 2 << 20);
    let site = source(&data);
    let start = Instant::now();
    push(&site, &["--bwlimit", "1M"]);
    assert!(start.elapsed() > Duration::from_millis(1800));
    assert_holds(&in_snapshot(&recover(&site, &[]), "first"), &data);

    // An attempt has a second, and this upload needs two.
    let limited = Site::mounted(&[
        "--bwlimit",
        "256K",
        "--remote-timeout",
        "3s",
        "--fsync",
        "bucket",
    ]);
    let start = Instant::now();
    crate::bucket::site::write_and_sync(&limited.path("file"), &data[..512 << 10]).unwrap();
    assert!(start.elapsed() > Duration::from_millis(1800));
}

#[test]
fn on_a_terminal_the_bar_shows_bytes_rate_and_time_left() {
    let site = source(&noise(1, 1 << 20));
    let call =
        shlex::try_join([PROGRAM, "push", "mnt", &site.remote, "--bwlimit", "600K"]).unwrap();
    let mut command = std::process::Command::new("script");
    command.env_clear().envs(site.environment.iter().cloned());
    command.env("TERM", "xterm").current_dir(site.outside(""));
    let shown = succeed(command.args(["-qec", &call, "/dev/null"]));
    for part in ["uploading the rest", "%, ", " KiB, ", "iB/s, ", " left"] {
        assert!(shown.contains(part), "{part}: {shown}");
    }
}

#[test]
fn healing_reads_the_bucket_back_and_not_the_cache() {
    let data = noise(1, 3_000_000);
    let site = source(&data);
    push(&site, &[]);
    let largest = site.largest("packs");
    server().put(&largest, edited(&server().get(&largest), 2, 1_000_000));
    push(&site, &["--heal"]);
    assert_holds(&in_snapshot(&recover(&site, &[]), "first"), &data);
}

#[test]
fn a_push_sends_again_what_a_lost_short_or_overwritten_pack_held() {
    let data = noise(1, 1_000_000);
    let site = source(&data);
    push(&site, &[]);
    let mut spoilt = Vec::new();
    for spoil in SPOILERS {
        let mut packs = site.objects("packs");
        packs.retain(|name, _| !spoilt.contains(name));
        let (pack, _) = packs.into_iter().max_by_key(|(_, size)| *size).unwrap();
        spoil(&pack);
        spoilt.push(pack);
        assert_eq!(push(&site, &[])["copied"], json!(["first"]));
        assert_holds(&in_snapshot(&recover(&site, &[]), "first"), &data);
        assert_eq!(push(&site, &[])["present"], json!(["first"]));
    }
}

#[test]
fn a_push_waits_for_the_buckets_writer_if_it_is_asked_to() {
    let site = source(b"content");
    let writer = site.elsewhere();
    writer.mount(&[]);
    std::thread::scope(|scope| {
        let waiting = scope.spawn(|| push(&site, &["--wait", "5m"]));
        let other_cache = [
            "push",
            "mnt",
            &site.remote,
            "--cache-dir",
            "other",
            "--wait",
            "8s",
        ];
        let message = site.refused(&other_cache, 1);
        writer.unmount();
        assert!(message.contains("has a writer already"), "{message}");
        assert_eq!(waiting.join().unwrap()["copied"], json!(["first"]));
    });
}
