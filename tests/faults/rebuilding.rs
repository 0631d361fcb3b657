//! What a rebuild of the database keeps, and what `health` hears of the damage around it.

use std::path::Path;

use dedupfs::base::ChunkId;
use dedupfs::meta;
use dedupfs::volume::{Status, Volume};

use crate::faults::simulated::*;
use crate::support::noise;

/// Flips a bit wherever the file holds these bytes.
fn spoil(disk: &SimulatedDisk, file: &str, bytes: &[u8]) {
    let all = disk.image().bytes_of(file);
    let found = all.windows(bytes.len()).enumerate();
    let places: Vec<_> = found.filter(|(_, it)| *it == bytes).collect();
    assert!(!places.is_empty());
    for (at, _) in places {
        disk.state().image.flip(file, at as u64, 1);
    }
}

fn add_names(volume: &Volume, numbers: std::ops::Range<u32>) {
    for number in numbers {
        create(volume, &format!("name-{number:04}"), libc::S_IFREG).unwrap();
    }
}

/// A closed store with the file `data` and 500 empty ones.
fn holding(data: &[u8]) -> SimulatedDisk {
    let disk = SimulatedDisk::default();
    disk.format(settings()).unwrap();
    let volume = disk.mount().unwrap();
    volume
        .configure(&[dedupfs::store::Setting::Parity(1)])
        .unwrap();
    put(&volume, "data", data);
    add_names(&volume, 0..500);
    volume.close().unwrap();
    disk
}

fn read_data(volume: &Volume) -> dedupfs::fs::Result<Vec<u8>> {
    read(volume, volume.tree.resolve(Path::new("data"))?)
}

fn status(volume: &Volume) -> Status {
    volume.health(true).unwrap().status
}

#[test]
fn a_bad_page_costs_only_its_own_rows_where_the_metadata_backup_is_far_behind() {
    let data = noise(1, 50_000);
    let disk = holding(&data);
    let volume = disk.mount().unwrap();
    add_names(&volume, 500..3000);
    volume.checkpoint().unwrap();
    drop(volume);
    spoil(&disk, meta::FILE, b"name-2000");

    assert!(disk.repair(&options()).unwrap().clean);
    let volume = disk.mount().unwrap();
    let has = |number| {
        let name = format!("name-{number:04}");
        volume.tree.resolve(Path::new(&name)).is_ok()
    };
    assert!((0..500).all(has) && !has(2000));
    assert!((500..3000).filter(|&number| has(number)).count() > 2300);
    assert!(volume.tree.resolve(Path::new("lost+found")).is_ok());
    assert!(read_data(&volume).unwrap() == data);
}

#[test]
fn a_damaged_head_is_healed_before_a_rebuild_believes_it() {
    let data = noise(1, 50_000);
    let sound = holding(&data);
    let reader = sound.mount().unwrap().store.reader.clone();
    for id in 1..4 {
        let chunk = reader.descriptor(ChunkId(id)).unwrap().unwrap();
        let at = chunk.location.at;
        for byte in (12..64).step_by(3) {
            let mut image = sound.image();
            image.flip(&at.pack.file(), at.offset + byte, 1);
            image.destroy(meta::FILE);
            let disk = SimulatedDisk::holding(image);
            assert!(disk.repair(&options()).unwrap().clean);
            let read = read_data(&disk.mount().unwrap());
            assert!(read.is_ok_and(|read| read == data), "{id} at {byte}");
        }
    }
}

#[test]
fn a_bad_page_that_any_read_meets_needs_attention_until_a_repair() {
    let disk = holding(b"data");
    spoil(&disk, meta::FILE, b"name-0250");
    let volume = disk.mount().unwrap();
    assert_eq!(status(&volume), Status::Ok);
    assert!(volume.tree.resolve(Path::new("name-0250")).is_err());
    assert_eq!(status(&volume), Status::Attention);
    drop(volume);
    assert_eq!(status(&disk.mount().unwrap()), Status::Attention);
    assert!(disk.repair(&options()).unwrap().clean);
    assert_eq!(status(&disk.mount().unwrap()), Status::Ok);
}

#[test]
fn a_bad_sector_beyond_the_parity_is_lost_data_across_a_rebuild_and_until_it_reads_again() {
    let disk = holding(&noise(1, 50_000));
    let volume = disk.mount().unwrap();
    let chunk = volume.store.reader.descriptor(ChunkId(1)).unwrap().unwrap();
    drop(volume);
    let pack = chunk.location.at.pack.file();
    disk.state().image.remove(&pack.replace(".pack", ".parity"));
    disk.state().image.set_bad_sector(&pack, Some(100));
    let volume = disk.mount().unwrap();
    assert!(read_data(&volume).is_err());
    assert_eq!(status(&volume), Status::Damaged);
    volume.close().unwrap();
    drop(volume);

    spoil(&disk, meta::FILE, b"name-0250");
    assert_eq!(disk.repair(&options()).unwrap().damaged_files, ["data"]);
    let volume = disk.mount().unwrap();
    assert_eq!(status(&volume), Status::Damaged);
    disk.state().image.set_bad_sector(&pack, None);
    assert!(fsck(&volume).unwrap().clean);
    assert_eq!(status(&volume), Status::Ok);
}
