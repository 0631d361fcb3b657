//! What goes into the bucket, what stays in the directory, and what that costs.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::Path;
use std::process::{Child, Command};

use nix::mount::{MntFlags, umount2};

use crate::Site;
use crate::bucket::proxy::Fault;
use crate::bucket::server::server;
use crate::bucket::site::write_and_sync;
use crate::support::*;

#[test]
fn much_data_passes_through_a_small_cache_and_reads_back_on_a_new_machine() {
    const PART: usize = 10_000_000;
    let site = Site::mounted(&["--cache-size", "64M"]);
    let mut file = File::create(site.path("large")).unwrap();
    for part in 0..64 {
        file.write_all(&noise(part, PART)).unwrap();
        assert!(
            site.disk_usage() < 100_000_000,
            "{} after part {part}",
            site.disk_usage()
        );
    }
    drop(file);
    site.unmount();
    assert!(site.disk_usage() < 100_000_000);
    assert!(
        (640_000_000..646_000_000).contains(&site.bucket_usage()),
        "{}",
        site.bucket_usage()
    );

    let other = site.elsewhere();
    other.mount(&["--cache-size", "64M"]);
    let (mut file, mut bytes) = (File::open(other.path("large")).unwrap(), vec![0; PART]);
    for part in 0..64 {
        file.read_exact(&mut bytes).unwrap();
        assert!(bytes == noise(part, PART), "part {part}");
        assert!(other.disk_usage() < 100_000_000);
    }
    assert_eq!(file.read(&mut bytes).unwrap(), 0);
    let report = other.report();
    assert!(other.figure("from_bucket_bytes") < 680_000_000, "{report}");
    assert!(
        other.figure("requests") < 320,
        "ranges are not merged: {report}"
    );
}

#[test]
fn a_cache_that_is_larger_than_its_disk_gives_way() {
    struct SmallDisk<'a>(&'a Path);
    impl Drop for SmallDisk<'_> {
        fn drop(&mut self) {
            let _ = umount2(self.0, MntFlags::MNT_DETACH);
        }
    }
    if !has_root_for("a cache on a small disk") {
        return;
    }
    let (site, data) = (Site::new(), noise(1, 100_000_000));
    fs::create_dir(&site.store).unwrap();
    succeed(
        Command::new("mount")
            .args(["-t", "tmpfs", "-o", "size=48M", "tmpfs"])
            .arg(&site.store),
    );
    let _disk = SmallDisk(&site.store);
    site.mount(&["--cache-size", "1G"]);
    let mut file = File::create(site.path("file")).unwrap();
    data.chunks(1 << 20)
        .for_each(|part| file.write_all(part).unwrap());
    drop(file);
    site.unmount();
    site.mount(&[]);
    assert_holds(&site.path("file"), &data);
    write_and_sync(&site.path("more"), &noise(2, 5_000_000)).unwrap();
    site.unmount();
}

#[test]
fn traffic_follows_what_changed() {
    let site = Site::mounted(&["--chunker", "fixed", "--chunk-size", "1K"]);
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/src");
    succeed(
        Command::new("cp")
            .args(["-a", source])
            .arg(&site.mountpoint),
    );
    let data = noise(1, 40_000_000);
    // In whole chunks: a commit in the middle of one would make new ones, and fetch bases for them.
    let store_as = |name| {
        let mut file = File::create(site.path(name)).unwrap();
        data.chunks(64 << 10)
            .for_each(|piece| file.write_all(piece).unwrap());
        file.sync_all().unwrap();
    };
    store_as("first");
    site.remount(&["--fsync", "bucket"]);
    assert!(site.objects("rows").values().sum::<u64>() > 2_000_000);

    // Nothing is read before this, so no reading ahead is counted below.
    let [sent, fetched] = ["uploaded_bytes", "from_bucket_bytes"].map(|key| site.figure(key));
    write_and_sync(&site.path("small"), b"one more file").unwrap();
    assert!(
        site.figure("uploaded_bytes") - sent < 100_000,
        "{}",
        site.report()
    );
    store_as("second");
    assert!(
        site.figure("from_bucket_bytes") - fetched < 3_000_000,
        "{}",
        site.report()
    );
    assert!(
        site.figure("uploaded_bytes") - sent < 8_000_000,
        "{}",
        site.report()
    );
    site.remount(&[]);
    succeed(
        Command::new("diff")
            .args(["-r", source])
            .arg(site.path("src")),
    );
    assert_holds(&site.path("second"), &data);
    site.assert_clean();
}

#[test]
fn what_was_deleted_under_a_clock_that_was_ahead_still_leaves_the_bucket() {
    if server().checks_signatures() {
        return note_not_run("a real server refuses a request that is dated ten years ahead");
    }
    let site = Site::mounted(&[]);
    fs::write(site.path("file"), noise(1, 3_000_000)).unwrap();
    site.ok(&["snapshot", "create", "mnt", "old"]);
    fs::remove_file(site.path("file")).unwrap();
    site.unmount();
    site.ok_at("+10y", &["snapshot", "delete", "store", "old"]);
    site.ok_at("+10y", &["gc", "store"]);
    site.ok(&["gc", "store"]);
    assert!(site.bucket_usage() > 3_000_000);
    site.mount(&["--grace", "1"]);
    eventually("the grace is over", || site.bucket_usage() < 1_000_000);
}

