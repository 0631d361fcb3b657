//! Removes dead packs, and empties sparse ones by copying their live records in order, which keeps
//! each file's chunks together. The emptiest go first, since they free the most for the least.

use std::collections::HashSet;

use super::backup;
use crate::meta::{ALL, Rows, RowsExt};
use crate::pack::catalog::{self, PackUsage};
use crate::pack::{Healed, PackId};
use crate::store::chunks::Evacuation;
use crate::store::job::{Effort, Job, Kind, Profile, Step};
use crate::store::{Class, Permit, Result, Store};

/// Dead packs are removed once there are this many, or at once when the disk is nearly full.
const REMOVAL_BATCH: usize = 8;
const MOST_REMOVED: usize = 256;
/// How many packs are passed over because the disk has no space for their live records.
const MOST_TOO_LARGE: usize = 256;
/// When more packs than this are small, they are joined.
const MOST_SMALL: usize = 64;
/// A thorough pass copies this much for any gain at all. Beyond it, a pack must be a fifth dead.
const ALLOWANCE: u64 = 64 << 20;
/// The allowance in a bucket, where each pack that is rewritten must be downloaded first.
const ALLOWANCE_IN_BUCKET: u64 = 2 << 20;

/// The job that empties the list of sparse packs.
#[derive(Default)]
pub struct Repack {
    emptying: Option<(Evacuation, Permit)>,
    removing: Option<Removal>,
    /// Packs with live records that cannot be read. They stay as they are.
    damaged: HashSet<PackId>,
    budget: Budget,
    /// The packs that this pass has still to join.
    small: Vec<PackId>,
    /// A pass leaves alone what it, or anyone, has written since it began.
    end: PackId,
}

/// Packs that are dead as of a commit. They go once the metadata backup has that commit too.
struct Removal {
    packs: Vec<PackId>,
    sequence: u64,
}

/// Decides which packs one pass rewrites.
#[derive(Default)]
struct Budget {
    /// What is left of the allowance.
    left: u64,
}

/// The bytes of some packs that are rewritten or removed.
#[derive(Clone, Copy, Debug, Default)]
pub struct Rewrites {
    pub dead: u64,
    pub live: u64,
    /// The size of those that have live records, and so are read.
    pub read: u64,
}

impl Budget {
    fn of(store: &Store) -> Budget {
        let left = match store.config().has_bucket {
            true => ALLOWANCE_IN_BUCKET,
            false => ALLOWANCE,
        };
        Budget { left }
    }

    /// An open pack is still filling, so routine work waits until it has wasted more.
    fn pays(&self, usage: &PackUsage, effort: Effort, is_open: bool) -> bool {
        match effort {
            Effort::Routine => {
                (usage.live == 0 && !is_open)
                    || (usage.is_a_third_dead() && usage.dead() > 256 << 10)
            }
            Effort::Thorough => usage.dead() >= usage.size / 5 || usage.live <= self.left,
            Effort::Exhaustive => true,
        }
    }

    fn spend(&mut self, usage: &PackUsage) {
        self.left = self.left.saturating_sub(usage.live);
    }
}

impl Rewrites {
    fn add(&mut self, usage: &PackUsage) {
        self.dead += usage.dead();
        self.live += usage.live;
        self.read += if usage.live > 0 { usage.size } else { 0 };
    }
}

/// The sparse packs that are left.
pub fn remaining(rows: &dyn Rows) -> Result<Rewrites> {
    let mut all = Rewrites::default();
    catalog::visit_sparse(rows, |usage| {
        all.add(&usage);
        true
    })?;
    Ok(all)
}

/// The packs that a pass would take now, and the sparse ones that it would leave.
pub fn forecast(store: &Store, effort: Effort) -> Result<(Rewrites, Rewrites)> {
    let effort = effort_on(store, effort)?;
    let rows = store.meta.read();
    let mut budget = Budget::of(store);
    let (mut taken, mut left) = (Rewrites::default(), Rewrites::default());
    let open = open_packs_to_rewrite(&rows, &budget, effort)?;
    let mut has_stopped = false;
    catalog::visit_sparse(&rows, |usage| {
        if !has_stopped && budget.pays(&usage, effort, false) {
            budget.spend(&usage);
            taken.add(&usage);
        } else {
            has_stopped |= !usage.is_a_third_dead();
            left.add(&usage);
        }
        true
    })?;
    for usage in open {
        match budget.pays(&usage, effort, false) {
            true => taken.add(&usage),
            false => left.add(&usage),
        }
    }
    Ok((taken, left))
}

