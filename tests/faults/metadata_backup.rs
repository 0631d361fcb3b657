//! The database is ruined or gone, and `fsck --repair` brings the tree back from the packs.

use std::collections::HashSet;
use std::fs;
use std::path::Path;

use dedupfs::base::ChunkId;
use dedupfs::base::progress::NoProgress;
use dedupfs::fs::extents::SEGMENT;
use dedupfs::fs::{Fs, Ino};
use dedupfs::meta::{self, RowsExt};
use dedupfs::pack::record::Head;
use dedupfs::pack::{Found, Location};
use dedupfs::store::descriptor::{Descriptor, descriptors};
use dedupfs::store::image::{leaves, metadata_backup};
use dedupfs::store::job::Effort;
use dedupfs::store::{StoreConfig, config};

use crate::faults::simulated::{self, *};
use crate::support::*;

#[test]
fn a_database_that_is_gone_or_ruined_is_restored() {
    let ruins: [fn(&Path); 4] = [
        |file| fs::remove_file(file).unwrap(),
        |file| fs::write(file, b"").unwrap(),
        |file| fs::write(file, noise(1, 300_000)).unwrap(),
        |file| fs::write(file, &fs::read(file).unwrap()[..10_000]).unwrap(),
    ];
    let site = Site::mounted(&[]);
    let (first, later) = (prose(1, 900_000), edited(&prose(1, 900_000), 2, 9000));
    fs::create_dir(site.path("directory")).unwrap();
    fs::write(site.path("directory/first"), &first).unwrap();
    fs::write(site.path("later"), &later).unwrap();
    fs::hard_link(site.path("later"), site.path("link")).unwrap();
    for ruin in ruins {
        site.unmount();
        ruin(&site.store.join(meta::FILE));
        assert!(
            site.refused(&["mount", "store", "mnt"], 1)
                .contains("fsck --repair")
        );
        assert_eq!(site.json(&["fsck", "store"]).0, 4);
        let (code, report) = site.json(&["fsck", "--repair", "store"]);
        assert_eq!(code, 1, "{report}");
        assert!(
            report["mended"]
                .to_string()
                .contains("restored as it was at 2"),
            "{report}"
        );
        site.mount(&[]);
        assert_holds(&site.path("directory/first"), &first);
        assert_holds(&site.path("link"), &later);
        assert!(!site.path("lost+found").exists());
        site.assert_clean();
    }
}

fn repaired_without_database(disk: &SimulatedDisk) -> (SimulatedDisk, dedupfs::check::Report) {
    let mut image = disk.image();
    image.destroy(meta::FILE);
    let disk = SimulatedDisk::holding(image);
    let report = disk.repair(&options()).unwrap();
    (disk, report)
}

fn rot(disk: &SimulatedDisk, place: Location) {
    disk.state()
        .image
        .flip(&place.at.pack.file(), place.end().offset - 1, 0xff);
}

fn descriptor(fs: &Fs, id: ChunkId) -> Descriptor {
    fs.store()
        .rows()
        .get(&descriptors().at(id.0))
        .unwrap()
        .unwrap()
}

#[test]
fn data_newer_than_the_copy_goes_to_lost_and_found() {
    let (disk, tree) = filled();
    let fs = disk.mount().unwrap();
    fs.files()
        .fsync(put(&fs, "newer", &noise(7, 50_000)))
        .unwrap();

    let (disk, report) = repaired_without_database(&disk);
    let fs = disk.mount().unwrap();
    assert!(report.clean && tree_of(&fs).unwrap() == tree);
    let path = report.mended.last().unwrap().rsplit(' ').next().unwrap();
    assert!(read(&fs, fs.tree().resolve(Path::new(path)).unwrap()).unwrap() == noise(7, 50_000));
}

fn leaves_of_the_copy(fs: &Fs) -> Vec<ChunkId> {
    let root = fs.store().rows().get(&metadata_backup()).unwrap().unwrap();
    let leaves = leaves(fs.store().reader(), root).unwrap();
    assert!(leaves.len() > 2);
    leaves.iter().map(|leaf| leaf.page).collect()
}

#[test]
fn a_damaged_page_of_the_copy_costs_only_its_own_rows() {
    let disk = SimulatedDisk::default();
    disk.format(simulated::settings()).unwrap();
    let fs = disk.mount().unwrap();
    let content = |ino: Ino| noise(ino.0, 200);
    for n in 0..600 {
        let ino = create(&fs, &format!("file{n}"), libc::S_IFREG).unwrap();
        fs.files().write(ino, 0, &content(ino), 0).unwrap();
    }
    fs.close().unwrap();

    for leaf in leaves_of_the_copy(&fs) {
        let page = fs.store().reader().read(leaf).unwrap();
        let rows: Vec<(&[u8], &[u8])> = meta::decode(&page).unwrap();
        let hit: HashSet<_> = rows
            .iter()
            .map(|(key, _)| Ino::parse_key(key).unwrap().0)
            .collect();
        let damaged = SimulatedDisk::holding(disk.image());
        rot(&damaged, descriptor(&fs, leaf).location);
        let (damaged, report) = repaired_without_database(&damaged);
        assert!(
            report.mended[1].contains("less 1 damaged pages"),
            "{report:?}"
        );
        let fs = damaged.mount().unwrap();
        for ino in (2..602).map(Ino) {
            match read(&fs, ino) {
                Ok(bytes) => assert!(bytes == content(ino), "inode {ino} has wrong bytes"),
                Err(error) => assert!(hit.contains(&ino), "inode {ino}: {error}"),
            }
        }
    }
}

