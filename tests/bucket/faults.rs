//! A line or a server that misbehaves.

use std::collections::HashSet;
use std::io::Write;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;
use std::{fs, thread};

use crate::Site;
use crate::bucket::proxy::Fault;
use crate::bucket::server::server;
use crate::bucket::site::write_and_sync;
use crate::support::*;

#[test]
fn timeouts_throttling_errors_short_answers_and_paged_listings_go_unnoticed() {
    let (site, mut rng) = (Site::new(), fastrand::Rng::with_seed(1));
    let faults = Arc::new(AtomicUsize::new(0));
    let (count, mut has_hung) = (faults.clone(), [false; 2]);
    site.proxy.set(move |request| {
        if request.is("GET", "list-type=2") && !server().checks_signatures() {
            request.target += "&max-keys=3";
        }
        let is_get = request.method == "GET";
        let may_hang = request.target.contains("/packs/") && !has_hung[usize::from(is_get)];
        let fault = match rng.u8(..20) {
            _ if may_hang => {
                has_hung[usize::from(is_get)] = true;
                Fault::Hang
            }
            0 => Fault::Answer(503, "SlowDown"),
            1 => Fault::Answer([500, 502, 429][rng.usize(..3)], "InternalError"),
            2 => Fault::Cut,
            3 | 4 if !is_get => Fault::LoseAnswer(Box::new(|| ())),
            3 => Fault::Truncate,
            4 if request.target.contains("/packs/") => Fault::Shorten,
            _ => return Fault::None,
        };
        count.fetch_add(1, SeqCst);
        fault
    });
    let flags = [
        "--cache-size",
        "16M",
        "--grace",
        "0",
        "--fsync",
        "bucket",
        "--remote-timeout",
        "21",
    ];
    site.mount(&flags);
    (0..12).for_each(|n| write_and_sync(&site.path(n.to_string()), &noise(n, 2_500_000)).unwrap());
    (0..12)
        .step_by(2)
        .for_each(|n| fs::remove_file(site.path(n.to_string())).unwrap());
    site.ok(&["gc", "mnt"]);
    site.remount(&flags);
    (1..12)
        .step_by(2)
        .for_each(|n| assert_holds(&site.path(n.to_string()), &noise(n, 2_500_000)));
    site.assert_clean();
    assert!(
        faults.load(SeqCst) > 20 && site.bucket_usage() < 16_500_000,
        "{:?}",
        site.objects("")
    );
}

/// A server may hang up on a put that it will refuse, so that the refusal never arrives.
#[test]
fn an_upload_that_has_arrived_is_done_though_no_put_of_it_is_ever_answered() {
    let flags = ["--fsync", "bucket", "--remote-timeout", "6"];
    let site = Site::mounted(&flags);
    let mut seen = HashSet::new();
    site.proxy.set(move |request| {
        if !request.is("PUT", "/packs/") && !request.is("PUT", "/rows/") {
            Fault::None
        } else if seen.insert(request.target.clone()) {
            Fault::LoseAnswer(Box::new(|| ()))
        } else {
            Fault::Cut
        }
    });
    write_and_sync(&site.path("file"), &noise(1, 500_000)).unwrap();
    site.remount(&flags);
    assert_holds(&site.path("file"), &noise(1, 500_000));
    site.assert_clean();
}

#[test]
fn in_an_outage_cached_reads_and_local_writes_go_on_and_all_recovers() {
    let flags = [
        "--cache-size",
        "16M",
        "--remote-timeout",
        "3",
        "--fsync",
        "local",
    ];
    let site = Site::mounted(&flags);
    let [cached, far, fresh] = [1, 2, 3].map(|seed| noise(seed, 3_000_000));
    fs::write(site.path("far"), &far).unwrap();
    fs::write(site.path("between"), noise(4, 6_000_000)).unwrap();
    site.remount(&flags);
    fs::write(site.path("cached"), &cached).unwrap();
    site.unmount();
    site.mount(&[]);

    site.proxy.set(|_| Fault::Cut);
    assert_holds(&site.path("cached"), &cached);
    assert_eq!(
        fs::read(site.path("far")).unwrap_err().raw_os_error(),
        Some(libc::EIO)
    );
    let similar = edited(&far, 1, 20_000);
    for (name, bytes) in [("fresh", &fresh), ("same", &far), ("similar", &similar)] {
        write_and_sync(&site.path(name), bytes).unwrap();
    }
    let report = site.report();
    assert!(
        report["reachable"] == false && report["lag_seconds"] != 0.0,
        "{report}"
    );
    assert!(
        (6_000_000..7_000_000).contains(&site.figure("lag_bytes")),
        "{report}"
    );
    assert!(
        site.refused(&["fsck", "--data", "mnt"], 8)
            .contains("cannot be reached")
    );
    assert_holds(&site.path("cached"), &cached);

    site.proxy.heal();
    site.await_publishing();
    assert_holds(&site.path("far"), &far);
    site.remount(&[]);
    for (name, bytes) in [("fresh", &fresh), ("same", &far), ("similar", &similar)] {
        assert_holds(&site.path(name), bytes);
    }
    site.assert_clean();
}

