//! Any two files of an aged store are damaged. Recovery must not make that worse, nor call it well.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use dedupfs::base::progress::NoProgress;
use dedupfs::fs::{Fs, Ino};
use dedupfs::meta;
use dedupfs::store::job::{Effort, Kind};
use dedupfs::store::journal::log;
use dedupfs::store::{Options, Setting};
use dedupfs::volume::fsck::{self, DataPass};
use dedupfs::volume::{Status, Volume};
use fastrand::Rng;

use crate::faults::simulated::*;
use crate::support::*;

/// A store with a past.
struct Aged {
    /// The disk after each of its commits. The last is the present.
    images: Vec<Image>,
    trees: Vec<Tree>,
}

/// What reading each file gives, by path.
type Reads = BTreeMap<String, Option<Vec<u8>>>;

impl Aged {
    /// The lowest bit of the seed encrypts, and the next ends the last mount with a kill.
    fn new(seed: u64) -> Result<Aged> {
        let disk = SimulatedDisk::encrypted_if(seed & 1 == 1);
        disk.format(settings())?;
        let (fs, rng) = (disk.mount()?, &mut Rng::with_seed(seed));
        fs.configure(&[Setting::Parity(1)])?;
        let mut aged = Aged {
            images: Vec::new(),
            trees: Vec::new(),
        };
        let mut names = Vec::new();
        for round in 0..6 {
            for number in 0..4 {
                let (own, len) = (rng.u64(..), rng.usize(100..12_000));
                let bytes = match number {
                    0 => noise(own, len),
                    1 => edited(&noise(seed, len), own, 1500),
                    _ => prose(own, len),
                };
                let name = format!("{round}-{number}");
                put(&fs, &name, &bytes);
                names.push(name);
                aged.remember(&disk, &fs)?;
            }
            remove(&fs, &names.swap_remove(rng.usize(..names.len())));
            aged.remember(&disk, &fs)?;
            match round {
                0 | 3 => drop(fs.snapshots().create(&[b'a' + round], &NoProgress)?),
                1 | 4 => drop(fs.optimize(Some(3), None, &NoProgress)?),
                2 => drop(fs.collect(Effort::Exhaustive, &NoProgress)?),
                // A mount's jobs move data and remove packs with no checkpoint after them.
                _ => {
                    fs.snapshots().delete(&[b"a".into()])?;
                    aged.remember(&disk, &fs)?;
                    for kinds in [Kind::RECLAIMING, &[Kind::Backup]] {
                        fs.store().run(kinds, Effort::Exhaustive, &NoProgress)?;
                    }
                }
            }
            aged.remember(&disk, &fs)?;
        }
        if seed & 2 == 0 {
            fs.close()?;
            aged.images.push(disk.image());
        }
        Ok(aged)
    }

    fn remember(&mut self, disk: &SimulatedDisk, fs: &Fs) -> Result<()> {
        fs.commit()?;
        self.images.push(disk.image());
        self.trees.push(tree_of(fs)?);
        Ok(())
    }

    /// Packs would crowd out the other kinds of file, so the kind is chosen first.
    fn damage_one_file(&self, image: &mut Image, spared: &str, rng: &mut Rng) -> (String, String) {
        let name = loop {
            let kinds = [
                "meta.", "meta.", "log.", "log.", ".pack", ".pack", ".parity", "index/", ".json",
            ];
            let kind = rng.choice(kinds).unwrap();
            // The two copies of the settings are each other's parity.
            let is_spared =
                |name: &str| name == spared || (kind == ".json" && spared.contains(kind));
            let names = image
                .names
                .keys()
                .filter(|name| name.contains(kind) && !is_spared(name));
            let names: Vec<_> = names
                .filter(|name| !image.bytes_of(name).is_empty())
                .collect();
            if let Some(name) = rng.choice(names) {
                break name.clone();
            }
        };
        let bytes = image.bytes_of(&name);
        let at = rng.usize(..bytes.len());
        let older = self.images.iter().filter(|it| it.names.contains_key(&name));
        let older = rng.choice(older.collect::<Vec<_>>()).unwrap();
        let how = rng.choice(["deleted", "cut short", "zeroed", "older", "unreadable"]);
        match how.unwrap() {
            "deleted" => image.destroy(&name),
            "cut short" => image.replace(&name, &bytes[..at]),
            "zeroed" => image.replace(&name, &vec![0; bytes.len()]),
            "older" => image.replace(&name, &older.bytes_of(&name)),
            _ => image.set_bad_sector(&name, Some(at as u64)),
        }
        image.is_damaged = true;
        (name, format!("{} ({at})", how.unwrap()))
    }

