//! Power cuts while the optimizer turns a series of versions round, which few workloads come to.

use dedupfs::base::progress::NoProgress;
use dedupfs::meta;
use dedupfs::store::Settings;
use fastrand::Rng;

use super::judge::{Judge, Remedy};
use crate::faults::simulated::*;
use crate::support::{edited, noise};

#[test]
fn no_cut_during_a_reversal_loses_a_version() {
    for seed in 0..2 {
        let disk = SimulatedDisk::encrypted_if(seed == 1);
        let settings = Settings {
            chunk_size: 16 << 10,
            ..settings()
        };
        disk.format(settings).unwrap();
        let fs = disk.mount().unwrap();
        let mut bytes = noise(seed, 80_000);
        for version in 0..6 {
            bytes = edited(&bytes, version, 250);
            put(&fs, &version.to_string(), &bytes);
            fs.commit().unwrap();
        }
        for version in 0..3 {
            remove(&fs, &version.to_string());
        }
        fs.close().unwrap();
        drop(fs);
        let fs = disk.mount().unwrap();
        let allowed = [tree_of(&fs).unwrap()];

        let base_only = || fs.stats().unwrap().base_only_bytes;
        let before = base_only();
        disk.state().cuts = Some(Vec::new());
        fs.optimize(Some(3), None, &NoProgress).unwrap();
        let mut cuts = disk.state().cuts.take().unwrap();
        assert!(base_only() < before / 2, "{} of {before}", base_only());
        let mut judge = Judge {
            rng: Rng::with_seed(seed),
            ignored: None,
            cuts: 0,
        };
        judge.try_each(&cuts, Remedy::Mount, &allowed).unwrap();
        for cut in &mut cuts {
            cut.image.destroy(meta::FILE);
        }
        judge.try_each(&cuts, Remedy::Repair, &allowed).unwrap();
    }
}
