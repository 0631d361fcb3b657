//! Parity, and the mending of the database, on a simulated disk.

use std::collections::BTreeSet;

use dedupfs::base::progress::NoProgress;
use dedupfs::check::{self, DataCursor};
use dedupfs::meta;
use dedupfs::store::scrub::Finding;
use dedupfs::store::{Backend, Options, Setting};
use dedupfs::volume::{Status, Volume};
use fastrand::Rng;

use crate::faults::simulated::*;
use crate::support::counting::CountingDisk;
use crate::support::*;

const BLOCK: u64 = 4096;

/// With parity, a snapshot and an index on disk.
fn protected(is_encrypted: bool) -> (Image, Tree) {
    let (disk, _) = fill(SimulatedDisk::encrypted_if(is_encrypted));
    let fs = disk.mount().unwrap();
    fs.configure(&[Setting::Parity(1)]).unwrap();
    fs.snapshots().create(b"kept", &NoProgress).unwrap();
    put(&fs, "newer", &noise(5, 30_000));
    fs.close().unwrap();
    (disk.image(), tree_of(&fs).unwrap())
}

fn names_ending(image: &Image, end: &str) -> Vec<String> {
    let names = image.names.keys().filter(|name| name.ends_with(end));
    names.cloned().collect()
}

fn spoil_block(image: &mut Image, name: &str, rng: &mut Rng) {
    let blocks = (image.bytes_of(name).len() as u64).div_ceil(BLOCK);
    let bytes = match rng.u8(..3) {
        0 => vec![0; BLOCK as usize],
        1 => noise(rng.u64(..), BLOCK as usize),
        _ => noise(rng.u64(..), rng.usize(1..512)),
    };
    image.overwrite(name, rng.u64(..blocks) * BLOCK, &bytes);
}

fn scrub(fs: &Volume) -> Vec<Finding> {
    let (mut next, mut findings) = (Some(DataCursor::default()), Vec::new());
    while let Some(from) = next {
        let slice = check::data_slice(fs.store(), from, None).unwrap();
        findings.extend(slice.findings);
        next = slice.next;
    }
    findings
}

fn read_only(disk: &SimulatedDisk) -> Volume {
    let options = Options {
        writable: false,
        ..options()
    };
    Volume::open(disk.shared(), options, 0).unwrap()
}

/// One bad block in each of a few files is always within the parity, or within what a repair mends.
#[test]
fn random_damage_to_every_kind_of_file_loses_nothing_and_is_never_read_as_data() {
    let stores = [false, true].map(protected);
    let mut kinds = BTreeSet::new();
    let mut healed = 0;
    for seed in 0..1000 {
        let mut rng = Rng::with_seed(seed);
        let (sound, tree) = &stores[seed as usize % 2];
        let mut image = sound.clone();
        let is_a_file = |name: &&String| {
            !["packs", "index"].contains(&name.as_str()) && !sound.bytes_of(name).is_empty()
        };
        let mut names: Vec<_> = sound.names.keys().filter(is_a_file).collect();
        rng.shuffle(&mut names);
        names.truncate(rng.usize(1..4));
        // The two copies of the settings are each other's parity.
        if names.iter().filter(|name| name.ends_with(".json")).count() == 2 {
            names.truncate(1);
        }
        // The smallest pack has one block of parity.
        names.retain(|name| !name.ends_with(".parity") || seed % 4 < 2);
        let with_parity: Vec<String> = names
            .iter()
            .map(|name| name.replace(".parity", ".pack"))
            .collect();
        names.retain(|name| {
            !name.ends_with(".pack") || with_parity.iter().filter(|it| it == name).count() == 1
        });
        for name in &names {
            spoil_block(&mut image, name, &mut rng);
            kinds.insert(name.replace(|it: char| it.is_ascii_digit(), ""));
        }
        let disk = SimulatedDisk::holding(image);
        let read_all = || {
            disk.mount().and_then(|fs| {
                let found = tree_of(&fs)?;
                assert!(
                    found == *tree,
                    "seed {seed}: wrong bytes after damage to {names:?}"
                );
                scrub(&fs);
                Ok((fsck(&fs)?.clean, fs.health(false)?.vitals.healed_chunks))
            })
        };
        match read_all() {
            Ok((true, chunks)) => healed += chunks,
            _ => {
                assert!(
                    names
                        .iter()
                        .any(|name| !name.ends_with(".pack") && !name.ends_with(".parity")),
                    "seed {seed}: {names:?}"
                );
                let report = disk
                    .repair(&options())
                    .unwrap_or_else(|error| panic!("seed {seed}: {error}"));
                assert!(
                    report.clean && read_all().unwrap().0,
                    "seed {seed}: {names:?}, {report:?}"
                );
            }
        }
    }
    assert!(
        kinds.len() >= 7 && healed > 500,
        "{healed} healed in {kinds:?}"
    );
}