#[test]
fn gc_deletes_from_the_bucket_only_after_the_grace_period() {
    let site = Site::mounted(&["--cache-size", "16M"]);
    (0..20).for_each(|n| fs::write(site.path(n.to_string()), noise(n, 1_000_000)).unwrap());
    site.remount(&["--cache-size", "16M"]);
    (0..20)
        .filter(|n| n % 4 > 0)
        .for_each(|n| fs::remove_file(site.path(n.to_string())).unwrap());
    site.ok(&["gc", "mnt"]);
    assert!(site.stat("stored_bytes") < 5_500_000 && site.figure("retired_bytes") > 15_000_000);
    assert!(site.bucket_usage() > 20_000_000);

    // The time that has passed is remembered in the bucket, not in the directory.
    site.remount(&["--grace", "2"]);
    site.unmount();
    eventually("the grace is over", || {
        site.ok(&["gc", "store"]);
        site.bucket_usage() < 5_500_000
    });
    site.mount(&[]);
    (0..20)
        .step_by(4)
        .for_each(|n| assert_holds(&site.path(n.to_string()), &noise(n, 1_000_000)));
    site.assert_clean();
}

#[test]
fn many_small_states_leave_few_objects() {
    let site = Site::mounted(&["--fsync", "bucket", "--grace", "0"]);
    (0..80).for_each(|n| write_and_sync(&site.path(n.to_string()), &noise(n, 5000)).unwrap());
    site.ok(&["gc", "mnt"]);
    assert!(site.objects("").len() < 40, "{:?}", site.objects(""));
    site.remount(&[]);
    (0..80).for_each(|n| assert_holds(&site.path(n.to_string()), &noise(n, 5000)));
}

#[test]
fn a_rotten_cache_and_a_ruined_database_are_fetched_again() {
    let (site, data) = (Site::mounted(&[]), noise(1, 3_000_000));
    fs::write(site.path("file"), &data).unwrap();
    site.unmount();
    for file in fs::read_dir(site.store.join("cache")).unwrap() {
        flip_byte(&file.unwrap().path(), 100);
    }
    fs::write(site.store.join("meta.redb"), noise(2, 100_000)).unwrap();
    site.mount(&[]);
    assert_holds(&site.path("file"), &data);
    site.assert_clean();
}

#[test]
fn damage_in_the_bucket_is_found_and_writing_the_content_again_heals_it() {
    let site = Site::mounted(&["--cache-size", "16M"]);
    let data = noise(1, 7_000_000);
    fs::write(site.path("file"), &data).unwrap();
    site.unmount();
    let mut packs = site
        .objects("packs")
        .into_iter()
        .filter(|(_, size)| *size > 500_000);
    let [(rotten, _), (lost, _)] = [(); 2].map(|()| packs.next().unwrap());
    let mut bytes = server().get(&rotten);
    bytes[300_000] ^= 1;
    server().put(&rotten, bytes);

    // The cache has a good copy, which must not hide the bucket's bad one.
    let (code, report) = site.json(&["fsck", "--data", "store"]);
    assert_eq!(
        (code, &report["damaged_files"][0]),
        (4, &"file".into()),
        "{report}"
    );
    server().delete(&lost);
    assert_eq!(site.json(&["fsck", "store"]).0, 4);
    site.mount(&[]);
    assert_eq!(
        fs::read(site.path("file")).unwrap_err().raw_os_error(),
        Some(libc::EIO)
    );
    assert_eq!(site.json(&["fsck", "--data", "mnt"]).0, 4);
    fs::write(site.path("again"), &data).unwrap();
    site.remount(&[]);
    assert_holds(&site.path("file"), &data);
    site.assert_clean();
}

/// Another machine must then find `data` in `file`.
fn lose_the_database_and_repair(site: &Site, mut mount: Child, data: &[u8]) {
    mount.kill().and_then(|()| mount.wait()).unwrap();
    fs::remove_file(site.store.join("meta.redb")).unwrap();
    assert_eq!(site.json(&["fsck", "--repair", "--data", "store"]).0, 1);
    let other = site.elsewhere();
    other.mount(&[]);
    assert_holds(&other.path("file"), data);
    other.assert_clean();
}

#[test]
fn a_repair_rebuilds_unpublished_rows_from_the_packs_and_publishes_them() {
    let (site, data) = (Site::mounted(&["--cache-size", "16M"]), prose(1, 9_000_000));
    fs::write(site.path("file"), &data).unwrap();
    site.unmount();
    lose_the_database_and_repair(&site, site.mount_in_foreground(&[]), &data);
}

