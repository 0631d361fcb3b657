//! `splits` on plain files and in mounts.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use dedupfs::split::{self, Delimiter};
use serde::Deserialize;

use crate::support::*;

#[derive(Debug, Deserialize)]
struct Report {
    splits: Vec<Split>,
    mapped: bool,
    read_bytes: usize,
}

#[derive(Debug, PartialEq, Deserialize)]
struct Split {
    offset: usize,
    length: usize,
    fingerprint: String,
}

impl Split {
    fn of<'a>(&self, bytes: &'a [u8]) -> &'a [u8] {
        &bytes[self.offset..][..self.length]
    }
}

impl Report {
    /// The splits tile `bytes`, and end where a reader that starts at the front ends a record.
    #[track_caller]
    fn assert_tiles(&self, bytes: &[u8], delimiter: &[u8]) {
        let ends = memchr::memmem::find_iter(bytes, delimiter).map(|at| at + delimiter.len());
        let (ends, mut end) = (ends.chain([bytes.len()]).collect::<HashSet<_>>(), 0);
        for split in &self.splits {
            assert!(
                split.offset == end && split.length > 0,
                "{split:?} after {end}"
            );
            end += split.length;
            assert!(ends.contains(&end), "{split:?} ends within a record");
        }
        assert_eq!(end, bytes.len());
    }

    /// The share of its splits that `earlier` has too.
    fn kept_from(&self, earlier: &Report) -> f64 {
        let known: HashSet<_> = earlier
            .splits
            .iter()
            .map(|split| &split.fingerprint)
            .collect();
        let kept = self
            .splits
            .iter()
            .filter(|split| known.contains(&split.fingerprint))
            .count();
        kept as f64 / self.splits.len() as f64
    }
}

#[track_caller]
fn splits(site: &Site, path: &Path, flags: &[&str]) -> Report {
    let mut command = site.command(&["splits", "--json"]);
    serde_json::from_str(&succeed(command.args(flags).arg(path))).unwrap()
}

#[track_caller]
fn write_and_split(site: &Site, path: &Path, bytes: &[u8], flags: &[&str]) -> Report {
    fs::write(path, bytes).unwrap();
    splits(site, path, flags)
}

const SMALL: &[&str] = &["--size", "256K"];

#[test]
fn nine_splits_in_ten_survive_three_edits_in_and_outside_a_mount() {
    let (site, flags) = (Site::mounted(&[]), ["--size", "512K"]);
    let old = prose(1, 50_000_000);
    let parts = [
        b"a new first line\n",
        &old[..17_000_000],
        &old[17_003_000..34_000_000],
    ];
    let new = [&parts.concat()[..], &prose(2, 5000), &old[34_000_000..]].concat();
    let [before, after] = [&old, &new].map(|bytes| {
        let inside = write_and_split(&site, &site.path("text"), bytes, &flags);
        let outside = write_and_split(&site, &site.outside("text"), bytes, &flags);
        assert!(inside.mapped && !outside.mapped);
        assert_eq!(inside.splits, outside.splits);
        assert!(
            inside.read_bytes < bytes.len() / 100,
            "{}",
            inside.read_bytes
        );
        inside.assert_tiles(bytes, b"\n");
        inside
    });
    assert!(
        (80..115).contains(&after.splits.len()),
        "{}",
        after.splits.len()
    );
    assert!(
        (0.9..1.0).contains(&after.kept_from(&before)),
        "{}",
        after.kept_from(&before)
    );
}

#[test]
fn the_mount_reads_under_a_twentieth_of_what_it_stores_of_the_file() {
    let site = Site::mounted(&["--compression", "none", "--no-delta"]);
    let bytes = noise(1, 100_000_000);
    fs::write(site.path("large"), &bytes).unwrap();
    site.unmount();
    let mut mount = site.mount_in_foreground(&["--read-only"]);
    let read_so_far = || -> usize {
        let counts = fs::read_to_string(format!("/proc/{}/io", mount.id())).unwrap();
        counts.split_whitespace().nth(1).unwrap().parse().unwrap()
    };
    eventually("the mount takes commands", || {
        site.stats()["mountpoint"].is_string()
    });
    let before = read_so_far();
    let report = splits(&site, &site.path("large"), &[]);
    let read = read_so_far() - before;
    assert!(
        report.splits.len() > 5 && read < bytes.len() / 20,
        "{read} for {report:?}"
    );
    site.unmount();
    mount.wait().unwrap();
}