#[test]
fn damage_beyond_the_parity_gives_errors_and_never_wrong_bytes() {
    let (sound, tree) = protected(false);
    let names = [
        names_ending(&sound, ".pack"),
        names_ending(&sound, ".parity"),
    ]
    .concat();
    let mut losses = 0;
    for seed in 0..200 {
        let mut rng = Rng::with_seed(seed);
        let mut image = sound.clone();
        for _ in 0..rng.usize(10..80) {
            spoil_block(&mut image, rng.choice(&names).unwrap(), &mut rng);
        }
        let fs = SimulatedDisk::holding(image).mount().unwrap();
        for (path, node) in &tree {
            let Node::File(bytes) = node else { continue };
            match fs
                .tree()
                .resolve(path.as_ref())
                .and_then(|ino| read(&fs, ino))
            {
                Ok(found) => assert!(found == **bytes, "seed {seed}: {path}"),
                Err(_) => losses += 1,
            }
        }
    }
    assert!(losses > 50, "only {losses} reads failed");
}

#[test]
fn a_sector_that_stays_unreadable_costs_no_byte() {
    let (mut image, tree) = protected(true);
    image.is_damaged = true;
    for name in names_ending(&image, ".pack") {
        image.set_bad_sector(&name, Some(100));
    }
    let fs = SimulatedDisk::holding(image).mount().unwrap();
    assert!(tree_of(&fs).unwrap() == tree);
    assert_eq!(fs.health(false).unwrap().status, Status::Attention);
    let report = fsck(&fs).unwrap();
    assert!(
        report.damaged_files.is_empty() && report.problems[0].contains("can be rebuilt"),
        "{report:?}"
    );
}

#[test]
fn a_read_only_store_heals_in_memory_and_writes_nothing() {
    let (mut image, tree) = protected(false);
    for name in names_ending(&image, ".pack") {
        image.overwrite(&name, 30, &[7; 100]);
    }
    let disk = SimulatedDisk::holding(image);
    disk.state().cuts = Some(Vec::new());
    let fs = read_only(&disk);
    assert!(tree_of(&fs).unwrap() == tree);
    assert!(
        scrub(&fs)
            .iter()
            .all(|it| matches!(it, Finding::Pack(_, false)))
    );
    assert!(fs.health(false).unwrap().vitals.healed_chunks > 0);
    assert_eq!(disk.state().cuts.as_ref().unwrap().len(), 0);
}

#[test]
fn a_power_cut_while_healing_or_renewing_parity_loses_nothing() {
    let (sound, tree) = protected(true);
    let mut image = sound.clone();
    let mut rng = Rng::with_seed(1);
    for (number, name) in names_ending(&sound, ".parity").iter().enumerate() {
        let pack = name.replace(".parity", ".pack");
        spoil_block(&mut image, [name, &pack][number % 2], &mut rng);
    }
    let disk = SimulatedDisk::holding(image);
    let fs = disk.mount().unwrap();
    disk.state().cuts = Some(Vec::new());
    assert!(scrub(&fs).len() >= 4);
    let cuts = disk.state().cuts.take().unwrap();
    for cut in cuts {
        let fs = SimulatedDisk::holding(cut.image.after_power_cut(&mut rng))
            .mount()
            .unwrap();
        assert!(tree_of(&fs).unwrap() == tree);
    }
    let after = SimulatedDisk::holding(disk.image().after_power_cut(&mut rng));
    assert_eq!(scrub(&read_only(&after)), []);
}

