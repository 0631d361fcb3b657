//! Damage and a full disk harm no more than they must.

use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use dedupfs::base::ChunkId;
use dedupfs::base::progress::NoProgress;
use dedupfs::chunk::Algorithm;
use dedupfs::disk::LocalDisk;
use dedupfs::fs::{self, Ino};
use dedupfs::meta::{self, Key, Table};
use dedupfs::pack::record::{self, Payload};
use dedupfs::pack::{Found, PackId};
use dedupfs::store::image;
use dedupfs::store::job::{Effort, Kind};
use dedupfs::store::{self, Class, Settings};
use dedupfs::volume::Volume;

use crate::faults::costs::Counted;
use crate::faults::simulated::*;
use crate::support::{PROGRAM, Site, edited, noise, succeed};

/// Changes a byte of the first chunk as bad memory would: before its checksum is made.
fn spoil_behind_the_checksum(disk: &SimulatedDisk) {
    let volume = disk.mount().unwrap();
    let mut records = volume.store().packs().scan(PackId(1).start()).unwrap();
    let Some(Ok(Found::Record(location, sound))) = records.next() else {
        panic!("the first pack has no record")
    };
    let mut payload = sound.payload().to_vec();
    payload[100] ^= 1;
    let context = &volume.store().packs().context(location.at);
    let mut bytes = Vec::new();
    record::write(&mut bytes, context, &sound.head, Payload::new(&payload));
    let pack = disk.shared().open(&location.at.pack.file()).unwrap();
    pack.write_at(&bytes, location.at.offset).unwrap();
}

#[test]
fn a_chunk_that_is_known_to_fail_its_hash_spoils_no_new_file_and_heals() {
    let disk = SimulatedDisk::default();
    disk.format(settings()).unwrap();
    let bytes = noise(1, 1000);
    let volume = disk.mount().unwrap();
    let first = put(&volume, "first", &bytes);
    volume.close().unwrap();
    drop(volume);
    spoil_behind_the_checksum(&disk);

    let volume = disk.mount().unwrap();
    assert!(volume.store().reader().check_data(ChunkId(1)).is_err());
    assert!(!fsck(&volume).unwrap().clean);
    volume.close().unwrap();
    drop(volume);

    let volume = disk.mount().unwrap();
    let similar = edited(&bytes, 2, 1000);
    let later = put(&volume, "later", &similar);
    let second = put(&volume, "second", &bytes);
    volume.close().unwrap();
    drop(volume);
    let volume = disk.mount().unwrap();
    assert!(read(&volume, later).unwrap() == similar);
    assert!(read(&volume, second).unwrap() == bytes && read(&volume, first).unwrap() == bytes);
    ensure_clean(&volume).unwrap();
}

#[test]
fn a_bad_page_of_the_database_fails_only_what_is_under_it() {
    let store = Counted::with_files(40);
    let image = store.simulated.image();
    let pages = image.bytes_of(meta::FILE).len() as u64 / 4096;
    let mut harmful = 0;
    for page in (2..pages).step_by(pages as usize / 25) {
        let mut image = image.clone();
        image.flip(meta::FILE, page * 4096 + 2000, 1);
        let Ok(volume) = SimulatedDisk::holding(image).mount() else {
            continue;
        };
        let readable = || {
            let is_readable = |number: &u64| {
                let found = read(&volume, Ino(number + 2));
                found
                    .map(|bytes| assert!(bytes == noise(*number, 256 << 10)))
                    .is_ok()
            };
            (0..40).filter(is_readable).count()
        };
        let before = readable();
        harmful += usize::from(before < 40);
        // Jobs and writes may meet the page too, and may fail.
        let _ = volume.collect(Effort::Thorough, &NoProgress);
        if before >= 38 {
            let new = put(&volume, "new", &noise(1000, 5000));
            volume.files().fsync(new).unwrap();
        }
        assert_eq!(readable(), before, "page {page}");
    }
    assert!(harmful > 3, "only {harmful} pages were in use");
}

