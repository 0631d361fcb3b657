//! Power cuts while the optimizer turns a series of versions round, which few workloads come to.

use anyhow::{Result, ensure};
use dedupfs::base::progress::NoProgress;
use dedupfs::chunk::Algorithm;
use dedupfs::meta;
use dedupfs::store::journal::log;
use dedupfs::store::{Options, Settings};
use dedupfs::volume::Volume;
use fastrand::Rng;

use super::judge::{Judge, Remedy};
use crate::faults::simulated::*;
use crate::support::{edited, noise};

pub const SEEDS: u64 = 6;
const CHUNK: usize = 8192;

/// The last three of six versions, and the start of the first. They are so short that a commit may
/// keep what is added to a pack in the log alone.
fn holding_a_series(seed: u64) -> Result<SimulatedDisk> {
    let disk = SimulatedDisk::encrypted_if(seed % 2 == 1);
    disk.format(Settings {
        chunker: Algorithm::Fixed,
        chunk_size: CHUNK,
        ..settings()
    })?;
    let fs = disk.mount()?;
    let mut bytes = noise(seed, 6 * CHUNK);
    put(&fs, "start", &bytes[..CHUNK]);
    for version in 0..6 {
        put(&fs, &version.to_string(), &bytes);
        fs.commit()?;
        bytes = edited(&bytes, version, 250);
    }
    for version in 0..3 {
        remove(&fs, &version.to_string());
    }
    fs.close()?;
    Ok(disk)
}

/// Each cut must mount whole, and must be rebuilt whole from its packs alone.
pub fn reverse_under_cuts(seed: u64, ignored: Option<SyncSite>) -> Result<()> {
    fastrand::seed(seed);
    with_time_stopped(|| reverse_and_judge(seed, ignored))
}

fn reverse_and_judge(seed: u64, ignored: Option<SyncSite>) -> Result<()> {
    let disk = holding_a_series(seed)?;
    // A pack that fills is synced for that reason.
    let roomy = Options {
        pack_size: Some(1 << 20),
        ..options()
    };
    let fs = Volume::open(disk.shared(), roomy, 0)?;
    let allowed = [tree_of(&fs)?];
    let before = fs.stats()?.base_only_bytes;
    disk.state().ignored = ignored;
    disk.state().cuts = Some(Vec::new());
    fs.optimize(Some(3), None, &NoProgress)?;
    let mut cuts = disk.state().cuts.take().unwrap_or_default();
    let after = fs.stats()?.base_only_bytes;
    ensure!(after < before / 2, "{after} of {before} are only bases");

    let mut judge = Judge {
        rng: Rng::with_seed(seed),
        ignored,
        cuts: 0,
    };
    judge.try_each(&cuts, Remedy::Mount, &allowed)?;
    for cut in &mut cuts {
        for file in [meta::FILE].into_iter().chain(log::FILES) {
            cut.image.destroy(file);
        }
    }
    judge.try_each(&cuts, Remedy::Repair, &allowed)
}

#[test]
fn no_cut_during_a_reversal_loses_a_version() {
    for seed in 0..SEEDS {
        reverse_under_cuts(seed, None).unwrap_or_else(|error| panic!("seed {seed}: {error:#}"));
    }
}
