//! Cuts the power, and holds what is left against the promises.

use anyhow::{Context, Result, bail, ensure};
use dedupfs::fs::Fs;
use dedupfs::meta;
use dedupfs::store::{DirState, Settings, StoreConfig, config};
use fastrand::Rng;

use crate::faults::simulated::*;

/// With a sync ignored, the cuts tried are those where it shows soonest: this many after it, and
/// those just before a directory is synced.
const NEAR_AN_IGNORED_SYNC: usize = 12;

/// What it may take to get the store back.
#[derive(Clone, Copy)]
pub enum Remedy {
    Mount,
    /// The store was still being made.
    Format(Settings),
    /// The store was damaged on purpose.
    Repair,
}

pub struct Judge {
    pub rng: Rng,
    pub ignored: Option<SyncSite>,
    pub cuts: usize,
}

impl Remedy {
    pub fn apply(self, disk: &SimulatedDisk) -> Result<()> {
        match self {
            Remedy::Format(settings) if DirState::of(disk)? != DirState::Store => {
                disk.format(settings).context("making the store again")
            }
            Remedy::Repair => {
                let report = disk.repair(&options()).context("repairing")?;
                ensure!(report.clean, "the repair left {report:?}");
                Ok(())
            }
            _ => Ok(()),
        }
    }
}

/// The tree, which must be one of those allowed.
pub fn one_of(allowed: &[Tree], fs: &Fs) -> Result<Tree> {
    let tree = tree_of(fs).context("reading the tree")?;
    if !allowed.contains(&tree) {
        let differs = |path: &&String| allowed.iter().all(|it| it.get(*path) != tree.get(*path));
        bail!(
            "the tree {:?} is none of the {} allowed; these files are in none: {:?}",
            tree.keys(),
            allowed.len(),
            tree.keys().filter(differs).collect::<Vec<_>>()
        );
    }
    Ok(tree)
}

impl Judge {
    pub fn try_each(&mut self, cuts: &[Cut], remedy: Remedy, allowed: &[Tree]) -> Result<()> {
        for (number, cut) in cuts.iter().enumerate() {
            let is_near = cut
                .since_ignored
                .is_some_and(|since| since < NEAR_AN_IGNORED_SYNC || cut.next == Call::SyncDir);
            if self.ignored.is_none() || is_near {
                self.try_one(&cut.image, remedy, allowed)
                    .with_context(|| format!("cut {number} of {}", cuts.len()))?;
            }
        }
        Ok(())
    }

    /// For a disk on which something has just been reported as durable.
    pub fn try_promise(&mut self, disk: &SimulatedDisk, allowed: &[Tree]) -> Result<()> {
        if self.ignored.is_none() || disk.state().since_ignored.is_some() {
            for _ in 0..2 {
                self.try_one(&disk.image(), Remedy::Mount, allowed)
                    .context("a cut at its end")?;
            }
        }
        Ok(())
    }

    /// For a disk whose settings have just been changed. Neither copy may fall back.
    pub fn try_settings(&mut self, disk: &SimulatedDisk) -> Result<()> {
        let changed = StoreConfig::read(&SimulatedDisk::holding(disk.image()))?;
        let after = SimulatedDisk::holding(disk.image().after_power_cut(&mut self.rng));
        for name in [config::FILE, config::COPY] {
            ensure!(
                StoreConfig::read_file(&after, name)? == changed,
                "{name} has fallen back"
            );
        }
        Ok(())
    }

    /// For a store that has just been mounted. The ids in the packs that it removed are used again.
    pub fn try_removals(&mut self, disk: &SimulatedDisk) -> Result<()> {
        let image = disk.image();
        for name in image.after_power_cut(&mut self.rng).names.keys() {
            ensure!(
                !name.ends_with(".pack") || image.names.contains_key(name),
                "{name} is back"
            );
        }
        Ok(())
    }

    /// For a repair that had no database. Once it has made one, the packs that this describes are durable.
    pub fn try_described_packs(&mut self, cuts: &[Cut]) -> Result<()> {
        let has_database = |cut: &&Cut| cut.image.names.contains_key(meta::FILE);
        let had_one = cuts.first().as_ref().is_none_or(has_database);
        if let Some(Cut { image, .. }) = cuts.iter().find(has_database).filter(|_| !had_one) {
            let after = image.after_power_cut(&mut self.rng);
            for name in image.names.keys().filter(|name| name.ends_with(".pack")) {
                let is_kept =
                    after.names.contains_key(name) && after.bytes_of(name) == image.bytes_of(name);
                ensure!(is_kept, "{name} is described, and not durable");
            }
        }
        Ok(())
    }

    /// A repair that sets the old database aside has the new one for good by then.
    pub fn try_swap_of_databases(&mut self, cuts: &[Cut]) -> Result<()> {
        let is_swapping = |cut: &&Cut| {
            let has = |name| cut.image.names.contains_key(name);
            has(meta::SET_ASIDE) && has(meta::REBUILT) && !has(meta::FILE)
        };
        let had_one = cuts
            .first()
            .is_some_and(|cut| cut.image.names.contains_key(meta::FILE));
        if let Some(cut) = cuts.iter().find(is_swapping).filter(|_| had_one) {
            for _ in 0..10 {
                let names = cut.image.after_power_cut(&mut self.rng).names;
                ensure!(
                    names.contains_key(meta::FILE) || names.contains_key(meta::REBUILT),
                    "both databases are gone"
                );
            }
        }
        Ok(())
    }

    fn try_one(&mut self, image: &Image, remedy: Remedy, allowed: &[Tree]) -> Result<()> {
        self.cuts += 1;
        let after = image.after_power_cut(&mut self.rng);
        let is_merge_lost = after.indexed_below() < image.merged_below;
        ensure!(
            !is_merge_lost || matches!(remedy, Remedy::Repair),
            "the index has lost merged runs"
        );
        for name in image.names.keys().filter(|name| ids_of_run(name).is_some()) {
            ensure!(
                image.is_synced(name),
                "{name} had its name before it was durable"
            );
        }
        let disk = SimulatedDisk::holding(after);
        remedy.apply(&disk)?;
        let fs = disk.mount().context("mounting")?;
        one_of(allowed, &fs)?;
        ensure_clean(&fs)?;
        ensure_sound_parity(&fs)?;
        // That spares the time of closing the database.
        disk.fail(Fault::Dead, 0);
        Ok(())
    }
}