    /// No file is ever written twice, so a path has only one right content.
    fn read_all(&self, fs: &Fs) -> Result<Reads> {
        let mut reads = Reads::new();
        let mut directories = vec![
            (Ino::ROOT, String::new()),
            (Ino::SNAPSHOTS, ".snapshots/".into()),
        ];
        while let Some((directory, prefix)) = directories.pop() {
            let Ok(entries) = fs.tree().list(directory, 2, usize::MAX) else {
                reads.insert(prefix.trim_end_matches('/').into(), None);
                continue;
            };
            for (_, entry) in entries {
                let path = prefix.clone() + &String::from_utf8_lossy(&entry.name);
                if entry.is_dir() {
                    directories.push((entry.ino, path + "/"));
                    continue;
                }
                let found = read(fs, entry.ino).ok();
                let right = self.trees.iter().find_map(|tree| tree.get(&path));
                if let (Some(found), Some(Node::File(right))) = (&found, right) {
                    ensure!(*found == **right, "{path} has wrong bytes");
                }
                reads.insert(path, found);
            }
        }
        Ok(reads)
    }

    /// Those of the files that have not been deleted.
    fn readable(&self, reads: &Reads) -> BTreeSet<String> {
        let present = self.trees.last().unwrap().keys();
        let is_readable = |path: &&String| reads.get(*path).is_some_and(Option::is_some);
        present.filter(is_readable).cloned().collect()
    }

    /// The files that a reader gets at once, or a repair from the packs alone.
    fn still_there(&self, image: &Image) -> Result<BTreeSet<String>> {
        let mut there = BTreeSet::new();
        let read_only = Options {
            writable: false,
            ..options()
        };
        if let Ok(fs) = Volume::open(SimulatedDisk::holding(image.clone()).shared(), read_only, 0) {
            there = self.readable(&self.read_all(&fs)?);
        }
        let mut packs_alone = image.clone();
        for name in [meta::FILE, log::FILES[0], log::FILES[1]] {
            packs_alone.destroy(name);
        }
        let disk = SimulatedDisk::holding(packs_alone);
        disk.repair(&options()).context("with the packs alone")?;
        there.extend(self.readable(&self.read_all(&*disk.mount()?)?));
        Ok(there)
    }

    fn recover(&self, image: Image, mounts_first: bool) -> Result<()> {
        let still_there = self.still_there(&image)?;
        let disk = SimulatedDisk::holding(image);
        if mounts_first && let Ok(fs) = disk.mount() {
            self.read_all(&fs)?;
            // These may fail on a damaged store, but must do no harm.
            let _ = fs.collect(Effort::Exhaustive, &NoProgress);
            let _ = fs.close();
        }
        let repair = || {
            let pass = DataPass::default();
            fsck::repair(disk.shared(), options(), Some(pass), &NoProgress).map(|it| it.report)
        };
        let first = repair().context("the repair")?;
        let second = repair().context("the second repair")?;
        ensure!(second.mended.is_empty(), "after {first:?} came {second:?}");

        let fs = disk.mount().context("the mount after the repair")?;
        let status = fs.health(false)?.status;
        let reads = self.read_all(&fs)?;
        let lost = &still_there - &self.readable(&reads);
        ensure!(lost.is_empty(), "{lost:?} were still there; {first:?}");
        let unreadable = reads.iter().filter(|(_, found)| found.is_none());
        let named: BTreeSet<_> = second.damaged_files.iter().collect();
        // A snapshot with a damaged page is named as a whole.
        let as_named = |path| {
            let whole = named.iter().find(|top| Path::new(path).starts_with(top));
            whole.map_or(path, |whole| *whole)
        };
        let unreadable: BTreeSet<_> = unreadable.map(|(path, _)| as_named(path)).collect();
        ensure!(
            named == unreadable,
            "{unreadable:?} are unreadable; {second:?}"
        );
        ensure!(
            unreadable.is_empty() || status == Status::Damaged,
            "health says {status:?}; {second:?}"
        );
        Ok(())
    }
}

#[test]
fn recovery_from_damage_to_any_two_files_makes_nothing_worse() {
    let (first, count) = (
        number_from("DEDUPFS_SEED", 0),
        number_from("DEDUPFS_DAMAGES", 200),
    );
    let mut stores = BTreeMap::new();
    let mut failures = Vec::new();
    for seed in first..first + count {
        let store = seed / 400 * 4 + seed % 4;
        let aged = stores
            .entry(store)
            .or_insert_with(|| Aged::new(store).unwrap());
        let (mut image, rng) = (
            aged.images.last().unwrap().clone(),
            &mut Rng::with_seed(seed),
        );
        let one = aged.damage_one_file(&mut image, "", rng);
        let other = aged.damage_one_file(&mut image, &one.0, rng);
        if let Err(error) = aged.recover(image, rng.bool()) {
            failures.push(format!("seed {seed}: {one:?}, {other:?}: {error:#}"));
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}