#[test]
fn splits_end_on_records_of_every_kind() {
    let site = Site::mounted(&[]);
    let text = String::from_utf8(prose(3, 3_000_000)).unwrap();
    let long_record = [&text, &text.replace('\n', " "), &text]
        .map(String::as_str)
        .concat();
    let cases = [
        (text.replace('\n', "\r\n"), r"\n", "\n"),
        (text.replace("e\n", "\r\n"), r"\r\n", "\r\n"),
        (text.trim_end().to_owned() + "no newline", "\n", "\n"),
        (long_record, r"\x0a", "\n"),
        (text.replace('\n', "\0"), r"\0", "\0"),
        (text.replace('\n', "--é--"), "--é--", "--é--"),
        (text.replace(|c| c < 'w', "|"), "||", "||"),
        ("the same line\n".repeat(300_000), r"\n", "\n"),
    ];
    for (text, typed, delimiter) in cases {
        for size in ["4K", "256K"] {
            let flags = ["--size", size, "--delimiter", typed];
            let report = write_and_split(&site, &site.path("text"), text.as_bytes(), &flags);
            report.assert_tiles(text.as_bytes(), delimiter.as_bytes());
            assert!(report.splits.len() > 3, "{flags:?}");
        }
    }
    for (text, count) in [("", 0), ("\n", 1), ("x", 1)] {
        for path in [site.path("tiny"), site.outside("tiny")] {
            assert_eq!(
                write_and_split(&site, &path, text.as_bytes(), &[])
                    .splits
                    .len(),
                count
            );
        }
    }
}

#[test]
fn holes_and_syncs_in_mid_file_give_the_splits_of_a_plain_file() {
    let site = Site::mounted(&[]);
    let bytes = [
        prose(1, 5_000_123),
        vec![0; 9_000_000],
        prose(2, 3_000_000),
        vec![0; 99_999],
    ];
    let (bytes, mut file) = (bytes.concat(), File::create(site.path("sparse")).unwrap());
    for part in bytes.chunks(1_234_567) {
        file.write_all(part).unwrap();
        file.sync_all().unwrap();
    }
    let inside = splits(&site, &site.path("sparse"), SMALL);
    inside.assert_tiles(&bytes, b"\n");
    assert_eq!(
        inside.splits,
        write_and_split(&site, &site.outside("plain"), &bytes, SMALL).splits
    );

    file.set_len(1 << 34).unwrap();
    let vast = splits(&site, &site.path("sparse"), SMALL);
    assert!(
        vast.mapped && vast.read_bytes < 1 << 20,
        "{}",
        vast.read_bytes
    );
    assert_ne!(
        vast.splits.last().unwrap().fingerprint,
        inside.splits.last().unwrap().fingerprint
    );
}

#[test]
fn equal_fingerprints_mean_equal_bytes_across_edits_in_place_and_stores() {
    let (mut seen, mut matches) = (HashMap::new(), 0);
    let stores: [(&[&str], bool); 4] = [
        (&[], true),
        (&["--chunk-size", "1K", "--chunker", "seqcdc"], true),
        (&["--hash", "sha1"], false),
        (&["--chunker", "fixed"], false),
    ];
    for (seed, (settings, is_mapped)) in stores.into_iter().enumerate() {
        let (site, mut rng) = (
            Site::mounted(settings),
            fastrand::Rng::with_seed(seed as u64),
        );
        let mut bytes = prose(1, if seed == 1 { 20_000_000 } else { 5_000_000 });
        fs::write(site.path("text"), &bytes).unwrap();
        let file = File::options().write(true).open(site.path("text")).unwrap();
        for round in 0..8 {
            let report = splits(&site, &site.path("text"), SMALL);
            assert_eq!(report.mapped, is_mapped, "{settings:?}");
            report.assert_tiles(&bytes, b"\n");
            for split in &report.splits {
                let hash = blake3::hash(split.of(&bytes));
                let earlier = seen.insert(split.fingerprint.clone(), hash);
                assert!(
                    earlier.is_none_or(|it| it == hash),
                    "{settings:?} {split:?}"
                );
                matches += usize::from(earlier.is_some());
            }
            // It stays in the file's buffer until `splits` asks.
            let patch = if round % 2 == 0 {
                vec![b'#']
            } else {
                vec![0; rng.usize(1..200_000)]
            };
            let at = rng.usize(..bytes.len() - patch.len());
            file.write_all_at(&patch, at as u64).unwrap();
            bytes[at..][..patch.len()].copy_from_slice(&patch);
        }
    }
    assert!(matches > 500, "{matches}");
}

#[test]
fn a_file_in_a_snapshot_keeps_its_splits() {
    let site = Site::mounted(&[]);
    let then = write_and_split(&site, &site.path("text"), &prose(1, 9_000_000), SMALL);
    site.ok(&["snapshot", "create", "mnt", "then"]);
    let now = write_and_split(&site, &site.path("text"), &prose(2, 9_000_000), SMALL);
    let in_snapshot = splits(&site, &site.path(".snapshots/then/text"), SMALL);
    assert!(in_snapshot.mapped && in_snapshot.kept_from(&now) == 0.0);
    assert_eq!(in_snapshot.splits, then.splits);
}

