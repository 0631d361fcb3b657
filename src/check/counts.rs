//! Checks every count against the references, and the totals against the descriptors.

use std::collections::HashSet;

use super::checker::Checker;
use super::references::{By, References, begin_descriptors};
use super::snapshots::LostPages;
use crate::base::ChunkId;
use crate::base::sort::Sorted;
use crate::meta::{ALL, RowsExt};
use crate::store::Result;
use crate::store::counts::{pending_counts, pending_total};
use crate::store::descriptor::{
    Descriptor, Totals, base_only_chunks, descriptors, next_id, totals,
};

/// The counts of a descriptor.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Counted {
    count: u64,
    dependents: u64,
    from_snapshots: u64,
}

impl Counted {
    fn of(descriptor: &Descriptor) -> Counted {
        Counted {
            count: descriptor.count,
            dependents: descriptor.dependents,
            from_snapshots: descriptor.from_snapshots,
        }
    }

    /// Takes a chunk's references off the front.
    fn take(references: &mut Sorted<(ChunkId, By)>, id: ChunkId) -> Result<Counted> {
        let from_tree = references.pop_all(&(id, By::Tree))?;
        let dependents = references.pop_all(&(id, By::Chunk))?;
        let from_snapshots = references.pop_all(&(id, By::Snapshot))?;
        Ok(Counted {
            count: from_tree + dependents + from_snapshots,
            dependents,
            from_snapshots,
        })
    }

    /// Adds the references that lost pages may make.
    fn allow_for(&mut self, lost: &LostPages, id: ChunkId, stored: &Descriptor) {
        let is_guarded = id < lost.guarded_below;
        let mut unseen = u64::from(is_guarded);
        if id < lost.unknown_below && (is_guarded || stored.kind.is_data()) {
            unseen = unseen
                .max(stored.count.saturating_sub(self.count))
                .max(stored.from_snapshots.saturating_sub(self.from_snapshots));
        }
        self.count = self.count.saturating_add(unseen);
        // A page with a reference from a snapshot would have to be counted itself.
        if stored.kind.is_data() {
            self.from_snapshots = self.from_snapshots.saturating_add(unseen);
        }
    }
}

/// Shows `visit` each descriptor as the pass leaves it. Returns the chunks that are referred to and
/// have no descriptor.
pub fn check(
    checker: &mut Checker,
    mut references: References,
    lost: &LostPages,
    mut visit: impl FnMut(&Checker, ChunkId, &Descriptor) -> Result<()>,
) -> Result<HashSet<ChunkId>> {
    let rows = checker.rows.clone();
    let mut references = references.all.sorted()?;
    let mut missing = HashSet::new();
    let mut right_totals = Totals::default();
    let mut highest = ChunkId(0);
    begin_descriptors(checker, "checking counts")?;
    rows.scan(&descriptors(), ALL, |id, stored| {
        let id = ChunkId(id);
        while let Some((absent, _)) = references.pop_if(|&(named, _)| named < id)? {
            missing.insert(absent);
        }
        let seen = Counted::take(&mut references, id)?;
        let descriptor = check_chunk(checker, id, stored, seen, lost)?;
        right_totals.add(&descriptor);
        visit(checker, id, &descriptor)?;
        highest = id;
        checker.progress.advance(1)?;
        Ok(true)
    })?;
    while let Some((absent, _)) = references.pop()? {
        missing.insert(absent);
        highest = absent;
    }

    if highest.0 > 0 && rows.get(&next_id())? <= Some(highest) {
        let right = ChunkId(highest.0.saturating_add(1));
        let what = "the next chunk id is too low";
        checker.wrong_row(what.into(), &next_id(), Some(&right))?;
    }
    checker.expect_total("the totals of chunks are wrong", &totals(), right_totals)?;
    Ok(missing)
}

/// Returns the descriptor as it is then stored.
fn check_chunk(
    checker: &mut Checker,
    id: ChunkId,
    stored: Descriptor,
    mut seen: Counted,
    lost: &LostPages,
) -> Result<Descriptor> {
    let pending = checker.rows.get(&pending_counts().at(id.0))?;
    let mut exact = stored.clone();
    if pending.unwrap_or_default().apply(id, &mut exact).is_err() {
        // The pass over the pending counts has reported it.
        exact = stored.clone();
    }
    seen.allow_for(lost, id, &exact);
    if Counted::of(&exact) == seen {
        return Ok(stored);
    }
    let what = format!(
        "chunk {id} has a count of {}, and {} references",
        exact.count, seen.count
    );
    let right = Descriptor {
        count: seen.count,
        dependents: seen.dependents,
        from_snapshots: seen.from_snapshots,
        ..exact
    };
    checker.fault(what, |txn| {
        txn.put(&descriptors().at(id.0), &right);
        if right.is_base_only() {
            txn.put(&base_only_chunks().at(id.0), &());
        }
        if pending.is_some() {
            txn.delete(&pending_counts().at(id.0));
            txn.update(&pending_total(), |total| *total = total.saturating_sub(1))?;
        }
        Ok(())
    })?;
    Ok(if checker.mends() { right } else { stored })
}