#[test]
fn with_sha1_a_duplicate_that_cannot_be_compared_is_stored_again() {
    let (site, data) = (Site::mounted(&["--hash", "sha1"]), noise(1, 1 << 20));
    fs::write(site.path("first"), &data).unwrap();
    site.remount(&["--remote-timeout", "3", "--fsync", "local"]);
    site.proxy.set(|_| Fault::Cut);
    write_and_sync(&site.path("second"), &data).unwrap();
    site.proxy.heal();
    site.await_publishing();
    site.remount(&[]);
    assert_holds(&site.path("second"), &data);
    site.assert_clean();
}

#[test]
fn a_writer_waits_when_uploads_fall_behind() {
    let (site, data) = (
        Site::mounted(&["--cache-size", "16M"]),
        noise(1, 60_000_000),
    );
    site.proxy.set(|it| {
        if it.is("PUT", "/packs/") {
            Fault::Answer(503, "SlowDown")
        } else {
            Fault::None
        }
    });
    thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let mut file = fs::File::create(site.path("file")).unwrap();
            data.chunks(1 << 20)
                .for_each(|part| file.write_all(part).unwrap());
        });
        eventually("it lags", || {
            site.report()["lag_seconds"].as_f64() > Some(3.0)
        });
        let (has_ended, usage) = (writer.is_finished(), site.disk_usage());
        site.proxy.heal();
        assert!(!has_ended && usage < 26_000_000, "{usage}");
    });
    site.remount(&[]);
    assert_holds(&site.path("file"), &data);
}

#[test]
fn a_signal_ends_a_writer_that_waits_for_the_bucket() {
    let site = Site::mounted(&["--cache-size", "16M"]);
    site.proxy.set(|it| match it.is("PUT", "/packs/") {
        true => Fault::Answer(503, "SlowDown"),
        false => Fault::None,
    });
    let mut writer = Command::new("dd")
        .args(["if=/dev/urandom", "of=file", "bs=1M", "count=100"])
        .current_dir(&site.mountpoint)
        .spawn()
        .unwrap();
    eventually("it waits", || {
        let written = || fs::read_to_string(format!("/proc/{}/io", writer.id())).unwrap();
        let before = written();
        thread::sleep(Duration::from_secs(1));
        written() == before
    });
    assert_eq!(writer.try_wait().unwrap(), None);
    writer.kill().unwrap();
    let has_ended = comes_true(|| writer.try_wait().unwrap().is_some());
    site.proxy.heal();
    writer.wait().unwrap();
    assert!(has_ended);
    site.check_and_remount(&[]);
}

#[test]
fn an_unmount_in_an_outage_says_so_and_the_next_mount_uploads_the_rest() {
    let (site, data) = (
        Site::mounted(&["--remote-timeout", "3", "--fsync", "bucket"]),
        noise(1, 1 << 20),
    );
    site.proxy.set(|_| Fault::Answer(500, "InternalError"));
    let synced = write_and_sync(&site.path("file"), &data);
    assert_eq!(synced.unwrap_err().raw_os_error(), Some(libc::EIO));
    assert!(
        site.refused(&["unmount", "mnt"], 1)
            .contains("the next mount of it uploads the rest")
    );
    site.proxy.heal();
    site.mount(&["--remote-timeout", "30"]);
    site.remount(&[]);
    assert_holds(&site.path("file"), &data);
}

#[test]
fn requests_that_wait_for_an_upload_leave_the_threads_free_for_reads() {
    let site = Site::mounted(&["--fsync", "bucket"]);
    write_and_sync(&site.path("old"), &noise(1, 500_000)).unwrap();
    let (release, released) = std::sync::mpsc::channel::<()>();
    site.proxy.set(move |request| {
        if request.is("PUT", "/packs/") {
            let _ = released.recv();
        }
        Fault::None
    });
    let written = AtomicUsize::new(0);
    thread::scope(|scope| {
        let _release = release;
        let write = |number: u64| {
            let mut file = fs::File::create(site.path(number.to_string())).unwrap();
            file.write_all(&noise(number, 5000)).unwrap();
            written.fetch_add(1, SeqCst);
            file.sync_all().unwrap();
        };
        let writers: Vec<_> = (0..64).map(|n| scope.spawn(move || write(n))).collect();
        eventually("all have written", || written.load(SeqCst) == 64);
        assert_holds(&site.path("old"), &noise(1, 500_000));
        nix::sys::statvfs::statvfs(&site.mountpoint).unwrap();
        assert!(!writers.iter().any(|writer| writer.is_finished()));
    });
}

#[test]
fn sync_and_umount_wait_for_the_bucket_but_only_so_long() {
    if !sync_reaches_mounts() {
        return;
    }
    let site = Site::mounted(&["--fsync", "bucket"]);
    let sync = || nix::unistd::syncfs(fs::File::open(&site.mountpoint).unwrap());
    fs::write(site.path("quick"), noise(1, 100_000)).unwrap();
    sync().unwrap();
    assert!(!site.objects("packs").is_empty());
    site.unmount();

    let mut mount = site.mount_in_foreground(&["--bwlimit", "10K", "--remote-timeout", "6"]);
    for (name, bytes) in [("slow", noise(2, 3_000_000)), ("later", noise(3, 1000))] {
        fs::write(site.path(name), bytes).unwrap();
        assert_eq!(sync(), Err(nix::errno::Errno::ETIMEDOUT));
    }
    dedupfs::fuse::unmount(&site.mountpoint, false).unwrap();
    assert_eq!(mount.try_wait().unwrap(), None);
    mount.kill().unwrap();
    mount.wait().unwrap();
    site.mount(&["--bwlimit", "0"]);
    assert_holds(&site.path("later"), &noise(3, 1000));
}
