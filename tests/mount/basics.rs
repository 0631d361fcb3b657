//! Files go in, take less space, and come out the same.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::process::Command;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::support::*;

#[test]
fn a_copied_tree_reads_back_after_a_remount_and_stats_agrees_with_du() {
    let site = Site::mounted(&[]);
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/src");
    succeed(
        Command::new("cp")
            .args(["-a", source, PROGRAM])
            .arg(&site.mountpoint),
    );
    site.remount(&[]);
    succeed(
        Command::new("diff")
            .args(["-r", source])
            .arg(site.path("src")),
    );
    assert_holds(&site.path("dedupfs"), &fs::read(PROGRAM).unwrap());
    let modified = |path: &std::path::Path| path.metadata().unwrap().modified().unwrap();
    assert_eq!(modified(&site.path("dedupfs")), modified(PROGRAM.as_ref()));

    let widest = dedupfs::chunk::Cpu::available()
        .next()
        .unwrap()
        .device()
        .to_string();
    let stats = site.stats();
    assert!(
        [widest.as_str(), "gpu"].contains(&stats["device"].as_str().unwrap()),
        "{stats}"
    );
    site.unmount();
    let stats = site.stats();
    // A pack that the disk has scattered takes a block more, for the disk's own map of it.
    let map_of = |pack: &PathBuf| {
        let found = pack.metadata().unwrap();
        found.blocks() * 512 - found.len().next_multiple_of(4096)
    };
    let maps: u64 = site.packs().iter().map(map_of).sum();
    assert!(maps <= 4096 * site.packs().len() as u64, "{maps}");
    assert_eq!(stats["stored_bytes"], site.disk_usage() - maps);
    assert!(
        stats["ratio"].as_f64().unwrap() > 1.5 && stats.get("device").is_none(),
        "{stats}"
    );
    site.assert_clean();
}

#[test]
fn shifted_noise_in_odd_writes_adds_under_two_percent() {
    let site = Site::mounted(&[]);
    let data = noise(1, 200_000_000);
    fs::write(site.path("first"), &data).unwrap();
    let before = site.stat("stored_bytes");
    let shifted = [b"abc", &data[..]].concat();
    fs::write(site.outside("shifted"), &shifted).unwrap();
    succeed(
        Command::new("dd")
            .args(["if=../shifted", "of=second", "bs=10007"])
            .current_dir(&site.mountpoint),
    );
    site.unmount();
    assert!(
        site.disk_usage() < before + before / 50,
        "{before} grew to {}",
        site.disk_usage()
    );
    assert!(
        site.disk_usage() - site.stat("parity_bytes") < 202_000_000
            && site.stat("parity_bytes") < 2_600_000,
        "noise costs over 1% extra, or its parity over 1.3%: {}",
        site.disk_usage()
    );
    site.mount(&[]);
    assert_holds(&site.path("second"), &shifted);
}

#[test]
fn every_chunker_hash_and_compression_stores_a_copy_for_nothing() {
    let data = prose(2, 3_000_000);
    for flags in [
        "--chunker seqcdc --hash sha1",
        "--chunker seqcdc-decreasing --compression none",
        "--chunker mincdc --chunk-size 1M --memory 128M",
        "--chunker rabin --chunk-size 8K --no-delta",
        "--chunker modk --compression zstd:9 --device scalar",
        "--chunker fixed --chunk-size 1K --index backref",
        "--chunker adaptive --chunk-size 4K",
    ] {
        let flags: Vec<&str> = flags.split(' ').collect();
        let site = Site::mounted(&flags);
        fs::write(site.path("a"), &data).unwrap();
        site.remount(&flags);
        fs::write(site.path("b"), &data).unwrap();
        site.remount(&[]);
        assert_holds(&site.path("b"), &data);
        let stats = site.stats();
        assert_eq!(
            (&stats["chunker"], &stats["unique_bytes"]),
            (&flags[1].into(), &data.len().into()),
            "{flags:?}"
        );
        site.assert_clean();
    }
}

#[test]
fn the_adaptive_chunker_stores_only_the_part_of_a_block_that_changed() {
    let site = Site::mounted(&["--chunker", "adaptive", "--chunk-size", "4K", "--no-delta"]);
    let (old, new) = (noise(3, 4 << 20), edited(&noise(3, 4 << 20), 4, 128 << 10));
    fs::write(site.path("old"), &old).unwrap();
    site.remount(&[]);
    fs::write(site.path("new"), &new).unwrap();
    assert_eq!(site.stat("unique_bytes"), (4 << 20) + 32 * 4096);
    site.remount(&[]);
    assert_holds(&site.path("new"), &new);
}

