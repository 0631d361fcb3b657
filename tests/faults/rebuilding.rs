//! What a rebuild of the database keeps, and what `health` hears of the damage around it.

use std::path::Path;

use dedupfs::base::ChunkId;
use dedupfs::base::progress::NoProgress;
use dedupfs::ingest::bases::LoadedBase;
use dedupfs::ingest::reencode::{Recipe, Stored};
use dedupfs::meta;
use dedupfs::pack::optimized::Mark;
use dedupfs::store::Class;
use dedupfs::store::chunks::{Destination, Origins};
use dedupfs::store::job::Effort;
use dedupfs::volume::{Status, Volume};

use crate::faults::simulated::*;
use crate::support::{edited, noise};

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
    read(volume, volume.tree().resolve(Path::new("data"))?)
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
        volume.tree().resolve(Path::new(&name)).is_ok()
    };
    assert!((0..500).all(has) && !has(2000));
    assert!((500..3000).filter(|&number| has(number)).count() > 2300);
    assert!(volume.tree().resolve(Path::new("lost+found")).is_ok());
    assert!(read_data(&volume).unwrap() == data);
}

#[test]
fn a_damaged_head_is_healed_before_a_rebuild_believes_it() {
    let data = noise(1, 50_000);
    let sound = holding(&data);
    let store = sound.mount().unwrap().store().clone();
    for id in 1..4 {
        let chunk = store.reader().descriptor(ChunkId(id)).unwrap().unwrap();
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
    assert!(volume.tree().resolve(Path::new("name-0250")).is_err());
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
    let chunk = volume
        .store()
        .reader()
        .descriptor(ChunkId(1))
        .unwrap()
        .unwrap();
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

/// Stores the delta in full and its base against it, as the optimizer does, but in two packs.
fn reverse(volume: &Volume, base: ChunkId, delta: ChunkId) {
    let permit = volume.store().admit(Class::Upkeep, 0).unwrap();
    let (chunks, reader) = (volume.store().chunks(&permit), volume.store().reader());
    let newest = LoadedBase {
        id: delta,
        bytes: reader.read(delta).unwrap(),
    };
    chunks.rewrite_plain(delta, &newest.bytes).unwrap();
    let old = Stored {
        id: base,
        descriptor: &reader.descriptor(base).unwrap().unwrap(),
        bytes: &reader.read(base).unwrap(),
        patch: None,
    };
    let recipe = Recipe::new(volume.store().settings(), None);
    let record = recipe.delta(&old, vec![newest], u64::MAX).unwrap().unwrap();
    let to = Destination::Optimized(Mark {
        epoch: 0,
        level: recipe.level,
        is_solid: true,
    });
    let origins = Origins::from([(base, old.descriptor.location)]);
    chunks.rebase(to, vec![record], &origins).unwrap();
}

#[test]
fn old_deltas_against_each_other_are_neither_shared_nor_kept() {
    let old = noise(1, 500);
    let new = edited(&old, 2, 500);
    let disk = SimulatedDisk::default();
    disk.format(settings()).unwrap();
    let volume = disk.mount().unwrap();
    for (name, bytes) in [("old", &old), ("new", &new)] {
        put(&volume, name, bytes);
        volume.commit().unwrap();
    }
    let described = |id| {
        volume
            .store()
            .reader()
            .descriptor(ChunkId(id))
            .unwrap()
            .unwrap()
    };
    assert_eq!(described(2).bases(), [ChunkId(1)]);
    reverse(&volume, ChunkId(1), ChunkId(2));
    assert_eq!(described(1).bases(), [ChunkId(2)]);
    let in_full = described(2).location.at.pack;
    volume.commit().unwrap();
    let mut image = disk.image();
    image.destroy(&in_full.file());
    image.destroy(meta::FILE);

    let disk = SimulatedDisk::holding(image);
    assert!(disk.repair(&options()).unwrap().clean);
    let volume = disk.mount().unwrap();
    ensure_clean(&volume).unwrap();
    put(&volume, "data", &new);
    volume.collect(Effort::Thorough, &NoProgress).unwrap();
    volume.close().unwrap();
    drop(volume);
    assert!(read_data(&disk.mount().unwrap()).unwrap() == new);
}
