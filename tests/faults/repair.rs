//! What fsck finds, mends, and leaves alone. The power cuts' workloads interrupt repairs.

use std::fs;
use std::hash::{BuildHasher, RandomState};
use std::path::Path;

use dedupfs::base::ChunkId;
use dedupfs::base::memory::Memory;
use dedupfs::base::progress::NoProgress;
use dedupfs::check::{self, Report};
use dedupfs::fs::directory::{self, Name};
use dedupfs::fs::{Fs, Ino, inode};
use dedupfs::meta::{self, Key, Meta, RowsExt, Table, Txn};
use dedupfs::pack::catalog::live_bytes;
use dedupfs::store::descriptor::totals;
use dedupfs::store::{Backend, Class, Counts, Options, Referrer, Store};
use serde_json::json;

use crate::faults::simulated::*;
use crate::support::*;

/// Memory to sort four things at a time.
fn cramped() -> Options {
    Options {
        memory: Memory::new(1024),
        ..options()
    }
}

fn spoil(disk: &SimulatedDisk, change: impl FnMut(&mut Txn) -> dedupfs::fs::Result<()>) {
    let store = Store::open(Backend::local(disk.shared()), options()).unwrap();
    store.change(Class::Freeing, change).unwrap();
    store.save_all().unwrap();
}

/// Also shows that checking changes nothing.
fn check_with(disk: &SimulatedDisk, options: Options) -> Report {
    let (hasher, before) = (RandomState::new(), disk.image());
    let store = Store::open(
        Backend::local(disk.shared()),
        Options {
            writable: false,
            ..options
        },
    )
    .unwrap();
    let report = check::check(&store, &[], &NoProgress).unwrap();
    drop(store);
    assert_eq!(hasher.hash_one(disk.image()), hasher.hash_one(before));
    report
}

fn ino_of(disk: &SimulatedDisk, path: &str) -> Ino {
    disk.mount()
        .unwrap()
        .tree()
        .resolve(Path::new(path))
        .unwrap()
}

#[test]
fn wrong_counts_are_found_and_mended_in_memory_of_any_size() {
    let (disk, tree) = filled();
    let file = ino_of(&disk, "directory/first");
    spoil(&disk, |txn| {
        (1..30).try_for_each(|id| {
            txn.adjust_refcount(
                Referrer::Tree,
                ChunkId(id),
                if id % 2 == 0 { -1 } else { 2 },
            )
        })?;
        txn.put(&live_bytes().at(1), &1);
        txn.delete(&totals());
        txn.put(&inode::last_number(), &1);
        inode::update(txn, file, |_, inode| {
            inode.links = 0;
            Ok(())
        })
        .map(drop)
    });
    let report = check_with(&disk, options());
    assert_eq!(report.problem_count, 33, "{report:?}");
    assert_eq!(check_with(&disk, cramped()).problems, report.problems);

    for options in [options(), cramped()] {
        let disk = SimulatedDisk::holding(disk.image());
        assert!(disk.repair(&options).unwrap().clean);
        assert_eq!(disk.repair(&options).unwrap().mended_count, 0);
        let fs = disk.mount().unwrap();
        assert!(tree_of(&fs).unwrap() == tree);
        put(&fs, "new", &noise(7, 20_000));
        ensure_clean(&fs).unwrap();
    }
}

#[test]
fn a_directory_with_no_name_or_inside_itself_goes_to_lost_and_found() {
    for is_inside_itself in [false, true] {
        let (disk, tree) = filled();
        let (lost, salt) = (ino_of(&disk, "directory"), [7; 16]);
        spoil(&disk, |txn| {
            let (slot, _) = Name::new(&salt, Ino::ROOT, b"directory")?
                .find(txn)?
                .unwrap();
            txn.delete(&directory::entries(Ino::ROOT).at(slot));
            match is_inside_itself {
                true => Name::new(&salt, lost, b"self")?.insert(txn, lost, libc::S_IFDIR),
                false => Ok(()),
            }
        });
        assert!(!check_with(&disk, cramped()).clean);
        assert!(disk.repair(&cramped()).unwrap().clean);
        let fs = disk.mount().unwrap();
        let found = fs
            .tree()
            .resolve(Path::new(&format!("lost+found/#{lost}/first")))
            .unwrap();
        assert!(Node::File(read(&fs, found).unwrap().into()) == tree["directory/first"]);
    }
}

/// A push of such a tree is refused, and sends its user to fsck.
#[test]
fn an_inode_beyond_its_limits_is_brought_within_them_and_keeps_its_data() {
    let (disk, tree) = filled();
    let file = ino_of(&disk, "directory/first");
    spoil(&disk, |txn| {
        let mut inode = txn.get(&file.inode())?.unwrap();
        inode.mode |= 1 << 20;
        inode.atime.nanos = u32::MAX;
        txn.put(&file.inode(), &inode);
        Ok(())
    });
    assert_eq!(check_with(&disk, options()).problem_count, 1);
    assert!(disk.repair(&options()).unwrap().clean);
    assert!(tree_of(&disk.mount().unwrap()).unwrap() == tree);
}