fn open_packs_to_rewrite(
    rows: &dyn Rows,
    budget: &Budget,
    effort: Effort,
) -> Result<Vec<PackUsage>> {
    let open = catalog::list_open(rows)?.into_iter();
    let mut usages = (open.map(|pack| PackUsage::of(rows, pack))).collect::<Result<Vec<_>>>()?;
    usages.retain(|usage| usage.size > 0 && usage.is_sparse() && budget.pays(usage, effort, true));
    Ok(usages)
}

impl Job<Store> for Repack {
    fn profile(&self) -> Profile {
        Profile::shared(Kind::Repack, Class::Freeing, "rewriting sparse packs")
    }

    fn begin(&mut self, store: &Store, effort: Effort) -> Result<u64> {
        let effort = effort_on(store, effort)?;
        self.budget = Budget::of(store);

        // Only the rows of a commit say how much of an open pack is dead.
        crate::base::ignore_no_space(store.journal.commit())?;
        let rows = store.meta.read();
        let closed = open_packs_to_rewrite(&rows, &self.budget, effort)?;
        if !closed.is_empty() {
            store
                .journal
                .close_packs(|pack| closed.iter().any(|it| it.pack == pack));
            store.journal.commit()?;
        }
        self.end = rows.get(&catalog::totals())?.unwrap_or_default().next_pack;
        let small = rows.first_numbers(&catalog::small_packs(), ALL, 16 * MOST_SMALL)?;
        // A pass that was cut short may have joined only enough of them to get below the bound.
        let was_joining = !self.small.is_empty();
        self.small = small.iter().rev().map(|&pack| PackId(pack)).collect();
        if small.len() <= MOST_SMALL && !was_joining {
            self.small.clear();
        }
        Ok(0)
    }

    fn step(&mut self, store: &Store, effort: Effort) -> Result<Step> {
        if let Some(removal) = self.removing.take() {
            return self.remove(store, removal);
        }
        if let Some((evacuation, permit)) = self.emptying.take() {
            return self.move_records(store, evacuation, permit);
        }
        let effort = effort_on(store, effort)?;
        let (dead, best) = self.candidates(store, effort)?;
        let is_urgent = dead.len() >= REMOVAL_BATCH || store.space.is_tight()?;
        let admitted = best
            .filter(|_| dead.is_empty() || !is_urgent)
            .and_then(|best| {
                let permit = store.space.set_aside(class_of(&best), best.live);
                Some((best, permit.ok()?))
            });
        match admitted {
            Some((best, permit)) => self.begin_emptying(store, best, permit)?,
            _ if dead.is_empty() => return Ok(Step::Done),
            _ => {
                store.journal.commit()?;
                self.removing = Some(Removal {
                    packs: dead,
                    sequence: store.journal.sequence(),
                });
            }
        }
        Ok(Step::Did(0))
    }
}

/// Moving a pack's chunks can grow the database by more than a small gain, and a run of such packs
/// must not use up what deleting needs.
fn class_of(usage: &PackUsage) -> Class {
    match usage.is_a_third_dead() {
        true => Class::Freeing,
        false => Class::Upkeep,
    }
}

/// A full disk makes any gain worth having, but not one that only caches a bucket.
fn effort_on(store: &Store, asked: Effort) -> Result<Effort> {
    match !store.config().has_bucket && store.space.is_tight()? {
        true => Ok(Effort::Exhaustive),
        false => Ok(asked),
    }
}

