//! Sectors that a disk cannot read, as the kernel reports them.

use std::fs::{self, File};
use std::io::Read;
use std::path::Path;

use dedupfs::disk::{Disk, LocalDisk};

use crate::faults::bad_disk::BadDisk;
use crate::support::*;

const BLOCK: usize = 4096;

/// Reads a file in small steps until that fails, since the kernel's folios grow as such a read goes on.
fn run_into_the_bad_sector(path: &Path) {
    let (mut file, mut buffer) = (File::open(path).unwrap(), [0; 16 * BLOCK]);
    let error = loop {
        match file.read(&mut buffer) {
            Ok(len) => assert!(len > 0, "all of it can be read"),
            Err(error) => break error,
        }
    };
    assert_eq!(error.raw_os_error(), Some(libc::EIO));
}

#[test]
fn a_bad_sector_fails_only_its_own_block() {
    if !has_root_for("a disk with bad sectors") {
        return;
    }
    let disk = BadDisk::mounted();
    let (path, bytes) = (disk.root().join("file"), noise(1, 20_000_001));
    fs::write(&path, &bytes).unwrap();
    let bad = 4001 * BLOCK..4002 * BLOCK;
    disk.spoil(&path, bad.start as u64 + 600);
    run_into_the_bad_sector(&path);
    let file = LocalDisk::peek(&disk.root()).unwrap().open("file").unwrap();
    let read = |start: usize, end: usize| {
        let mut found = vec![0; end - start];
        file.read_at(&mut found, start as u64).map(|()| found)
    };
    let error = read(0, bytes.len()).unwrap_err();
    assert_eq!(error.raw_os_error(), Some(libc::EIO));
    for (start, end) in [
        (7, bad.start),
        (bad.end, bad.end + 1),
        (bad.end + 7, bytes.len()),
    ] {
        assert!(read(start, end).unwrap() == bytes[start..end]);
    }
    assert!(read(bad.start, bad.end).is_err());
    assert!(read(bad.end, bytes.len() + 1).is_err());
}

#[test]
fn a_bad_sector_in_a_pack_is_healed_on_the_disk_also_in_its_last_block() {
    if !has_root_for("a disk with bad sectors") {
        return;
    }
    let disk = BadDisk::mounted();
    let (mut site, data) = (Site::new(), noise(1, 20 << 20));
    site.store = disk.root().join("store");
    site.mount(&[]);
    fs::write(site.path("data"), &data).unwrap();
    site.unmount();
    let packs = site.packs().into_iter();
    let pack = packs.max_by_key(|it| it.metadata().unwrap().len()).unwrap();
    let sound = fs::read(&pack).unwrap();
    for offset in [sound.len() * 7 / 8, sound.len() - 1] {
        disk.spoil(&pack, offset as u64);
        run_into_the_bad_sector(&pack);
        site.mount(&[]);
        assert_holds(&site.path("data"), &data);
        site.unmount();
        assert_holds(&pack, &sound);
    }
    site.assert_clean();
}
