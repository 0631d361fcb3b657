//! What was deleted or overwritten before a snapshot does not travel with it.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use crate::snapshots::sample::*;
use crate::support::secrets::files_holding;
use crate::support::*;

const SECRET: &[u8] = b"a secret that was taken away";
const SEGMENT: usize = dedupfs::fs::extents::SEGMENT as usize;

/// Its replicas show each byte as it is.
fn uncompressed(flags: &[&str]) -> Site {
    Site::mounted(&[&["--compression", "none"], flags].concat())
}

/// Writes noise with the secret at an offset, and has it stored.
fn plant(site: &Site, name: &str, seed: u64, offset: usize) {
    let mut bytes = noise(seed, offset + 300_000);
    bytes[offset..][..SECRET.len()].copy_from_slice(SECRET);
    fs::write(site.path(name), bytes).unwrap();
    site.sh("sync .");
}

/// Pushes one snapshot, and returns the bytes that it took.
fn push(site: &Site, name: &str) -> u64 {
    let (code, report) = site.json(&["push", "mnt", "replica", "--snapshot", name]);
    assert_eq!(code, 0);
    report["sent_bytes"].as_u64().unwrap()
}

#[track_caller]
fn assert_arrives_without_the_secret(site: &Site, name: &str) {
    push(site, name);
    let found = files_holding(&site.outside("replica"), SECRET);
    assert!(found.is_empty(), "{found:?}");
    assert_eq!(site.json(&["fsck", "--data", "replica"]).0, 0);
    site.assert_clean();
}

#[test]
fn no_dead_part_of_a_chunk_travels_however_it_came_to_be() {
    for chunker in ["mincdc", "adaptive"] {
        let site = uncompressed(&["--chunker", chunker]);
        for (seed, name) in (1..).zip(["patched", "cut", "punched", "excerpt", "prefix"]) {
            plant(&site, name, seed, 100_000);
        }
        // Cutting this one leaves the row of its first segment as it is.
        plant(&site, "long", 9, SEGMENT + 10);
        snapshot(&site, "private");
        site.sh(&format!(
            r#"
            head -c 100 /dev/urandom | dd of=patched bs=1 seek=99990 conv=notrunc status=none
            truncate -s 100000 cut; truncate -s {SEGMENT} long
            fallocate -p -o 99990 -l 100 punched
            python3 -c 'import os; os.copy_file_range(os.open("excerpt", 0), os.open("e", 65), 100000)'
            head -c 99000 prefix | cat >p; rm excerpt prefix
            "#
        ));
        let tree = describe(&site, ".");
        snapshot(&site, "public");
        assert_eq!(describe(&site, ".snapshots/public"), tree);
        assert_eq!(describe(&site, "."), tree);
        assert_arrives_without_the_secret(&site, "public");

        push(&site, "private");
        assert!(!files_holding(&site.outside("replica"), SECRET).is_empty());
    }
}

#[test]
fn neither_a_deleted_base_nor_a_neighbour_in_a_group_travels() {
    let site = Site::mounted(&[]);
    plant(&site, "draft", 1, 100_000);
    fs::write(site.path("redacted"), noise(1, 400_000)).unwrap();
    // Text compresses, so the optimizer puts these in one group.
    fs::write(site.path("note"), [SECRET, &prose(2, 2000)].concat()).unwrap();
    fs::write(site.path("other"), prose(3, 2000)).unwrap();
    snapshot(&site, "private");
    site.ok(&["optimize", "mnt"]);
    site.sh("rm draft note");
    snapshot(&site, "public");
    site.ok(&["init", "replica", "--compression", "none"]);
    assert_arrives_without_the_secret(&site, "public");
}

#[test]
fn a_file_that_is_deleted_and_still_open_does_not_travel() {
    let site = uncompressed(&[]);
    plant(&site, "large", 1, 100_000);
    site.sh("truncate -s 9M large; cp large clone; echo kept >kept");
    let open = ["large", "clone"].map(|name| File::open(site.path(name)).unwrap());
    site.sh("rm large clone");
    for name in ["first", "second"] {
        snapshot(&site, name);
        assert_arrives_without_the_secret(&site, name);
        assert_holds(&site.path(format!(".snapshots/{name}/kept")), b"kept\n");
    }
    let mut bytes = [0; SECRET.len()];
    open[1].read_exact_at(&mut bytes, 100_000).unwrap();
    assert_eq!(bytes, SECRET);
}

#[test]
fn a_writer_that_never_pauses_leaves_no_overwritten_bytes_in_a_snapshot() {
    let site = uncompressed(&[]);
    let record = |number: usize| [SECRET, &number.to_le_bytes()].concat();
    let offset = |number: usize| number * 1000;
    let mut bytes = noise(1, offset(2000));
    for number in 0..2000 {
        bytes[offset(number)..][..record(number).len()].copy_from_slice(&record(number));
    }
    fs::write(site.path("file"), bytes).unwrap();
    let file = File::options().write(true).open(site.path("file")).unwrap();
    let is_taken = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for number in (0..2000).take_while(|_| !is_taken.load(SeqCst)) {
                file.write_all_at(b"gone", offset(number) as u64).unwrap();
                file.sync_data().unwrap();
            }
        });
        snapshot(&site, "s");
        is_taken.store(true, SeqCst);
    });
    push(&site, "s");
    let count = |path| memchr::memmem::find_iter(&fs::read(path).unwrap(), SECRET).count();
    let packs = files_holding(&site.outside("replica/packs"), SECRET).into_iter();
    let packs = packs.filter(|path| path.extension().is_some_and(|it| it == "pack"));
    let sent: usize = packs.map(count).sum();
    assert!(sent <= count(site.path(".snapshots/s/file")));
}

#[test]
fn versions_stay_deltas_though_their_base_may_not_travel() {
    const SIZE: u64 = 2_000_000;
    let site = Site::mounted(&[]);
    let version = |number| edited(&noise(1, SIZE as usize), number, 20_000);
    for number in 1..=5 {
        fs::write(site.path("file"), version(number)).unwrap();
        snapshot(&site, &number.to_string());
    }
    assert!(push(&site, "2") < SIZE * 21 / 20);
    assert!(push(&site, "5") < SIZE / 10);

    site.ok(&["snapshot", "delete", "mnt", "1"]);
    let (_, all) = site.json(&["push", "mnt", "other"]);
    assert!(
        all["sent_bytes"].as_u64().unwrap() < SIZE * 13 / 10,
        "{all}"
    );
    for store in ["replica", "other"] {
        assert_eq!(site.json(&["fsck", "--data", store]).0, 0);
    }
}