/// Rows that pass their checksums and are wrong, as a fault of our own could leave them.
#[test]
fn any_row_may_be_missing_or_malformed_and_repair_ends_with_a_store_that_mounts() {
    let (sound, tree) = filled();
    let mut keys = Vec::new();
    let fs: &Fs = &SimulatedDisk::holding(sound.image()).mount().unwrap();
    for table in Table::ALL.map(Key::<()>::new) {
        let mut note = |key: &[u8], _: &[u8]| {
            keys.push(table.with(key));
            Ok(true)
        };
        fs.store().rows().scan_all(&table, &mut note).unwrap();
    }
    for key in keys
        .iter()
        .filter(|key| key.raw()[0] != Table::Chunks as u8 || key.raw()[2] % 9 == 0)
    {
        for value in [None, Some(&b"\xff"[..])] {
            let (disk, case) = (SimulatedDisk::holding(sound.image()), (key.raw(), value));
            let meta = Meta::open(disk.shared(), dedupfs::meta::FILE, true, 1 << 20).unwrap();
            let spoil = |txn: &mut Txn| {
                txn.set_raw(key.raw(), value);
                anyhow::Ok(())
            };
            meta.write(spoil).unwrap();
            meta.save_all().unwrap();
            drop(meta);

            disk.repair(&options())
                .unwrap_or_else(|error| panic!("{case:?}: {error}"));
            let fs = disk
                .mount()
                .unwrap_or_else(|error| panic!("{case:?}: {error}"));
            let report = fsck(&fs).unwrap();
            assert_eq!(report.problems, [""; 0], "{case:?}");
            if key.raw()[0] != Table::Tree as u8 {
                assert!(
                    tree_of(&fs).is_ok_and(|found| found == tree),
                    "{case:?}: {report:?}"
                );
            }
            for (path, node) in &tree {
                if let Ok(bytes) = fs
                    .tree()
                    .resolve(Path::new(path))
                    .and_then(|ino| read(&fs, ino))
                {
                    assert!(
                        Node::File(bytes.into()) == *node,
                        "{case:?}: {path} has wrong bytes"
                    );
                }
            }
        }
    }
}

#[test]
fn a_bad_sector_in_the_database_does_not_stop_a_repair() {
    let (disk, tree) = filled();
    disk.state().image.set_bad_sector(meta::FILE, Some(4096));
    assert!(disk.mount().is_err());
    assert!(disk.repair(&options()).unwrap().clean);
    assert!(tree_of(&disk.mount().unwrap()).unwrap() == tree);
}

#[test]
fn an_interrupted_check_of_the_data_resumes_and_forgets_no_damage() {
    let site = Site::mounted(&[
        "--chunk-size",
        "1K",
        "--chunker",
        "fixed",
        "--no-delta",
        "--parity",
        "0",
    ]);
    let files = [
        ("early", 1 << 20),
        ("skipped", 1 << 20),
        ("bulk", 24 << 20),
        ("late", 1 << 20),
    ];
    for (seed, (name, len)) in (0..).zip(files) {
        fs::write(site.path(name), noise(seed, len)).unwrap();
    }
    site.unmount();
    let rot_in = |seed: u64| {
        let sought = &noise(seed, 1 << 20)[500 << 10..][..32];
        for pack in site.packs() {
            let found = fs::read(&pack)
                .unwrap()
                .windows(32)
                .position(|window| window == sought);
            if let Some(offset) = found {
                flip_byte(&pack, offset as u64);
            }
        }
    };
    rot_in(0);
    rot_in(3);
    let has_note = || {
        let mut notes = fs::read_dir(site.outside("cache/dedupfs"))
            .into_iter()
            .flatten()
            .flatten();
        notes.any(|note| note.path().extension().is_some_and(|it| it == "json"))
    };
    eventually("a check is interrupted", || {
        let mut command = site.command(&["fsck", "--data", "store"]);
        let mut check = command.stdout(std::process::Stdio::null()).spawn().unwrap();
        while !has_note() && check.try_wait().unwrap().is_none() {
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
        check.kill().unwrap();
        check.wait().unwrap();
        has_note()
    });

    // Damage that comes now, in the part that was read, shows that it is not read again.
    rot_in(1);
    assert_eq!(
        site.json(&["fsck", "--resume", "store"]).1["damaged_files"],
        json!(["early", "late"])
    );
    let all = json!(["early", "late", "skipped"]);
    assert_eq!(
        site.json(&["fsck", "--resume", "store"]).1["damaged_files"],
        all
    );
}
