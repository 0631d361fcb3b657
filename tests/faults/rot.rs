//! Bytes that change on the disk.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use dedupfs::meta;

use serde_json::json;

use crate::faults::simulated::*;
use crate::support::*;

/// The numbers of the 4 KiB pages that give `EIO`. All others must be right.
fn unreadable_pages(site: &Site, name: &str, expected: &[u8]) -> Vec<usize> {
    let file = File::open(site.path(name)).unwrap();
    let is_unreadable = |(number, expected): &(usize, &[u8])| {
        let mut found = vec![0; expected.len()];
        match file.read_exact_at(&mut found, *number as u64 * 4096) {
            Ok(()) => assert!(found == *expected, "page {number} of {name} is wrong"),
            Err(error) if error.raw_os_error() == Some(libc::EIO) => return true,
            Err(error) => panic!("{error}"),
        }
        false
    };
    expected
        .chunks(4096)
        .enumerate()
        .filter(is_unreadable)
        .map(|(number, _)| number)
        .collect()
}

#[test]
fn rot_in_a_pack_spoils_one_range_is_named_and_heals() {
    let site = Site::mounted(&["--parity", "0"]);
    let (first, other) = (noise(1, 2_000_000), noise(2, 500_000));
    let later = edited(&first, 3, 10_000);
    let files = [
        ("first", &first),
        ("copy", &first),
        ("later", &later),
        ("other", &other),
    ];
    files
        .iter()
        .for_each(|(name, bytes)| fs::write(site.path(name), bytes).unwrap());
    site.unmount();
    assert!(
        site.disk_usage() < 3_500_000,
        "`later` is not stored as deltas"
    );
    flip_byte(&site.packs()[0], 1_000_000);

    let mut command = site.command(&["mount", "--foreground", "store", "mnt"]);
    let mut mount = command
        .stderr(File::create(site.outside("log")).unwrap())
        .spawn()
        .unwrap();
    eventually("the mount answers", || site.path("first").exists());
    for (name, bytes) in &files[..3] {
        let pages = unreadable_pages(&site, name, bytes);
        assert!(pages.contains(&(1_000_000 / 4096)), "{name}: {pages:?}");
        assert!(
            pages
                .iter()
                .all(|page| (page * 4096).abs_diff(1_000_000) < 300_000),
            "{pages:?}"
        );
    }
    assert_holds(&site.path("other"), &other);
    let log = fs::read_to_string(site.outside("log")).unwrap();
    assert!(log.contains("is damaged (packs/00000001.pack at "), "{log}");
    let (code, report) = site.json(&["fsck", "--data", "mnt"]);
    assert_eq!(
        (code, &report["damaged_files"]),
        (4, &json!(["copy", "first", "later"]))
    );

    fs::write(site.path("again"), &first).unwrap();
    fs::remove_file(site.path("again")).unwrap();
    site.ok(&["gc", "mnt"]);
    site.remount(&[]);
    assert!(mount.wait().unwrap().success());
    files
        .iter()
        .for_each(|(name, bytes)| assert_holds(&site.path(name), bytes));
    site.assert_clean();
}

#[test]
fn a_damaged_chunk_is_no_base_even_while_it_is_cached() {
    let disk = SimulatedDisk::default();
    disk.format(settings()).unwrap();
    let (fs, first) = (disk.mount().unwrap(), noise(1, 10_000));
    read(&fs, put(&fs, "first", &first)).unwrap();
    disk.state().image.flip("packs/00000001.pack", 5000, 0xff);
    put(&fs, "later", &edited(&first, 2, 1000));
    fs.close().unwrap();
    let fs = SimulatedDisk::holding(disk.image()).mount().unwrap();
    assert_eq!(fsck(&fs).unwrap().damaged_files, ["first"]);
}

/// Whatever is damaged, reading gives the right tree or an error, and a repair gives the right tree.
#[test]
fn damaged_metadata_gives_an_error_and_never_wrong_bytes() {
    flip_bits_of_the_database(filled());
}

