//! Power cuts at every write and sync of seeded workloads.
//!
//! `DEDUPFS_CUTS` sets how many cuts to make at least, and `DEDUPFS_SEED` the first seed.

mod backup;
mod judge;
mod operation;
mod repair;
mod restore;
mod series;
mod snapshots;
mod workload;

use std::collections::BTreeSet;
use std::hash::{BuildHasher, RandomState};

use dedupfs::store::{StoreConfig, config};
use workload::Workload;

use crate::faults::simulated::{SimulatedDisk, SyncSite, nonces, options, settings};
use crate::support::number_from;

/// Every sync must be missed by one of this many workloads.
const TEETH_SEEDS: u64 = 1000;

#[test]
fn no_power_cut_loses_what_was_synced() {
    let (first, wanted) = (
        number_from("DEDUPFS_SEED", 0),
        number_from("DEDUPFS_CUTS", 10_000),
    );
    let (mut seed, mut cuts) = (first, 0);
    while cuts < wanted {
        let mut workload = Workload::new(seed, None);
        let result = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| workload.run()));
        if let Err(error) = result.unwrap_or_else(|_| Err(anyhow::anyhow!("it panicked"))) {
            let story = workload.story.join("\n");
            panic!("{story}\n{error:#}\nreplay with DEDUPFS_SEED={seed} DEDUPFS_CUTS=1");
        }
        (seed, cuts) = (seed + 1, cuts + workload.judge.cuts as u64);
    }
    println!("{cuts} cuts in {} workloads", seed - first);
    assert!(
        seed - first < 6 || nonces::count() > 1000,
        "no nonces were watched"
    );
}

/// This workload is killed between the end of a merge and the removal of its inputs.
#[test]
fn the_index_outlasts_a_cut_after_a_killed_merge() {
    Workload::new(406, None).run().unwrap();
}

#[test]
fn a_seed_replays_to_the_byte() {
    let hasher = RandomState::new();
    for seed in 0..4 {
        let [first, second] = [(); 2].map(|()| {
            let workload = unjudged(seed);
            (hasher.hash_one(workload.disk.image()), workload.story)
        });
        assert_eq!(first, second, "seed {seed}");
    }
}

#[test]
fn settings_that_a_killed_repair_began_to_restore_outlast_a_cut_after_the_next_repair() {
    let mut rng = fastrand::Rng::with_seed(1);
    for lost in [config::FILE, config::COPY] {
        let disk = SimulatedDisk::default();
        disk.format(settings()).unwrap();
        let mut image = disk.image();
        image.destroy(lost);
        let disk = SimulatedDisk::holding(image);
        disk.state().cuts = Some(Vec::new());
        disk.repair(&options()).unwrap();
        let kills = disk.state().cuts.take().unwrap();
        assert!(kills.len() > 3);
        for kill in kills {
            let disk = SimulatedDisk::holding(kill.image);
            disk.repair(&options()).unwrap();
            for _ in 0..10 {
                let disk = SimulatedDisk::holding(disk.image().after_power_cut(&mut rng));
                assert!(StoreConfig::is_whole(&disk), "{lost}");
            }
        }
    }
}

/// Ignoring a sync that is never made means that no cut is tried.
fn unjudged(seed: u64) -> Workload {
    let mut workload = Workload::new(seed, Some((std::panic::Location::caller(), "nothing")));
    workload
        .run()
        .unwrap_or_else(|error| panic!("seed {seed}: {error:#}"));
    workload
}

/// One seeded run under power cuts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Trial {
    Series(u64),
    Workload(u64),
}

impl Trial {
    fn all() -> impl Iterator<Item = Trial> {
        let series = (0..series::SEEDS).map(Trial::Series);
        series.chain((0..TEETH_SEEDS).map(Trial::Workload))
    }

    fn run(self, ignored: Option<SyncSite>) -> anyhow::Result<()> {
        match self {
            Trial::Series(seed) => series::reverse_under_cuts(seed, ignored),
            Trial::Workload(seed) => Workload::new(seed, ignored).run(),
        }
    }
}

#[test]
fn ignoring_any_one_sync_fails_a_workload_that_otherwise_passes() {
    let sites: BTreeSet<_> = (0..30).flat_map(|seed| unjudged(seed).sites).collect();
    assert!(sites.len() >= 19, "only these were reached: {sites:#?}");
    let (mut needless, mut witnesses) = (Vec::new(), BTreeSet::new());
    for site @ (place, what) in sites {
        match Trial::all().find_map(|trial| Some((trial, trial.run(Some(site)).err()?))) {
            Some((trial, error)) => {
                println!("without the {what} sync at {place}, {trial:?}: {error:#}");
                witnesses.insert(trial);
            }
            None => needless.push(format!("the {what} sync at {place}")),
        }
    }
    assert!(needless.is_empty(), "no workload misses {needless:#?}");

    // The control: a trial that fails anyway says nothing about a sync.
    for trial in witnesses {
        if let Err(error) = trial.run(None) {
            panic!("{trial:?} also fails with every sync made: {error:#}");
        }
    }
}
