//! Power cuts during a restore that takes many transactions.

use std::sync::Mutex;

use dedupfs::base::progress::{NoProgress, Progress, Stopped};
use dedupfs::fs::snapshot::RestoreRequest;
use dedupfs::fs::{Fs, unfinished};
use dedupfs::meta::RowsExt;
use dedupfs::store::Options;
use dedupfs::volume::Volume;
use fastrand::Rng;

use super::judge::{Judge, Remedy, one_of};
use crate::faults::simulated::*;

/// Commits between a restore's batches as a mount would, and keeps the disk as it is then.
struct Committer<'a> {
    fs: &'a Fs,
    disk: &'a SimulatedDisk,
    halfway: Mutex<Vec<Image>>,
}

impl Progress for Committer<'_> {
    fn begin(&self, _stage: &str, _total: u64) {}

    fn advance(&self, _done: u64) -> Result<(), Stopped> {
        let store = self.fs.store();
        if store.rows().get(&unfinished::restore()).unwrap().is_some() {
            store.commit().unwrap();
            self.halfway.lock().unwrap().push(self.disk.image());
        }
        Ok(())
    }
}

#[test]
fn a_restore_of_many_files_is_all_or_nothing() {
    let disk = SimulatedDisk::default();
    disk.format(settings()).unwrap();
    let fs = disk.mount().unwrap();
    let files: Vec<_> = (0..120)
        .map(|it| put(&fs, &it.to_string(), b"old"))
        .collect();
    fs.snapshots().create(b"s", &NoProgress).unwrap();
    let wanted = tree_of(&fs).unwrap();
    create(&fs, "newer", libc::S_IFDIR).unwrap();
    for (number, &ino) in files.iter().enumerate() {
        put(&fs, &format!("newer/{number}"), b"");
        match number % 2 {
            0 => remove(&fs, &number.to_string()),
            _ => fs.files().write(ino, 0, b"newer", 0).unwrap(),
        }
    }
    fs.release_all();
    fs.checkpoint().unwrap();
    let allowed = [tree_of(&fs).unwrap(), wanted];

    disk.state().cuts = Some(Vec::new());
    let committer = Committer {
        fs: &fs,
        disk: &disk,
        halfway: Mutex::default(),
    };
    let request = RestoreRequest::whole(b"s");
    fs.snapshots().restore(&request, &committer).unwrap();
    let cuts = disk.state().cuts.take().unwrap();
    let mut judge = Judge {
        rng: Rng::with_seed(1),
        ignored: None,
        cuts: 0,
    };
    judge.try_each(&cuts, Remedy::Mount, &allowed).unwrap();

    let halfway = committer.halfway.into_inner().unwrap();
    assert!(halfway.len() >= 2);
    for image in halfway {
        let disk = SimulatedDisk::holding(image);
        let read_only = Options {
            writable: false,
            ..options()
        };
        let reader = Volume::open(disk.shared(), read_only, 0).unwrap();
        one_of(&allowed[..1], &reader).unwrap();
        ensure_clean(&reader).unwrap();
        drop(reader);

        disk.state().cuts = Some(Vec::new());
        assert!(disk.repair(&options()).unwrap().clean);
        one_of(&allowed[1..], &disk.mount().unwrap()).unwrap();
        let cuts = disk.state().cuts.take().unwrap();
        judge.try_each(&cuts, Remedy::Mount, &allowed[1..]).unwrap();
    }
}