#[test]
fn the_parity_of_another_pack_changes_nothing() {
    let (mut image, _) = protected(false);
    let parity = names_ending(&image, ".parity");
    image.overwrite(&parity[0], 0, &image.bytes_of(&parity[1]));
    let pack = parity[0].replace(".parity", ".pack");
    image.overwrite(&pack, 5000, &[1; 10]);
    let damaged = image.bytes_of(&pack);
    let disk = SimulatedDisk::holding(image);
    assert!(tree_of(&disk.mount().unwrap()).is_err());
    assert!(disk.image().bytes_of(&pack) == damaged);
}

#[test]
fn snapshots_survive_the_loss_of_a_whole_pack_of_their_pages() {
    let (sound, tree) = protected(false);
    let fs = SimulatedDisk::holding(sound.clone()).mount().unwrap();
    let entries = meta::RowsExt::first(
        &fs.store().rows(),
        &dedupfs::pack::parity::rows::entries(),
        meta::ALL,
        usize::MAX,
    )
    .unwrap();
    let of_pages: Vec<_> = entries
        .iter()
        .filter(|(_, entry)| entry.is_of_pages)
        .collect();
    assert!(!of_pages.is_empty());
    for loses_the_database in [false, true] {
        let mut image = sound.clone();
        for (number, _) in &of_pages {
            image.destroy(&dedupfs::pack::PackId(*number).file());
        }
        let disk = SimulatedDisk::holding(image);
        if loses_the_database {
            disk.state().image.destroy(meta::FILE);
            assert!(disk.repair(&options()).unwrap().clean);
        }
        let fs = disk.mount().unwrap();
        assert!(tree_of(&fs).unwrap() == tree);
        ensure_clean(&fs).unwrap();
    }
}

#[test]
fn a_bad_page_of_the_database_is_mended_without_reading_all_packs() {
    let disk = SimulatedDisk::default();
    disk.format(settings()).unwrap();
    let fs = disk.mount().unwrap();
    for number in 0..200 {
        put(&fs, &format!("file {number}"), &noise(number, 20_000));
    }
    fs.close().unwrap();
    let tree = tree_of(&fs).unwrap();
    drop(fs);
    let sound = disk.image();
    let reads_of_repair = |image: Image| {
        let disk = SimulatedDisk::holding(image);
        let counting = CountingDisk::over(disk.shared());
        let backend = Backend::local(counting.shared());
        let mut is_rebuilt = false;
        let counts = counting.count(|| {
            let so_far =
                check::prepare_repair(&backend, &options(), Default::default(), &NoProgress)
                    .unwrap();
            is_rebuilt = so_far.mended_count > 0;
            assert!(
                check::repair(&backend, &options(), &[], so_far, &NoProgress)
                    .unwrap()
                    .clean
            );
        });
        assert!(tree_of(&disk.mount().unwrap()).unwrap() == tree);
        is_rebuilt.then_some(counts.read_from_packs)
    };
    let mut without_database = sound.clone();
    without_database.destroy(meta::FILE);
    let all = reads_of_repair(without_database).unwrap();
    let mut rng = Rng::with_seed(1);
    let mut reads = Vec::new();
    while reads.len() < 12 {
        let mut image = sound.clone();
        spoil_block(&mut image, meta::FILE, &mut rng);
        reads.extend(reads_of_repair(image));
    }
    // Without a few of its pages a database does not open, and in a small one those are a good share.
    reads.sort_unstable();
    assert!(reads[6] < all / 20, "{reads:?} of {all}");
}
