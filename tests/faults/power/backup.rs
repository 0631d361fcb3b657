//! Power cuts during backups of a changing tree.

use std::fs;
use std::path::Path;

use dedupfs::backup::{Backup, Excludes, Input, Means, Report, Scope, Sources};
use dedupfs::fs::Fs;
use dedupfs::repository::{Local, Plan, Repository};
use fastrand::Rng;

use super::judge::{Judge, Remedy};
use crate::faults::simulated::*;
use crate::support::{edited, noise, prose};

fn back_up(fs: &Fs, directory: &Path, name: &str) {
    let sources = Sources::new(directory, &[directory.into()]).unwrap();
    let scope = Scope {
        excludes: Excludes::new(&sources, &[], &[]).unwrap(),
        sources,
        excludes_caches: false,
        stays_on_file_system: false,
        own: Vec::new(),
    };
    let plan = Plan {
        series: b"s".into(),
        is_series_chosen: true,
        name: Some(name.into()),
        time: None,
        is_dry_run: false,
    };
    let means = Means {
        memory: options().memory,
        device: options().device,
        threads: 1,
    };
    let repository = Local::new(fs);
    let backup = Backup::new(&repository, repository.begin(&plan).unwrap(), means);
    backup
        .run(Input::Files(&scope), &Report::default())
        .unwrap();
}

#[test]
fn a_backup_is_whole_or_not_there_and_lasts_once_it_is_reported() {
    for seed in 0..2 {
        let source = tempfile::tempdir().unwrap();
        let (disk, mut before) = fill(SimulatedDisk::encrypted_if(seed == 1));
        let fs = disk.mount().unwrap();
        let mut judge = Judge {
            rng: Rng::with_seed(seed),
            ignored: None,
            cuts: 0,
        };
        let mut files = vec![noise(1, 50_000), noise(2, 40_000), prose(4, 30_000)];
        for night in 0..5 {
            let name = format!("s@{night}");
            let mut after = before.clone();
            after.insert(format!(".snapshots/{name}"), Node::Directory);
            files[night] = edited(&files[night], seed, 3000);
            files.push(prose(night as u64, 500));
            for (number, bytes) in files.iter().enumerate() {
                let path = source.path().join(number.to_string());
                if fs::read(&path).ok().as_ref() != Some(bytes) {
                    fs::write(path, bytes).unwrap();
                }
                after.insert(
                    format!(".snapshots/{name}/{number}"),
                    Node::File(bytes.clone().into()),
                );
            }

            disk.state().cuts = Some(Vec::new());
            back_up(&fs, source.path(), &name);
            let cuts = disk.state().cuts.take().unwrap();
            let allowed = [before, after.clone()];
            judge.try_each(&cuts, Remedy::Mount, &allowed).unwrap();
            judge.try_promise(&disk, &allowed[1..]).unwrap();
            before = after;
        }
        assert!(judge.cuts > 30, "{} cuts", judge.cuts);
    }
}