#[test]
fn what_was_written_through_mmap_counts() {
    let (site, len) = (Site::mounted(&[]), 2_000_000);
    let before = write_and_split(&site, &site.path("text"), &prose(1, len), SMALL);
    let file = File::options()
        .read(true)
        .write(true)
        .open(site.path("text"))
        .unwrap();
    let (access, fd) = (libc::PROT_READ | libc::PROT_WRITE, file.as_raw_fd());
    // SAFETY: the mapping is checked, written within its length, and used for nothing else.
    let after = unsafe {
        let map = libc::mmap(std::ptr::null_mut(), len, access, libc::MAP_SHARED, fd, 0);
        assert_ne!(map, libc::MAP_FAILED);
        drop(file);
        map.cast::<u8>().add(len / 2).write(b'#');
        let after = splits(&site, &site.path("text"), SMALL);
        libc::munmap(map, len);
        after
    };
    let changed = after
        .splits
        .iter()
        .find(|split| split.offset + split.length > len / 2)
        .unwrap();
    assert!(after.mapped);
    assert!(
        before
            .splits
            .iter()
            .all(|split| split.fingerprint != changed.fingerprint)
    );
}

#[test]
fn a_file_that_changes_meanwhile_is_an_error() {
    let (site, newline) = (Site::mounted(&[]), Delimiter::parse(b"\n").unwrap());
    let changes: [fn(&File); 2] = [
        |file| file.write_all_at(b"#", 5).unwrap(),
        |file| file.set_len(10).unwrap(),
    ];
    for path in [site.path("text"), site.outside("text")] {
        for change in changes {
            fs::write(&path, prose(1, 100_000)).unwrap();
            let writer = File::options().write(true).open(&path).unwrap();
            let result = split::split(&File::open(&path).unwrap(), 4096, &newline, |_| {
                change(&writer);
                None
            });
            assert!(matches!(result, Err(split::Error::Changed)), "{result:?}");
        }
    }
}

#[test]
fn a_user_who_may_not_command_the_mount_gets_the_same_splits_by_reading() {
    if !has_root_for("splits as another user") {
        return;
    }
    let site = Site::mounted(&["-o", "allow_other"]);
    let owners = write_and_split(&site, &site.path("text"), &prose(1, 3_000_000), SMALL);
    succeed(Command::new("cp").arg(PROGRAM).arg(site.outside("dedupfs")));
    let mut command = Command::new(site.outside("dedupfs"));
    command
        .uid(65534)
        .gid(65534)
        .args(["splits", "--json"])
        .args(SMALL)
        .arg(site.path("text"));
    let others: Report = serde_json::from_str(&succeed(&mut command)).unwrap();
    assert!(owners.mapped && !others.mapped);
    assert_eq!(owners.splits, others.splits);
}

#[test]
fn utf_16_is_refused_unless_the_delimiter_is_in_it_too() {
    let site = Site::new();
    // The bytes of the last two letters have a newline's between them, in either byte order.
    let text = String::from_utf8(prose(1, 100_000))
        .unwrap()
        .replace("e ", "\u{a05}\u{100}\u{a05}");
    type Order = fn(u16) -> [u8; 2];
    let orders: [(Order, _, _); 2] = [
        (u16::to_le_bytes, "UTF-16LE", r"\n\0"),
        (u16::to_be_bytes, "UTF-16BE", r"\0\n"),
    ];
    for (order, name, newline) in orders {
        for mark in ["\u{feff}", ""] {
            let bytes: Vec<u8> = (mark.to_owned() + &text)
                .encode_utf16()
                .flat_map(order)
                .collect();
            let flags = ["--size", "1K", "--delimiter", newline];
            let report = write_and_split(&site, &site.outside("wide"), &bytes, &flags);
            assert!(report.splits.len() > 50);
            assert!(report.splits.iter().all(|split| split.offset % 2 == 0));
            report.assert_tiles(&bytes, &order(10));
            for delimiter in [r"\n", r"\r\n"] {
                let message = site.refused(&["splits", "wide", "--delimiter", delimiter], 1);
                assert!(
                    message.contains(name) && message.contains(newline),
                    "{message}"
                );
            }
        }
    }
}

#[test]
fn what_cannot_be_split_is_refused_with_the_reason() {
    let (site, text) = (Site::new(), prose(1, 100_000));
    fs::write(site.outside("text"), &text).unwrap();
    fs::write(
        site.outside("text.zst"),
        zstd::encode_all(&text[..], 1).unwrap(),
    )
    .unwrap();
    succeed(Command::new("gzip").arg("-k").arg(site.outside("text")));
    succeed(Command::new("mkfifo").arg(site.outside("pipe")));
    for (name, reason) in [
        ("text.zst", "compressed with zstd"),
        ("text.gz", "compressed with gzip"),
        ("pipe", "not a regular file"),
        ("mnt", "not a regular file"),
        ("missing", "no such file"),
    ] {
        let message = site.refused(&["splits", name], 1);
        assert!(
            message.contains(name) && message.contains(reason),
            "{message}"
        );
    }
    for flag in [
        "--size=0",
        "--size=1023",
        "--delimiter=",
        r"--delimiter=\q",
        r"--delimiter=\x+1",
    ] {
        assert_eq!(
            site.run(&["splits", "text", flag]).status.code(),
            Some(2),
            "{flag}"
        );
    }
    let unsplit = site.run(&["splits", "text", "--size=4K", "--delimiter=;"]);
    assert!(unsplit.stdout.starts_with(b"0 100000 "));
    assert!(String::from_utf8_lossy(&unsplit.stderr).contains("check --delimiter"));
}