impl Repack {
    /// Some packs that are wholly dead, and the best one to empty.
    fn candidates(
        &mut self,
        store: &Store,
        effort: Effort,
    ) -> Result<(Vec<PackId>, Option<PackUsage>)> {
        let rows = store.meta.read();
        let mut dead = Vec::new();
        let mut best = None;
        let for_upkeep = store.space.room(Class::Upkeep)?;
        let for_freeing = store.space.room(Class::Freeing)?;
        let lacking = |usage: &PackUsage| match class_of(usage) {
            Class::Freeing => usage.live as i64 - for_freeing,
            _ => usage.live as i64 - for_upkeep,
        };
        let mut too_large = Vec::new();
        catalog::visit_sparse(&rows, |usage| {
            if usage.live == 0 {
                dead.push(usage.pack);
                return dead.len() < MOST_REMOVED;
            }
            let is_eligible = usage.pack < self.end && !self.damaged.contains(&usage.pack);
            best =
                Some(usage).filter(|usage| is_eligible && self.budget.pays(usage, effort, false));
            if let Some(usage) = best.take_if(|usage| lacking(usage) >= 0) {
                too_large.push(usage);
                return too_large.len() < MOST_TOO_LARGE;
            }
            // Among the later ones, only one that is a third dead can pay where this does not.
            best.is_none() && (!is_eligible || usage.is_a_third_dead())
        })?;
        // The reserve file may make up for what is lacking.
        best = best.or(too_large.into_iter().min_by_key(lacking));
        while best.is_none()
            && let Some(&pack) = self.small.last()
        {
            let usage = PackUsage::of(&rows, pack)?;
            if usage.live > 0
                && !self.damaged.contains(&pack)
                && !catalog::is_quarantined(&rows, pack)?
            {
                best = Some(usage);
            } else {
                self.small.pop();
            }
        }
        Ok((dead, best))
    }

    fn begin_emptying(&mut self, store: &Store, usage: PackUsage, permit: Permit) -> Result<()> {
        self.budget.spend(&usage);
        match Evacuation::of(&store.packs, usage.pack)? {
            Some(evacuation) => self.emptying = Some((evacuation, permit)),
            None => self.heal_or_give_up(store, usage.pack)?,
        }
        Ok(())
    }

    fn move_records(
        &mut self,
        store: &Store,
        mut evacuation: Evacuation,
        permit: Permit,
    ) -> Result<Step> {
        let moved = evacuation.step(&store.chunks.rewriter)?;
        let live = catalog::live_in(&store.meta.read(), evacuation.pack)?;
        permit.shrink_to(live);
        if moved.is_some() {
            self.emptying = Some((evacuation, permit));
        } else if live > 0 {
            self.heal_or_give_up(store, evacuation.pack)?;
        }
        Ok(Step::Did(moved.unwrap_or(0)))
    }

    /// A pack that is healed is chosen again.
    fn heal_or_give_up(&mut self, store: &Store, pack: PackId) -> Result<()> {
        let was_patched = store.healer.unmended().contains(&pack);
        if was_patched || store.healer.heal(pack)? == Healed::Nothing {
            tracing::warn!(
                "{pack} cannot be read whole and stays as it is; run `dedupfs fsck --data`"
            );
            self.damaged.insert(pack);
        }
        Ok(())
    }

    /// A pack goes only once neither the last commit nor the metadata backup needs it.
    fn remove(&mut self, store: &Store, removal: Removal) -> Result<Step> {
        if let step @ Step::Did(_) = backup::step_towards(store, removal.sequence)? {
            self.removing = Some(removal);
            return Ok(step);
        }
        if !store.space.is_exhausted()? {
            crate::base::ignore_no_space(store.journal.commit())?;
        }
        // A rebuild must find the copies without the log, which alone may hold their last bytes.
        store.journal.sync_packs()?;
        let _removing = store.collector.lock_for_removal();
        store.reader.note_removals();
        for &pack in &removal.packs {
            store.healer.remove(pack)?;
            self.damaged.remove(&pack);
        }
        store.reader.note_removals();
        // A pack that came back without its entry would stay for good.
        store.packs.storage.sync_names(&removal.packs)?;
        store.meta.write(|txn| {
            removal
                .packs
                .iter()
                .try_for_each(|&pack| catalog::set_entry(txn, pack, None))
        })?;
        Ok(Step::Did(0))
    }
}
