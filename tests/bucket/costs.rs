//! Routine work costs what has changed, whatever the size of the store.

use std::fs;

use crate::Site;
use crate::bucket::site::write_and_sync;
use crate::support::*;

const FLAGS: [&str; 8] = [
    "--chunker",
    "fixed",
    "--chunk-size",
    "1K",
    "--fsync",
    "bucket",
    "--grace",
    "0",
];

/// The least that one of several small changes costs, which is one that met no background work.
#[derive(Debug)]
struct Cost {
    puts: usize,
    bytes: u64,
}

fn cost_of_a_publication(chunks: usize) -> Cost {
    let site = Site::mounted(&FLAGS);
    fs::write(site.path("large"), noise(1, chunks << 10)).unwrap();
    site.unmount();
    site.mount(&[]);
    let mut least = Cost {
        puts: usize::MAX,
        bytes: u64::MAX,
    };
    for number in 0..5 {
        let before = site.figure("uploaded_bytes");
        let requests = site.proxy.record();
        write_and_sync(&site.path(number.to_string()), &noise(2 + number, 500)).unwrap();
        let puts = requests
            .lock()
            .iter()
            .filter(|it| it.starts_with("PUT"))
            .count();
        least.puts = least.puts.min(puts);
        least.bytes = least.bytes.min(site.figure("uploaded_bytes") - before);
    }
    least
}

#[test]
fn a_publication_costs_no_more_in_a_store_of_ten_times_the_size() {
    let [small, large] = [4_000, 40_000].map(cost_of_a_publication);
    // The pack, the bundle and the root.
    assert_eq!([small.puts, large.puts], [3, 3]);
    // How full the last pages of the chunks and of the manifest are is chance.
    assert!(large.bytes < small.bytes + 24_000, "{small:?} {large:?}");
}

#[test]
fn after_a_writer_has_left_no_pack_is_listed_and_no_object_is_forgotten() {
    let first = Site::mounted(&FLAGS[4..]);
    first.unmount();
    let second = first.elsewhere();
    let records = [first.proxy.record(), second.proxy.record()];
    for (round, site) in (0..6).zip([&first, &second].into_iter().cycle()) {
        // What this mount retires is left for a later one to delete.
        site.mount(&["--fsync", "bucket", "--grace", "600"]);
        write_and_sync(&site.path("file"), &noise(round, 400_000)).unwrap();
        site.ok(&["gc", "mnt"]);
        site.unmount();
    }
    first.mount(&["--read-only"]);
    assert_holds(&first.path("file"), &noise(5, 400_000));
    first.unmount();

    first.mount(&["--grace", "0"]);
    assert!(first.figure("retired_bytes") > 2_000_000);
    first.ok(&["gc", "mnt"]);
    first.unmount();
    first.mount(&[]);
    assert_eq!(first.figure("retired_bytes"), 0);
    let objects = first.objects("");
    assert!(
        objects.len() < 12 && first.bucket_usage() < 420_000,
        "{objects:?}"
    );
    for requests in records {
        let requests = requests.lock();
        assert!(requests.len() > 20);
        // Each opening for writing lists the bundles, once.
        let listings: Vec<_> = requests
            .iter()
            .filter(|it| it.contains("list-type"))
            .collect();
        assert!(
            listings.len() <= 5 && listings.iter().all(|it| it.contains("%2Frows")),
            "{listings:?}"
        );
    }
}

/// What a process has had read from disks, and written to them.
fn file_bytes(process: u32) -> Vec<String> {
    let counters = fs::read_to_string(format!("/proc/{process}/io")).unwrap();
    let lines = counters.lines().filter(|line| line.contains("_bytes"));
    lines.map(str::to_owned).collect()
}

#[test]
fn idle_mounts_leave_their_disks_alone_and_only_touch_the_root() {
    let writer = Site::mounted(&["--remote-timeout", "4"]);
    fs::write(writer.path("file"), noise(1, 1_000_000)).unwrap();
    writer.ok(&["gc", "mnt"]);
    writer.unmount();
    let reader = writer.elsewhere();
    let mut mounts = [
        writer.mount_in_foreground(&[]),
        reader.mount_in_foreground(&["--read-only"]),
    ];
    let records = [writer.proxy.record(), reader.proxy.record()];
    let await_polls = |count| eventually("the reader polls", || records[1].lock().len() >= count);
    let state = || {
        let files = [&writer, &reader].map(|site| walkdir::WalkDir::new(&site.store));
        let files = files.into_iter().flatten().map(Result::unwrap);
        let times = files.map(|file| {
            (
                file.metadata().unwrap().modified().unwrap(),
                file.into_path(),
            )
        });
        let counters = mounts.each_ref().map(|mount| file_bytes(mount.id()));
        (times.collect::<Vec<_>>(), counters)
    };

    await_polls(1);
    let before = state();
    // These take longer than the time between two publications.
    await_polls(5);
    assert_eq!(state(), before);
    for requests in &records {
        let requests = requests.lock();
        assert!(
            requests.iter().all(|it| it.ends_with("/root")),
            "{requests:?}"
        );
    }
    for (site, mount) in [&writer, &reader].into_iter().zip(&mut mounts) {
        site.unmount();
        assert!(mount.wait().unwrap().success());
    }
}