/// With no log, the database is behind the copy, and so only the second choice.
#[test]
fn an_older_tree_fills_in_for_a_damaged_page_of_the_copy() {
    let disk = SimulatedDisk::default();
    disk.format(simulated::settings()).unwrap();
    let fs = disk.mount().unwrap();
    // Each file has rows for two segments, so that some lie on two pages.
    let places = [0, SEGMENT];
    let write = |fs: &Fs, ino: Ino, version: u64| {
        for at in places {
            let bytes = noise(ino.0 + at + (version << 32), 50);
            fs.files().write(ino, at, &bytes, 0).unwrap();
        }
    };
    let version_of = |fs: &Fs, ino: Ino, at: u64| {
        let bytes = fs.files().read(ino, at, 50).ok()?.to_vec();
        let is_it = |version: &u64| bytes == noise(ino.0 + at + (version << 32), 50);
        Some((0..2).find(is_it).expect("the bytes are wrong"))
    };
    let create = |n| create(&fs, &format!("file{n}"), libc::S_IFREG).unwrap();
    let files: Vec<Ino> = (0..600).map(create).collect();
    files.iter().for_each(|&ino| write(&fs, ino, 0));
    // It keeps the older chunks and pages.
    fs.snapshots().create(b"older", &NoProgress).unwrap();
    fs.close().unwrap();
    drop(fs);
    let older_database = disk.image().bytes_of(meta::FILE);
    let fs = disk.mount().unwrap();
    files.iter().for_each(|&ino| write(&fs, ino, 1));
    fs.close().unwrap();

    for leaf in leaves_of_the_copy(&fs) {
        for has_database in [true, false] {
            let damaged = SimulatedDisk::holding(disk.image());
            rot(&damaged, descriptor(&fs, leaf).location);
            let mut image = damaged.image();
            match has_database {
                true => image.replace(meta::FILE, &older_database),
                false => image.destroy(meta::FILE),
            }
            let damaged = SimulatedDisk::holding(image);
            let report = damaged.repair(&options()).unwrap();
            let fs = damaged.mount().unwrap();
            let mut lost = 0;
            for &ino in &files {
                match places.map(|at| version_of(&fs, ino, at)) {
                    [Some(one), Some(other)] => assert_eq!(one, other, "inode {ino} is a mix"),
                    _ => lost += 1,
                }
            }
            assert!(lost <= 2, "{lost}, not only those at its ends: {report:?}");
        }
    }
}

#[test]
fn the_copy_keeps_no_deleted_data() {
    let (disk, tree) = filled();
    let fs = disk.mount().unwrap();
    for path in tree.keys().filter(|path| tree[*path] != Node::Directory) {
        let (directory, name) = locate(&fs, path).unwrap();
        fs.namespace().unlink(directory, name).unwrap();
    }
    fs.close().unwrap();
    drop(fs);
    let fs = disk.mount().unwrap();
    fs.collect(Effort::Thorough, &NoProgress).unwrap();
    let packs = fs.store().packs().list().unwrap();
    let left: u64 = packs
        .iter()
        .map(|&pack| fs.store().packs().size(pack).unwrap().unwrap())
        .sum();
    assert!(left < 10_000, "{left} bytes");
}

/// Otherwise a rebuild that misses the later record gives a file the earlier one's bytes.
#[test]
fn a_record_that_a_crash_left_undescribed_keeps_its_id() {
    /// Has a writer append a chunk just after the commit's rows are sealed.
    struct Overtaking<'a>(&'a Fs);

    impl Drop for Overtaking<'_> {
        fn drop(&mut self) {
            put(self.0, "overtaking", &noise(7, 500));
        }
    }

    for has_open_pack in [false, true] {
        let (disk, _) = filled();
        let fs = disk.mount().unwrap();
        create(&fs, "committed", libc::S_IFREG).unwrap();
        if has_open_pack {
            put(&fs, "before", &noise(6, 500));
        }
        fs.store().commit_releasing(Overtaking(&fs)).unwrap();
        let fs = SimulatedDisk::holding(disk.image()).mount().unwrap();
        put(&fs, "after", &noise(8, 500));

        let (packs, mut ids) = (fs.store().packs(), HashSet::new());
        for found in packs
            .list()
            .unwrap()
            .iter()
            .flat_map(|it| packs.scan(it.start()).unwrap())
        {
            if let Ok(Found::Record(_, record)) = found
                && let Head::Chunk(head) = record.head
            {
                assert!(ids.insert(head.id), "chunk {} has two records", head.id);
            }
        }
    }
}

#[test]
fn the_settings_of_another_store_are_refused_and_replaced() {
    let ((disk, tree), other) = (filled(), SimulatedDisk::default());
    Fs::format(
        &other.shared(),
        &StoreConfig::new(simulated::settings()).unwrap(),
        0,
        0,
    )
    .unwrap();
    let foreign = other.image().bytes_of(config::FILE);
    disk.shared()
        .create(config::FILE)
        .unwrap()
        .write_at(&foreign, 0)
        .unwrap();
    assert!(disk.mount().is_err());
    assert!(disk.repair(&options()).unwrap().clean);
    assert!(tree_of(&disk.mount().unwrap()).unwrap() == tree);
}
