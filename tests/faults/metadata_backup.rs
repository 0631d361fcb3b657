//! The database is ruined or gone, and `fsck --repair` brings the tree back from the packs.

use std::collections::HashSet;
use std::fs;
use std::path::Path;

use dedupfs::base::ChunkId;
use dedupfs::base::progress::NoProgress;
use dedupfs::fs::{Fs, Ino};
use dedupfs::meta::{self, RowsExt};
use dedupfs::pack::record::Head;
use dedupfs::pack::{Found, Location};
use dedupfs::store::descriptor::{Descriptor, descriptors};
use dedupfs::store::image::{leaves, metadata_backup};
use dedupfs::store::job::{Effort, Kind};
use dedupfs::store::journal::log;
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

/// A database that is behind the copy is only the second choice.
#[test]
fn an_older_tree_replaces_a_damaged_copy_if_it_has_all_that_is_left() {
    let disk = SimulatedDisk::default();
    disk.format(simulated::settings()).unwrap();
    let fs = disk.mount().unwrap();
    let put_one = |n| put(&fs, &format!("file{n}"), &noise(n, 50));
    let files: Vec<Ino> = (0..2000).map(put_one).collect();
    fs.close().unwrap();
    let older_tree = tree_of(&fs).unwrap();
    drop(fs);
    let older_database = disk.image().bytes_of(meta::FILE);
    let fs = disk.mount().unwrap();
    let older_leaves = leaves_of_the_copy(&fs);
    let changed = [files[200], files[1999]];
    for ino in changed {
        fs.files().write(ino, 50, b"newer", 0).unwrap();
    }
    // With no reclaiming, the older copy stays.
    fs.commit().unwrap();
    (fs.store()
        .run(&[Kind::Backup], Effort::Thorough, &NoProgress))
    .unwrap();
    fs.checkpoint().unwrap();
    let mut new_leaves = leaves_of_the_copy(&fs);
    new_leaves.retain(|leaf| !older_leaves.contains(leaf));

    let repaired = |lost: &[ChunkId], has_database: bool| {
        let damaged = SimulatedDisk::holding(disk.image());
        for &leaf in lost {
            rot(&damaged, descriptor(&fs, leaf).location);
        }
        let mut image = damaged.image();
        log::FILES.iter().for_each(|name| image.destroy(name));
        match has_database {
            true => image.replace(meta::FILE, &older_database),
            false => image.destroy(meta::FILE),
        }
        let damaged = SimulatedDisk::holding(image);
        damaged.repair(&options()).unwrap();
        damaged.mount().unwrap()
    };
    for has_database in [true, false] {
        let mut tree = tree_of(&repaired(&new_leaves, has_database)).unwrap();
        tree.retain(|path, _| !path.starts_with("lost+found"));
        assert!(tree == older_tree);

        let fs = repaired(&new_leaves[..new_leaves.len() - 1], has_database);
        assert!(read(&fs, changed[0]).is_err());
        assert!(read(&fs, changed[1]).unwrap().ends_with(b"newer"));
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