#[test]
fn a_repair_keeps_all_that_was_published() {
    let (site, data) = (Site::new(), prose(1, 300_000));
    let mount = site.mount_in_foreground(&["--fsync", "bucket"]);
    write_and_sync(&site.path("first"), b"1").unwrap();
    write_and_sync(&site.path("file"), &data).unwrap();
    lose_the_database_and_repair(&site, mount, &data);
}

#[test]
fn a_lost_pack_can_be_put_back_after_later_states() {
    let (site, data) = (Site::mounted(&["--grace", "0"]), noise(1, 1_000_000));
    fs::write(site.path("file"), &data).unwrap();
    site.unmount();
    let pack = site.largest("packs");
    let bytes = server().get(&pack);
    server().delete(&pack);
    site.mount(&[]);
    fs::write(site.path("later"), b"").unwrap();
    site.unmount();
    server().put(&pack, bytes);
    site.ok(&["gc", "store"]);
    site.mount(&[]);
    assert_holds(&site.path("file"), &data);
    site.assert_clean();
}

#[test]
fn pages_that_were_cut_short_are_called_damaged() {
    let site = Site::mounted(&["--grace", "0"]);
    site.unmount();
    for name in site.objects("rows").into_keys() {
        let bytes = server().get(&name);
        server().put(&name, bytes[..bytes.len() - 1].to_vec());
    }
    assert!(
        site.elsewhere()
            .mount_refused(&[])
            .contains("is damaged in its bucket")
    );
}

#[test]
fn snapshots_are_made_kept_and_restored_in_a_bucket() {
    let (site, data) = (Site::mounted(&["--grace", "0"]), prose(1, 3_000_000));
    fs::write(site.path("file"), &data).unwrap();
    site.unmount();
    site.ok(&["snapshot", "create", "store", "before"]);
    let other = site.elsewhere();
    other.mount(&["--grace", "0"]);
    fs::remove_file(other.path("file")).unwrap();
    other.ok(&["gc", "mnt"]);
    other.remount(&[]);
    assert_holds(&other.path(".snapshots/before/file"), &data);
    other.ok(&["snapshot", "restore", "mnt", "before"]);
    other.remount(&[]);
    assert_holds(&other.path("file"), &data);
    other.assert_clean();
}

#[test]
fn with_fsync_bucket_a_snapshot_is_in_the_bucket_when_it_has_been_made() {
    let site = Site::new();
    let mut mount = site.mount_in_foreground(&["--fsync", "bucket"]);
    fs::write(site.path("file"), b"kept").unwrap();
    site.ok(&["snapshot", "create", "mnt", "first"]);
    site.proxy.refuse("PUT", "/rows/");
    assert!(
        site.refused(&["snapshot", "create", "mnt", "second"], 1)
            .contains("AccessDenied")
    );
    mount.kill().and_then(|()| mount.wait()).unwrap();

    let reader = site.elsewhere();
    reader.mount(&["--read-only"]);
    assert_holds(&reader.path(".snapshots/first/file"), b"kept");
    assert!(!reader.path(".snapshots/second").exists());
}

#[test]
fn a_push_goes_into_a_bucket_through_a_small_cache_and_out_again() {
    let (source, data) = (crate::support::Site::mounted(&[]), noise(1, 40_000_000));
    fs::write(source.path("file"), &data).unwrap();
    source.ok(&["snapshot", "create", "mnt", "first"]);
    let site = Site::new();
    site.ok(&[
        "init",
        "store",
        "--remote",
        &site.remote,
        "--cache-size",
        "16M",
    ]);
    site.ok(&["pull", source.mountpoint.to_str().unwrap(), "store"]);
    assert!(site.disk_usage() < 20_000_000, "{}", site.disk_usage());

    let (reader, last) = (site.elsewhere(), crate::support::Site::new());
    reader.mount(&["--read-only"]);
    reader.ok(&["push", "mnt", last.store.to_str().unwrap()]);
    last.mount(&[]);
    assert_holds(&last.path(".snapshots/first/file"), &data);
}

#[test]
fn packs_are_found_behind_a_thousand_other_objects_which_are_left_alone() {
    let (site, data) = (Site::mounted(&["--grace", "0"]), noise(1, 100_000));
    fs::write(site.path("file"), &data).unwrap();
    (0..1010).for_each(|n| server().put(&format!("{}/packs/0-{n}", site.prefix.0), Vec::new()));
    site.remount(&["--grace", "0"]);
    site.ok(&["gc", "mnt"]);
    assert_holds(&site.path("file"), &data);
    assert!(site.objects("packs").len() > 1010);

    site.unmount();
    site.ok(&["fsck", "--repair", "store"]);
    assert!(site.objects("packs").len() > 1010);
    site.proxy.set(|it| {
        if it.is("GET", "list-type") {
            Fault::Replace("/0-0<", "/9-0<")
        } else {
            Fault::None
        }
    });
    assert!(
        site.refused(&["fsck", "--repair", "store"], 8)
            .contains("out of order")
    );
}