#[test]
fn so_does_that_of_an_encrypted_store() {
    flip_bits_of_the_database(fill(SimulatedDisk::encrypted_if(true)));
}

#[test]
fn blocks_of_an_encrypted_store_that_trade_places_are_never_read_as_data() {
    let (disk, tree) = fill(SimulatedDisk::encrypted_if(true));
    let sound = disk.image();
    let mut rng = fastrand::Rng::with_seed(1);
    let names: Vec<_> = sound
        .names
        .keys()
        .filter(|name| name.ends_with(".pack") || *name == meta::FILE)
        .collect();
    let mut noticed = 0;
    for _ in 0..200 {
        let disk = SimulatedDisk::holding(sound.clone());
        let [from, to] = [(); 2].map(|()| *rng.choice(&names).unwrap());
        let bytes = sound.bytes_of(from);
        let block = rng.choice(bytes.chunks(4096)).unwrap();
        let offset = rng.usize(..sound.bytes_of(to).len()) / 4096 * 4096;
        disk.state().image.overwrite(to, offset as u64, block);
        match disk.mount().and_then(|fs| tree_of(&fs)) {
            Ok(found) => assert!(found == tree, "a block of {from} at {offset} of {to}"),
            Err(_) => noticed += 1,
        }
    }
    assert!(noticed > 50, "only {noticed} moves mattered");
}

fn flip_bits_of_the_database((disk, tree): (SimulatedDisk, Tree)) {
    let sound = disk.image();
    let mut rng = fastrand::Rng::with_seed(1);
    let size = sound.bytes_of(meta::FILE).len() as u64;
    // The database's header follows the first page of checksums, and is not covered by them.
    let header = (4096..4096 + 320).map(|offset| (offset, 1 << (offset % 8)));
    // One seal covers all of an encrypted one.
    let header = header.step_by(if sound.is_encrypted { 40 } else { 1 });
    let flags = (0..8).map(|bit| (4096 + 9, 1 << bit));
    let pages = (0..size)
        .step_by(1024)
        .map(|start| (start + rng.u64(..1024), 0xff));
    let mut noticed = 0;
    for (offset, bits) in header.chain(flags).chain(pages) {
        let mut image = sound.clone();
        image.flip(meta::FILE, offset, bits);
        if sound.is_encrypted && (4096..4096 + 512).contains(&offset) {
            let fs = SimulatedDisk::holding(image.clone()).mount();
            assert!(tree_of(&fs.expect("the header's copy stands in")).unwrap() == tree);
            image.flip(meta::FILE, offset + 512, bits);
        }
        let disk = SimulatedDisk::holding(image);
        let read_all = || {
            anyhow::Ok(
                disk.mount()
                    .and_then(|fs| Ok((tree_of(&fs)?, fsck(&fs)?)))?,
            )
        };
        match read_all() {
            Ok((found, _)) if found != tree => panic!("wrong bytes from a flip at {offset}"),
            Ok((_, report)) if report.clean => continue,
            _ => noticed += 1,
        }
        let report = disk
            .repair(&options())
            .unwrap_or_else(|error| panic!("{offset}: {error}"));
        assert!(
            report.clean && read_all().unwrap().0 == tree,
            "{offset}: {report:?}"
        );
    }
    assert!(noticed > 50, "only {noticed} flips mattered");
}

#[test]
fn a_database_that_falls_back_in_time_is_refused_and_costs_no_data() {
    let (disk, _) = filled();
    let old = disk.image().bytes_of(meta::FILE);
    let fs = disk.mount().unwrap();
    put(&fs, "newer", &noise(7, 50_000));
    fs.checkpoint().unwrap();
    fs.close().unwrap();
    let tree = tree_of(&fs).unwrap();
    drop(fs);
    disk.shared()
        .create(meta::FILE)
        .unwrap()
        .write_at(&old, 0)
        .unwrap();

    let refusal = disk.mount().err().unwrap().to_string();
    assert!(refusal.contains("fsck --repair"), "{refusal}");
    assert!(disk.repair(&options()).unwrap().clean);
    assert!(tree_of(&disk.mount().unwrap()).unwrap() == tree);
}
