//! Power cuts while the optimizer turns a series of versions round, which few workloads come to.

use dedupfs::base::progress::NoProgress;
use dedupfs::meta;
use fastrand::Rng;

use super::judge::{Judge, Remedy};
use crate::faults::simulated::*;
use crate::support::{edited, noise};

#[test]
fn no_cut_during_a_reversal_loses_a_version() {
    for seed in 0..2 {
        let disk = SimulatedDisk::encrypted_if(seed == 1);
        disk.format(settings()).unwrap();
        let fs = disk.mount().unwrap();
        let mut bytes = noise(seed, 40_000);
        for version in 0..6 {
            bytes = edited(&bytes, version, 1000);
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

        disk.state().cuts = Some(Vec::new());
        fs.optimize(Some(3), None, &NoProgress).unwrap();
        let mut cuts = disk.state().cuts.take().unwrap();
        assert!(fs.stats().unwrap().base_only_bytes < 10_000);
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