fn write(volume: &Volume, name: &str, bytes: &[u8]) -> fs::Result<()> {
    let ino = create(volume, name, libc::S_IFREG)?;
    for (offset, part) in (0..).step_by(1 << 20).zip(bytes.chunks(1 << 20)) {
        volume.files().write(ino, offset, part, 0)?;
    }
    volume.files().fsync(ino)
}

fn delete(volume: &Volume, name: &str) {
    let ino = volume.tree().resolve(Path::new(name)).unwrap();
    volume
        .namespace()
        .unlink(Ino::ROOT, name.as_bytes())
        .unwrap();
    volume.namespace().forget(ino);
    volume
        .store()
        .run(Kind::RECLAIMING, Effort::Routine, &NoProgress)
        .unwrap();
    volume.checkpoint().unwrap();
}

#[test]
fn a_deletion_that_touches_more_pages_than_the_reserve_holds_works_on_a_full_disk() {
    let chunks = |keeps: fn(&u64) -> bool| -> Vec<u8> {
        let chunk = |number| format!("{number:x<1024}").into_bytes();
        (0..120_000).filter(keeps).flat_map(chunk).collect()
    };
    let store = Counted::new(Settings {
        chunker: Algorithm::Fixed,
        chunk_size: 1024,
        delta: false,
        ..settings()
    });
    store.simulated.state().size = Some(64 << 20);
    let volume = store.mount();
    write(&volume, "monday", &chunks(|_| true)).unwrap();
    let tuesday = chunks(|number| number % 10 > 0);
    write(&volume, "tuesday", &tuesday).unwrap();
    volume.collect(Effort::Thorough, &NoProgress).unwrap();
    let fill = |number: &u64| write(&volume, &number.to_string(), &noise(*number, 1 << 20));
    let filled = (0..).take_while(|number| fill(number).is_ok()).count();
    assert!(filled > 8);

    delete(&volume, "monday");
    (0..8).for_each(|number| delete(&volume, &number.to_string()));
    write(&volume, "new", &noise(1000, 2 << 20)).unwrap();
    volume.close().unwrap();
    drop(volume);
    let volume = store.mount();
    assert!(read(&volume, Ino(3)).unwrap() == tuesday);
    ensure_clean(&volume).unwrap();
}

#[test]
fn repacking_for_a_small_gain_leaves_half_of_the_reserve() {
    let disk = SimulatedDisk::default();
    disk.state().size = Some(64 << 20);
    disk.format(settings()).unwrap();
    let volume = disk.mount().unwrap();
    for number in 0..100 {
        put(&volume, &number.to_string(), &noise(number, 5000));
    }
    for number in (5..100).step_by(10) {
        delete(&volume, &number.to_string());
    }
    let dead_after_repacking_with = |free: u64| {
        let used = disk.state().image.used();
        disk.state().size = Some(used + free);
        let repack = [Kind::Repack];
        volume
            .store()
            .run(&repack, Effort::Routine, &NoProgress)
            .unwrap();
        volume.stats().unwrap().reclaimable_bytes
    };
    assert!(dead_after_repacking_with(2 << 20) >= 50_000);
    assert!(dead_after_repacking_with(5 << 20) < 25_000);
}

