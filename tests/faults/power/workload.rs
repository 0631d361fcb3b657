//! One store's life, all drawn from a seed: operations, failing calls, crashes, damage and repair.
//! A third of the seeds give an encrypted store.
//!
//! The power is cut, on a copy of the disk, before each change to it. Now and then the life goes on
//! from such a cut, or from a kill at that point, which leaves what was not synced in the cache.

use std::collections::BTreeSet;

use anyhow::{Context, Result, ensure};
use dedupfs::base::ChunkId;
use dedupfs::chunk::Algorithm;
use dedupfs::meta::{self, ALL, RowsExt};
use dedupfs::store::descriptor::descriptors;
use dedupfs::store::{Class, Counts, Referrer, Settings, config};
use dedupfs::volume::Volume;
use fastrand::Rng;

use super::judge::{Judge, Remedy, one_of};
use super::operation::Operation;
use crate::faults::simulated::{self, *};

const OPERATIONS: usize = 50;

pub struct Workload {
    rng: Rng,
    pub judge: Judge,
    pub disk: SimulatedDisk,
    fs: Option<Volume>,
    /// Whether calls to the disk fail in this life.
    is_faulty: bool,
    /// What a user sees now.
    current: Tree,
    /// For each file with buffered writes, its content without them.
    lagging: Tree,
    /// Every state that the tree has been in, less the writes that were still buffered.
    history: Vec<Tree>,
    /// Where in the history the newest state is that is known to be durable, and to be in the
    /// metadata backup.
    synced: usize,
    copied: usize,
    pub sites: BTreeSet<SyncSite>,
    pub story: Vec<String>,
}

impl Workload {
    pub fn new(seed: u64, ignored: Option<SyncSite>) -> Workload {
        let mut rng = Rng::with_seed(seed);
        fastrand::seed(seed);
        Workload {
            judge: Judge {
                rng: rng.fork(),
                ignored,
                cuts: 0,
            },
            rng,
            disk: SimulatedDisk::encrypted_if(seed % 6 >= 4),
            fs: None,
            is_faulty: seed % 2 == 1,
            current: Tree::new(),
            lagging: Tree::new(),
            history: vec![Tree::new()],
            synced: 0,
            copied: 0,
            sites: BTreeSet::new(),
            story: Vec::new(),
        }
    }

    pub fn run(&mut self) -> Result<()> {
        with_time_stopped(|| {
            let chunker = self
                .rng
                .choice([Algorithm::MinCdc, Algorithm::Fixed])
                .unwrap();
            let remedy = Remedy::Format(Settings {
                chunker,
                ..simulated::settings()
            });
            self.restart(self.disk.image(), remedy)?;
            (0..OPERATIONS).try_for_each(|_| self.step())
        })
    }

    fn take_cuts(&mut self) -> Vec<Cut> {
        let mut state = self.disk.state();
        self.sites.append(&mut state.sites);
        state.cuts.replace(Vec::new()).unwrap_or_default()
    }

    fn reach(&mut self, tree: Tree) {
        let mut stored = tree.clone();
        stored.extend(self.lagging.clone());
        self.history.push(stored);
        self.current = tree;
    }

    fn step(&mut self) -> Result<()> {
        let fs = self.fs.take().context("the store is not mounted")?;
        let before = self.current.clone();
        // Where writes can be lost, each says at once whether it was.
        let operation = Operation::choose(&mut self.rng, &before, !self.is_faulty);
        self.story.push(operation.describe());
        self.lagging.retain(|path, _| !operation.flushes(path));
        self.reach(before.clone());
        operation.expect_lagging(&before, &mut self.lagging);
        self.reach(operation.expect(&before));
        let fault = self.arrange_fault(&operation);
        let result = operation.run(&fs);
        self.fs = (!matches!(operation, Operation::Unmount)).then_some(fs);
        let cuts = self.take_cuts();
        self.judge
            .try_each(&cuts, Remedy::Mount, &self.history[self.synced..])?;

        let has_struck = std::mem::take(&mut self.disk.state().has_struck);
        if !cuts.is_empty() && self.rng.u8(..7) == 0 {
            let image = self.crash_at_one_of(&cuts);
            return self.restart_or_repair(image);
        }
        match result {
            Ok(()) if operation.syncs() => {
                self.synced = self.history.len() - 1;
                self.copied = if operation.copies() {
                    self.synced
                } else {
                    self.copied
                };
                self.judge
                    .try_promise(&self.disk, &self.history[self.synced..])?;
            }
            Ok(()) if matches!(operation, Operation::Parity(_)) => {
                self.judge.try_settings(&self.disk)?
            }
            Ok(()) => {}
            Err(error) => ensure!(has_struck, "it failed on a sound disk: {error}"),
        }
        let Some(fs) = &self.fs else {
            return self.restart_or_repair(self.disk.image());
        };
        if has_struck {
            // A full disk must leave the store readable and writable. Any other fault may end it.
            let is_full = matches!(fault, Some(Fault::Full | Fault::Crowded));
            let last_two = &self.history[self.history.len() - 2..];
            match one_of(last_two, fs)
                .and_then(|tree| Ok(fs.store().check_writable().map(|()| tree)?))
            {
                Ok(tree) => self.reach(tree),
                Err(error) if is_full => return Err(error),
                Err(_) => return self.restart(self.disk.image(), Remedy::Mount),
            }
            // The fault may have struck where it shows only later.
            if !is_full {
                self.disk.state().has_struck = true;
            }
        }
        Ok(())
    }

