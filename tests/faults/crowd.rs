//! Everything at once, on real threads and on a disk that keeps filling. Nothing may hang, only a lack
//! of space may fail anything, and deleting everything gives the space back.

use std::collections::VecDeque;
use std::fs;
use std::io;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread;

use fastrand::Rng;

use super::small_disk::{MIB, OnSmallDisk, write_and_sync};
use crate::support::mapped::Mapped;
use crate::support::*;

/// The crowd goes on until the writers have written so many files, and the disk has been full.
const FILES: u64 = 240;
const REFUSALS: u64 = 30;
const WRITERS: u64 = 3;

struct Crowd<'a> {
    site: &'a Site,
    /// Takes the site's pushes.
    backup: Site,
    /// Has a snapshot to push to the site.
    source: Site,
    files: AtomicU64,
    refusals: AtomicU64,
}

fn contents(seed: u64) -> Vec<u8> {
    let len = 1 << Rng::with_seed(seed).u32(12..22);
    match seed % 3 {
        0 => noise(seed, len),
        1 => prose(seed, len),
        _ => edited(&noise(0, len), seed, 3000),
    }
}

impl Crowd<'_> {
    fn goes_on(&self) -> bool {
        self.files.load(SeqCst) < FILES || self.refusals.load(SeqCst) < REFUSALS
    }

    #[track_caller]
    fn had_room(&self, result: io::Result<()>) -> bool {
        let Err(error) = result else { return true };
        assert_eq!(error.raw_os_error(), Some(libc::ENOSPC), "{error}");
        self.refusals.fetch_add(1, SeqCst);
        false
    }

    #[track_caller]
    fn ran(&self, arguments: &[&str]) -> bool {
        let output = self.site.run(arguments);
        let is_full = String::from_utf8_lossy(&output.stderr).contains("is full");
        assert!(
            output.status.success() || is_full,
            "{arguments:?}: {output:?}"
        );
        output.status.success()
    }

    /// Deletes some files whenever the disk is full, and checks each one before it goes.
    fn write(&self, mut rng: Rng) {
        let path = |seed: u64| self.site.path(seed.to_string());
        let mut kept = VecDeque::new();
        while self.goes_on() {
            let seed = rng.u64(..);
            if self.had_room(write_and_sync(&path(seed), &contents(seed))) {
                kept.push_back(seed);
                self.files.fetch_add(1, SeqCst);
                continue;
            }
            for seed in kept.drain(..rng.usize(..=kept.len().min(8))) {
                assert_holds(&path(seed), &contents(seed));
                fs::remove_file(path(seed)).unwrap();
            }
        }
        (kept.into_iter()).for_each(|seed| assert_holds(&path(seed), &contents(seed)));
    }

    fn change_a_mapped_file(&self, mut rng: Rng) {
        let mut mapped = Mapped::of(&self.site.path("mapped"));
        while self.goes_on() {
            mapped.write(rng.usize(..MIB), &noise(rng.u64(..), 100_000));
            if rng.u8(..8) == 0 {
                self.had_room(mapped.file.sync_all());
            }
            thread::sleep(std::time::Duration::from_millis(20));
        }
    }

    fn take_and_push_snapshots(&self, mut rng: Rng) {
        while self.goes_on() {
            let name = rng.u64(..).to_string();
            if self.ran(&["snapshot", "create", "mnt", &name]) {
                if rng.bool() {
                    let backup = self.backup.store.to_str().unwrap();
                    self.site.ok(&["push", "mnt", backup, "--snapshot", &name]);
                }
                self.site.ok(&["snapshot", "delete", "mnt", &name]);
            }
        }
    }

    fn pull(&self) {
        while self.goes_on() {
            if self.ran(&["pull", self.source.store.to_str().unwrap(), "mnt"]) {
                assert_holds(
                    &self.site.path(".snapshots/pulled/file"),
                    &prose(1, 2 * MIB),
                );
                self.site.ok(&["snapshot", "delete", "mnt", "pulled"]);
            }
        }
    }

    fn tidy(&self, mut rng: Rng) {
        while self.goes_on() {
            self.ran(&[rng.choice(["optimize", "gc", "stats"]).unwrap(), "mnt"]);
        }
    }

    /// The others stop too if `work` fails.
    fn join(&self, work: impl FnOnce()) {
        let ended = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
        self.files.store(FILES, SeqCst);
        self.refusals.store(REFUSALS, SeqCst);
        ended.unwrap();
    }
}

fn crowd(site: &Site) {
    let seed = number_from("DEDUPFS_SEED", 1);
    let source = Site::mounted(&[]);
    fs::write(source.path("file"), prose(1, 2 * MIB)).unwrap();
    source.ok(&["snapshot", "create", "mnt", "pulled"]);
    write_and_sync(&site.path("mapped"), &noise(1, 2 * MIB)).unwrap();
    let crowd = &Crowd {
        site,
        backup: Site::mounted(&[]),
        source,
        files: AtomicU64::new(0),
        refusals: AtomicU64::new(0),
    };
    let rng = |number: u64| Rng::with_seed(seed << 8 | number);
    site.without_hanging(|| {
        thread::scope(|scope| {
            for writer in 0..WRITERS {
                scope.spawn(move || crowd.join(|| crowd.write(rng(writer))));
            }
            scope.spawn(|| crowd.join(|| crowd.change_a_mapped_file(rng(10))));
            scope.spawn(|| crowd.join(|| crowd.take_and_push_snapshots(rng(11))));
            scope.spawn(|| crowd.join(|| crowd.tidy(rng(12))));
            scope.spawn(|| crowd.join(|| crowd.pull()));
        });
        site.assert_clean();
        site.sh("rm ./*");
        // This also drops what a pull that met the full disk has left.
        site.ok(&["gc", "mnt", "--all"]);
    });
    assert!(site.disk_usage() < 4 * MIB as u64, "{}", site.stats());
    write_and_sync(&site.path("new"), &noise(2, 24 * MIB)).unwrap();
    site.check_and_remount(&[]);
    crowd.backup.assert_clean();
}

#[test]
fn at_its_max_size_nothing_hangs_and_deleting_gives_all_back() {
    crowd(&Site::mounted(&["--max-size", "40M"]));
}

#[test]
fn on_a_full_ext4_nothing_hangs_and_deleting_gives_all_back() {
    if has_root_for("a full ext4") {
        crowd(&OnSmallDisk::mounted().site);
    }
}
