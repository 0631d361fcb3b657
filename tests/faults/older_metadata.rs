//! A database or a log that has fallen behind the packs, in whole or in part.

use dedupfs::base::progress::NoProgress;
use dedupfs::meta;
use dedupfs::store::job::{Effort, Kind};
use dedupfs::store::journal::log;
use dedupfs::store::{Options, Setting};
use dedupfs::volume::{Status, Volume, fsck};

use crate::faults::simulated::*;
use crate::support::*;

const PAGE: usize = 4096;

fn read_only() -> Options {
    Options {
        writable: false,
        ..options()
    }
}

/// The present packs with the database and the log of `older`.
fn with_metadata_of(older: &Image, mut image: Image) -> SimulatedDisk {
    for name in [meta::FILE, log::FILES[0], log::FILES[1]] {
        image.replace(name, &older.bytes_of(name));
    }
    SimulatedDisk::holding(image)
}

#[track_caller]
fn assert_refused_and_rebuilt(disk: &SimulatedDisk, why: &str, tree: &Tree) {
    let refusal = disk.mount().err().expect("it mounts").to_string();
    assert!(refusal.contains(why), "{refusal}");
    let checked = fsck::check(disk.shared(), read_only(), None, &NoProgress).unwrap();
    assert!(checked.report.problems[0].contains(why), "{checked:?}");
    let reader = Volume::open(disk.shared(), read_only(), 0).unwrap();
    assert_eq!(reader.health(false).unwrap().status, Status::Damaged);
    drop(reader);
    assert!(disk.repair(&options()).unwrap().clean);
    assert!(tree_of(&disk.mount().unwrap()).unwrap() == *tree);
}

#[test]
fn packs_that_old_data_has_moved_to_are_not_taken_for_leftovers() {
    for is_encrypted in [false, true] {
        let (disk, tree) = fill(SimulatedDisk::encrypted_if(is_encrypted));
        let (older, fs) = (disk.image(), disk.mount().unwrap());
        fs.optimize(Some(3), None, &NoProgress).unwrap();
        let copy = with_metadata_of(&older, disk.image());
        assert_refused_and_rebuilt(&copy, "the only copy of some data", &tree);
    }
}

#[test]
fn a_newer_tree_in_the_packs_is_not_taken_for_a_leftover() {
    let (disk, _) = filled();
    let (older, fs) = (disk.image(), disk.mount().unwrap());
    put(&fs, "newer", &noise(9, 30_000));
    fs.commit().unwrap();
    (fs.store()
        .run(&[Kind::Backup], Effort::Thorough, &NoProgress))
    .unwrap();
    fs.commit().unwrap();
    fs.store().commit_to_packs().unwrap();
    let copy = with_metadata_of(&older, disk.image());
    assert_refused_and_rebuilt(&copy, "a newer tree", &tree_of(&fs).unwrap());
}

#[test]
fn damage_in_the_log_costs_only_the_commits_from_there_on() {
    for (is_encrypted, is_unreadable) in [(false, false), (true, false), (false, true)] {
        let (disk, _) = fill(SimulatedDisk::encrypted_if(is_encrypted));
        let fs = disk.mount().unwrap();
        for number in 0..40 {
            let file = put(&fs, &number.to_string(), &noise(number, 1000));
            fs.files().fsync(file).unwrap();
        }
        let mut image = disk.image();
        let used = |name: &str| image.bytes_of(name).iter().rposition(|&byte| byte != 0);
        let name = log::FILES
            .into_iter()
            .max_by_key(|name| used(name))
            .unwrap();
        let at = used(name).unwrap() as u64 * 9 / 10;
        image.is_damaged = true;
        match is_unreadable {
            true => image.set_bad_sector(name, Some(at)),
            false => image.flip(name, at, 1),
        }
        let disk = SimulatedDisk::holding(image);
        assert!(disk.mount().is_err());
        assert!(disk.repair(&options()).unwrap().clean);
        let tree = tree_of(&disk.mount().unwrap()).unwrap();
        for number in 0..30 {
            let file = Node::File(noise(number, 1000).into());
            assert!(tree.get(&number.to_string()) == Some(&file), "{number}");
        }
    }
}

#[test]
fn a_pack_that_is_cut_short_beyond_its_parity_does_not_stop_a_rebuild() {
    let disk = SimulatedDisk::default();
    disk.format(settings()).unwrap();
    let fs = disk.mount().unwrap();
    fs.configure(&[Setting::Parity(1)]).unwrap();
    for number in 0..100 {
        put(&fs, &number.to_string(), &noise(number, 600));
    }
    fs.close().unwrap();
    let mut image = disk.image();
    let packs = image.names.keys().filter(|name| name.ends_with(".pack"));
    let pack = packs
        .max_by_key(|name| image.bytes_of(name).len())
        .unwrap()
        .clone();
    image.replace(&pack, &image.bytes_of(&pack)[..5000]);
    image.destroy(meta::FILE);
    let report = SimulatedDisk::holding(image).repair(&options()).unwrap();
    assert!((1..50).contains(&report.damaged_files.len()), "{report:?}");
}

#[test]
fn an_older_page_of_the_database_with_its_own_check_is_never_read() {
    for is_encrypted in [false, true] {
        let (disk, _) = fill(SimulatedDisk::encrypted_if(is_encrypted));
        let mut older = Vec::new();
        for round in 0..6 {
            let fs = disk.mount().unwrap();
            for number in 0..if round == 0 { 300 } else { 3 } {
                put(&fs, &format!("{round}-{number}"), &noise(number, 20));
            }
            fs.close().unwrap();
            drop(fs);
            older.push(disk.image().bytes_of(meta::FILE));
        }
        let (newest, sound) = (older.pop().unwrap(), disk.image());
        let tree = tree_of(&disk.mount().unwrap()).unwrap();
        let check = if is_encrypted { 32 } else { 4 };
        let mut refusals = 0;
        for old in &older {
            for page in 1..(old.len().min(newest.len()) / PAGE - 1).min(PAGE / check) {
                let (body, check) = (
                    (1 + page) * PAGE..(2 + page) * PAGE,
                    page * check..(page + 1) * check,
                );
                if old[body.clone()] == newest[body.clone()] {
                    continue;
                }
                let mut image = sound.clone();
                image.overwrite(meta::FILE, body.start as u64, &old[body]);
                image.overwrite(meta::FILE, check.start as u64, &old[check]);
                let fs = Volume::open(SimulatedDisk::holding(image).shared(), read_only(), 0);
                match fs.and_then(|fs| tree_of(&fs)) {
                    Ok(found) => assert!(found == tree, "page {page}"),
                    Err(error) => {
                        refusals += usize::from(error.to_string().contains("is an older one"))
                    }
                }
            }
        }
        assert!(refusals > 10, "{refusals}");
    }
}