#[test]
fn either_index_finds_what_the_other_stored_and_forgets_what_was_deleted() {
    for [first, second] in [["hashmap", "backref"], ["backref", "hashmap"]] {
        let site = Site::mounted(&["--index", first, "--chunk-size", "4K"]);
        (0..4).for_each(|n| fs::write(site.path(format!("a{n}")), noise(n, 500_000)).unwrap());
        site.remount(&["--index", second]);
        fs::remove_file(site.path("a0")).unwrap();
        site.ok(&["gc", "mnt"]);
        (0..6).for_each(|n| fs::write(site.path(format!("b{n}")), noise(n, 500_000)).unwrap());
        let stats = site.stats();
        assert_eq!(
            (&stats["index"], &stats["unique_bytes"]),
            (&second.into(), &3_000_000.into())
        );
        site.assert_clean();
    }
}

#[test]
fn the_mount_cuts_as_chunks_does_whatever_the_writes_and_syncs() {
    use std::io::Write;
    let site = Site::mounted(&["--chunk-size", "8K"]);
    let (data, mut rng) = (noise(5, 6_000_000), fastrand::Rng::with_seed(5));
    let (mut file, mut rest) = (fs::File::create(site.path("file")).unwrap(), &data[..]);
    while let Some(part) = rest
        .split_off(..rng.usize(1..90_000).min(rest.len()))
        .filter(|part| !part.is_empty())
    {
        file.write_all(part).unwrap();
        if rng.u8(..4) == 0 {
            file.sync_all().unwrap();
        }
    }
    drop(file);
    site.remount(&[]);
    let listed = site.ok(&["chunks", "mnt/file", "--chunk-size", "8K", "--threads", "7"]);
    let lengths = listed
        .lines()
        .map(|line| line.split(' ').nth(1).unwrap().parse::<usize>().unwrap());
    assert_eq!(lengths.sum::<usize>(), data.len());
    fs::write(site.path("again"), &data).unwrap();
    let stats = site.stats();
    assert_eq!(stats["unique_bytes"], data.len());
    assert_eq!(
        site.json(&["du", "mnt/again"]).1["paths"][0]["exclusive_bytes"],
        0
    );
}

#[test]
fn signals_and_plain_umount_lose_nothing() {
    use std::io::Write;
    let site = Site::new();
    for (n, signal) in [Some(Signal::SIGINT), Some(Signal::SIGTERM), None]
        .into_iter()
        .enumerate()
    {
        let mut mount = site.mount_in_foreground(&[]);
        let mut file = fs::File::create(site.path(n.to_string())).unwrap();
        file.write_all(&noise(n as u64, 300_000)).unwrap();
        match signal {
            Some(signal) => kill(Pid::from_raw(mount.id() as i32), signal).unwrap(),
            None => {
                drop(file);
                dedupfs::fuse::unmount(&site.mountpoint, true).unwrap();
            }
        }
        assert!(mount.wait().unwrap().success() && !site.is_mounted());
    }
    site.mount(&[]);
    (0..3).for_each(|n| assert_holds(&site.path(n.to_string()), &noise(n, 300_000)));
}

#[test]
fn a_read_only_mount_and_fsck_change_nothing() {
    let site = Site::mounted(&[]);
    fs::write(site.path("file"), b"kept").unwrap();
    site.unmount();
    let contents = || {
        let files = walkdir::WalkDir::new(&site.store)
            .sort_by_file_name()
            .into_iter()
            .map(Result::unwrap);
        files
            .map(|file| (fs::read(file.path()).ok(), file.into_path()))
            .collect::<Vec<_>>()
    };
    let before = contents();
    site.mount(&["--read-only", "--index", "backref"]);
    assert_holds(&site.path("file"), b"kept");
    assert_eq!(
        fs::write(site.path("file"), b"x")
            .unwrap_err()
            .raw_os_error(),
        Some(libc::EROFS)
    );
    assert_eq!(site.stats()["index"], "backref");
    assert!(site.refused(&["gc", "mnt"], 1).contains("read-only"));
    site.unmount();
    site.assert_clean();
    assert!(contents() == before);
}