    fn arrange_fault(&mut self, operation: &Operation) -> Option<Fault> {
        let faults = [
            Fault::Full,
            Fault::Full,
            Fault::Crowded,
            Fault::Once(libc::EIO),
            Fault::Once(libc::ENOSPC),
            Fault::Sync(libc::EIO),
        ];
        let fault = self
            .rng
            .choice(faults)
            .filter(|_| self.is_faulty && self.rng.u8(..3) == 0);
        let most_calls = if operation.syncs() && fault != Some(Fault::Sync(libc::EIO)) {
            1 << self.rng.u8(1..8)
        } else {
            3
        };
        let mut state = self.disk.state();
        // A disk tends to stay full.
        if state.fault != Some((Fault::Full, 0)) || self.rng.bool() {
            state.fault = fault.map(|fault| (fault, self.rng.usize(..most_calls)));
        }
        self.story
            .extend(state.fault.map(|fault| format!("  with {fault:?}")));
        state.fault.map(|(fault, _)| fault)
    }

    fn crash_at_one_of(&mut self, cuts: &[Cut]) -> Image {
        let mut numbers: Vec<_> = (0..cuts.len()).collect();
        if self.rng.bool() && cuts.iter().any(|cut| cut.next.is_sync()) {
            numbers.retain(|&number| cuts[number].next.is_sync());
        }
        let (number, is_kill) = (self.rng.choice(numbers).unwrap(), self.rng.u8(..3) > 0);
        self.story.push(format!(
            "  {} at {number}",
            if is_kill { "killed" } else { "cut" }
        ));
        let image = &cuts[number].image;
        if is_kill {
            image.clone()
        } else {
            image.after_power_cut(&mut self.rng)
        }
    }

    fn restart_or_repair(&mut self, mut image: Image) -> Result<()> {
        let damage = self.rng.u8(..10);
        // On a full disk the metadata backup may lag, and these lives have faults enough.
        if self.is_faulty || damage > 5 {
            return self.restart(image, Remedy::Mount);
        }
        self.story.push(match damage {
            0..3 => {
                image.destroy(meta::FILE);
                self.synced = self.copied;
                "lose the database".into()
            }
            3 => {
                image.destroy(config::FILE);
                "lose the settings".into()
            }
            _ => {
                image = with_wrong_rows(image, damage == 4)?;
                "spoil rows".into()
            }
        });
        self.restart(image, Remedy::Repair)
    }

    /// The remedy and the recovery may crash in their turn.
    fn restart(&mut self, image: Image, remedy: Remedy) -> Result<()> {
        self.story.push("start".into());
        let since_ignored = self.disk.state().since_ignored;
        self.disk.fail(Fault::Dead, 0);
        self.fs = None;
        self.disk = SimulatedDisk::holding(image);
        self.disk.state().ignored = self.judge.ignored;
        self.disk.state().since_ignored = since_ignored;
        self.take_cuts();

        remedy.apply(&self.disk)?;
        let mut cuts = self.take_cuts();
        self.judge
            .try_each(&cuts, remedy, &self.history[self.synced..])?;
        self.judge.try_described_packs(&cuts)?;
        self.judge.try_swap_of_databases(&cuts)?;
        if !cuts.is_empty() {
            self.judge
                .try_promise(&self.disk, &self.history[self.synced..])?;
        }
        let fs = self.disk.mount().context("mounting")?;
        self.judge.try_removals(&self.disk)?;
        let mut in_recovery = self.take_cuts();
        // A store whose making was killed is one for good only once it has been mounted. Until then
        // `dedupfs mount` may have to make it again.
        let then = if let Remedy::Format(_) = remedy {
            remedy
        } else {
            Remedy::Mount
        };
        self.judge
            .try_each(&in_recovery, then, &self.history[self.synced..])?;
        cuts.append(&mut in_recovery);
        if self.rng.u8(..6) == 0 {
            let image = self.crash_at_one_of(&cuts);
            return self.restart(image, remedy);
        }
        // What a mount shows is durable: an fsync now would find nothing to do.
        self.lagging.clear();
        self.reach(one_of(&self.history[self.synced..], &fs)?);
        self.synced = self.history.len() - 1;
        self.fs = Some(fs);
        self.judge
            .try_promise(&self.disk, &self.history[self.synced..])
    }
}

/// A wrong count is mended in place. A malformed descriptor takes a new database.
pub fn with_wrong_rows(image: Image, is_malformed: bool) -> Result<Image> {
    let disk = SimulatedDisk::holding(image);
    let fs = disk.mount()?;
    fs.store().change(Class::Freeing, |txn| {
        for (id, _) in txn.first(&descriptors(), ALL, 2)? {
            txn.adjust_refcount(Referrer::Tree, ChunkId(id), 1)?;
        }
        if is_malformed {
            txn.set_raw(descriptors().at(1 << 30).raw(), Some(b"?"));
        }
        anyhow::Ok(())
    })?;
    fs.checkpoint()?;
    Ok(disk.image())
}
