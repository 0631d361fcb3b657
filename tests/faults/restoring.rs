//! Restores of random trees, and what a restore costs.

use std::collections::BTreeMap;

use dedupfs::base::progress::NoProgress;
use dedupfs::fs::extents::SEGMENT;
use dedupfs::fs::snapshot::RestoreRequest;
use dedupfs::fs::{Fs, Ino, Inode, Rename, SetAttr, SetXattr};
use dedupfs::volume::Volume;
use fastrand::Rng;

use crate::faults::receiving::transfer;
use crate::faults::simulated::*;
use crate::support::counting::CountingDisk;
use crate::support::{noise, number_from};

/// By path: an inode's number, and all else that a restore gives back.
type Described = BTreeMap<String, (Ino, String)>;

fn empty_store() -> Volume {
    let disk = SimulatedDisk::default();
    disk.format(settings()).unwrap();
    disk.mount().unwrap()
}

fn paths_below(fs: &Fs, top: Ino) -> BTreeMap<String, Ino> {
    let (mut paths, mut waiting) = (BTreeMap::new(), vec![(String::new(), top)]);
    while let Some((path, ino)) = waiting.pop() {
        for (_, entry) in fs.tree().list(ino, 2, usize::MAX).unwrap_or_default() {
            let name = String::from_utf8(entry.name).unwrap();
            waiting.push((format!("{path}/{name}"), entry.ino));
        }
        paths.insert(path, ino);
    }
    paths
}

/// Hard links show as the first of their names that is described.
fn describe(fs: &Fs, top: Ino, is_included: impl Fn(&str) -> bool) -> Described {
    let mut first_names = BTreeMap::new();
    let mut paths = paths_below(fs, top);
    paths.retain(|path, _| is_included(path));
    let described = paths.into_iter().map(|(path, ino)| {
        let inode = fs.tree().stat(ino).unwrap();
        let names = fs.tree().list_xattrs(ino).unwrap();
        let value = |name: &Vec<u8>| fs.tree().get_xattr(ino, name).unwrap();
        let values: Vec<_> = names.iter().map(value).collect();
        let bytes = read(fs, ino).ok().map(|bytes| crc32fast::hash(&bytes));
        let first = first_names.entry(ino).or_insert(path.clone());
        let all = (
            inode.mode,
            inode.mtime,
            inode.target,
            names,
            values,
            bytes,
            first,
        );
        (path, (ino, format!("{all:?}")))
    });
    described.collect()
}

fn without_numbers(described: &Described) -> Vec<(&String, &String)> {
    described
        .iter()
        .map(|(path, (_, all))| (path, all))
        .collect()
}

/// Many of these make no sense, and are refused.
fn change_at_random(fs: &Fs, rng: &mut Rng, changes: usize) {
    for _ in 0..changes {
        let paths = paths_below(fs, Ino::ROOT);
        let [ino, other] = [(); 2].map(|()| *rng.choice(paths.values()).unwrap());
        let mut directories: Vec<_> = paths.into_values().collect();
        directories.retain(|&it| fs.tree().stat(it).unwrap().is_dir());
        let [(directory, name), to] = [(); 2].map(|()| {
            let name = rng.choice([b"a", b"b", b"c"]).unwrap();
            (*rng.choice(&directories).unwrap(), &name[..])
        });
        let names = fs.namespace();
        let make = |inode| names.create(directory, Some(name), inode, 0).map(drop);
        let set = |set| names.set_attr(ino, set).map(drop);
        let unchanged = SetAttr::default();
        let _ = match rng.u8(..20) {
            0..3 => make(Inode::new(libc::S_IFDIR | 0o755, 0, 0)),
            3..6 => make(Inode::new(libc::S_IFREG | 0o644, 0, 0)),
            6 => make(Inode {
                target: vec![rng.u8(b'x'..=b'y')],
                ..Inode::new(libc::S_IFLNK | 0o777, 0, 0)
            }),
            7..10 => names.link(ino, directory, name).map(drop),
            10 => names.unlink(directory, name),
            11..13 => {
                let how = rng.choice([Rename::Replace, Rename::Exchange]).unwrap();
                names.rename((directory, name), to, how)
            }
            13..16 => {
                let offset = rng.choice([0, 100, SEGMENT - 50]).unwrap();
                fs.files().write(ino, offset, &noise(rng.u64(..3), 3000), 0)
            }
            16 => set(SetAttr {
                size: Some(rng.u64(..4000)),
                ..unchanged
            }),
            17 => set(SetAttr {
                mode: Some(rng.u32(..0o10000)),
                ..unchanged
            }),
            18 => (fs.files().copy_range((other, 0), (ino, 0), u64::MAX, 0)).map(drop),
            _ => {
                let name = rng.choice([b"user.a", b"user.b"]).unwrap();
                let value = rng.choice([None, Some(&b"1"[..]), Some(b"2")]).unwrap();
                names.set_xattr(ino, name, value, SetXattr::default())
            }
        };
    }
    fs.release_all();
}