#[test]
fn a_repair_keeps_what_a_page_may_hold_until_its_snapshot_is_deleted() {
    let data = noise(1, 200_000);
    let stored = |volume: &Volume| {
        volume.collect(Effort::Exhaustive, &NoProgress).unwrap();
        volume.stats().unwrap().chunks
    };
    let disk = SimulatedDisk::default();
    disk.format(settings()).unwrap();
    let volume = disk.mount().unwrap();
    put(&volume, "file", &data);
    let root = volume.snapshots().create(b"s", &NoProgress).unwrap().root;
    delete(&volume, "file");
    let chunks = stored(&volume);
    let reader = volume.store().reader();
    let branch = image::children(reader, root).unwrap()[0].page;
    let leaf = image::children(reader, branch).unwrap()[0].page;
    let at = reader.descriptor(leaf).unwrap().unwrap().location.at;
    volume.close().unwrap();
    let sound = disk.image();

    let pack = at.pack.file();
    let flip = |image: &mut Image, _| image.flip(&pack, at.offset + 100, 1);
    let spoil = |image: &mut Image, is_bad: bool| {
        image.set_bad_sector(&pack, is_bad.then_some(at.offset + 100))
    };
    for set_unreadable in [&flip as &dyn Fn(&mut Image, bool), &spoil] {
        let disk = SimulatedDisk::holding(sound.clone());
        set_unreadable(&mut disk.state().image, true);
        assert!(!disk.repair(&options()).unwrap().clean);
        let volume = disk.mount().unwrap();
        assert_eq!(stored(&volume), chunks);
        volume.close().unwrap();
        drop(volume);

        let given_up = SimulatedDisk::holding(disk.image());
        let volume = given_up.mount().unwrap();
        volume.snapshots().delete(&[b"s".to_vec()]).unwrap();
        volume.close().unwrap();
        drop(volume);
        assert!(given_up.repair(&options()).unwrap().clean);
        assert_eq!(stored(&given_up.mount().unwrap()), 0);

        set_unreadable(&mut disk.state().image, false);
        let volume = disk.mount().unwrap();
        let kept = volume
            .tree()
            .resolve(Path::new(".snapshots/s/file"))
            .unwrap();
        assert!(read(&volume, kept).unwrap() == data);
        ensure_clean(&volume).unwrap();
    }
}

#[test]
fn a_mount_that_may_open_few_files_reads_many_packs() {
    let site = Site::new();
    site.ok(&["init", "store"]);
    let data = noise(1, 16 << 20);
    let disk = LocalDisk::lock(&site.store, true).unwrap().unwrap();
    let volume = Volume::open(Arc::new(disk), options(), 0).unwrap();
    for (number, part) in data.chunks(64 << 10).enumerate() {
        put(&volume, &format!("{number:03}"), part);
    }
    volume.store().commit().unwrap();
    drop(volume);
    assert!(site.packs().len() >= 256);

    std::fs::write(site.outside("expected"), data).unwrap();
    let script = "ulimit -n 64; $0 mount store mnt; cat mnt/* | cmp - expected; $0 unmount mnt
                  $0 fsck --data store";
    let mut shell = Command::new("sh");
    shell.args(["-ec", script, PROGRAM]);
    succeed(
        shell
            .current_dir(site.outside(""))
            .envs(site.environment.clone()),
    );
}

#[test]
fn a_save_that_reaches_a_full_disk_late_hides_no_commit() {
    let disk = SimulatedDisk::default();
    disk.format(settings()).unwrap();
    let volume = disk.mount().unwrap();
    for number in 0..300 {
        create(&volume, &format!("{number:0200}"), libc::S_IFREG).unwrap();
    }
    disk.fail(Fault::Full, 0);
    assert!(volume.commit().is_err());
    disk.state().fault = None;
    write(&volume, "synced", b"text").unwrap();

    let expected = tree_of(&volume).unwrap();
    disk.state().cuts = Some(Vec::new());
    volume.checkpoint().unwrap();
    let kills = disk.state().cuts.take().unwrap();
    assert!(kills.len() > 20);
    for kill in kills {
        let volume = SimulatedDisk::holding(kill.image).mount().unwrap();
        assert!(tree_of(&volume).unwrap() == expected);
    }
}

#[test]
fn rows_that_are_not_saved_yet_count_against_the_free_space() {
    let site = Site::new();
    site.ok(&["init", "store", "--max-size", "32M"]);
    let disk = LocalDisk::lock(&site.store, true).unwrap().unwrap();
    let volume = Volume::open(Arc::new(disk), options(), 0).unwrap();
    let store = volume.store();
    let free = store.capacity().unwrap().free;
    let row = Key::<Vec<u8>>::new(Table::Tree).at(1 << 40);
    let add = store.change(Class::Data, |txn| {
        (0..100).for_each(|number| txn.put(&row.at(number), &vec![1; 4000]));
        Ok::<_, store::Error>(())
    });
    add.unwrap();
    let admitted = store.admit(Class::Data, free - 200_000);
    assert!(matches!(admitted, Err(store::Error::NoSpace)));
}