fn root_of(fs: &Fs, snapshot: &[u8]) -> Ino {
    fs.tree()
        .lookup(Ino::SNAPSHOTS, snapshot)
        .unwrap()
        .unwrap()
        .0
}

/// Simulated stores have one salt, so nothing tells a received snapshot's numbers from our own.
#[test]
fn any_tree_becomes_any_snapshot_and_what_is_outside_a_path_stays() {
    let first = number_from("DEDUPFS_SEED", 0);
    for seed in first..first + number_from("DEDUPFS_RESTORES", 30) {
        let rng = &mut Rng::with_seed(seed);
        let (fs, other) = (empty_store(), empty_store());
        // The trees start alike, so that many numbers lead to the same path in both.
        change_at_random(&other, &mut rng.clone(), 40);
        change_at_random(&fs, rng, 40);
        change_at_random(&other, rng, 20);
        other.snapshots().create(b"received", &NoProgress).unwrap();
        transfer(&other, &fs).unwrap();
        let mut names = vec![b"received".to_vec()];
        for round in 0..5 {
            names.push(
                fs.snapshots()
                    .create(&[b'0' + round], &NoProgress)
                    .unwrap()
                    .name,
            );
            let changes = rng.usize(..30);
            change_at_random(&fs, rng, changes);
            let name = rng.choice(&names).unwrap();
            let top = root_of(&fs, name);
            let mut paths: Vec<_> = paths_below(&fs, top).into_keys().collect();
            paths.retain(|path| path.len() <= "/a".len());
            let within = rng.choice(paths).filter(|_| rng.bool()).unwrap_or_default();
            let is_inside = |path: &str| path.starts_with(&within);
            let is_outside = |path: &str| !is_inside(path) && !path.is_empty();
            let outside = describe(&fs, Ino::ROOT, is_outside);
            let request = RestoreRequest {
                within: within.clone().into(),
                ..RestoreRequest::whole(name)
            };
            fs.snapshots().restore(&request, &NoProgress).unwrap();

            let context = format!("seed {seed}, round {round}");
            let restored = describe(&fs, Ino::ROOT, is_inside);
            let wanted = describe(&fs, top, is_inside);
            assert_eq!(
                without_numbers(&restored),
                without_numbers(&wanted),
                "{context}"
            );
            assert_eq!(describe(&fs, Ino::ROOT, is_outside), outside, "{context}");
            fs.snapshots().restore(&request, &NoProgress).unwrap();
            assert_eq!(describe(&fs, Ino::ROOT, is_inside), restored, "{context}");
            ensure_clean(&fs).expect(&context);
        }
    }
}

/// With cold caches: the bytes that a restore reads and writes after one change.
fn cost_of_undoing_one_write(directories: usize) -> [u64; 2] {
    let disk = SimulatedDisk::default();
    disk.format(settings()).unwrap();
    let fs = disk.mount().unwrap();
    for directory in 0..directories {
        create(&fs, &format!("{directory}"), libc::S_IFDIR).unwrap();
        for file in 0..400 {
            create(&fs, &format!("{directory}/{file}"), libc::S_IFREG).unwrap();
        }
    }
    let ino = put(&fs, &format!("{}/changed", directories - 1), b"old");
    fs.snapshots().create(b"s", &NoProgress).unwrap();
    fs.files().write(ino, 0, b"new", 0).unwrap();
    fs.close().unwrap();
    drop(fs);

    let disk = CountingDisk::over(disk.shared());
    let fs = Volume::open(disk.shared(), options(), 0).unwrap();
    let request = RestoreRequest::whole(b"s");
    let cost = disk.count(|| drop(fs.snapshots().restore(&request, &NoProgress).unwrap()));
    assert_eq!(read(&fs, ino).unwrap(), b"old");
    [cost.read, cost.written]
}

#[test]
fn undoing_one_write_costs_about_the_same_in_a_tree_of_ten_times_the_size() {
    let [small, large] = [5, 50].map(cost_of_undoing_one_write);
    assert!(large[0] <= 2 * small[0], "{small:?} {large:?}");
    // The snapshot of the state before has a new branch, which counts each of its leaves.
    assert!(large[1] <= small[1] + (16 << 10), "{small:?} {large:?}");
}
