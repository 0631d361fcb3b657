//! Checks that the pages of each snapshot count as references, and deals with those that are lost.
//!
//! A page that cannot be read today may be readable tomorrow, and nobody can tell what it names,
//! except that all of it is older than the page. So while a snapshot needs such a page, all older
//! chunks are kept. Deleting the snapshot is how a user gives them up.

use std::collections::{BTreeMap, BTreeSet};

use super::checker::{Checker, REPAIR};
use super::references::{PageIs, References, named_by};
use crate::base::ChunkId;
use crate::base::text::printable_bytes;
use crate::fs::snapshot::references::Referencer;
use crate::fs::snapshot::{self, holds, last_number, snapshots};
use crate::meta::{ALL, Rows, RowsExt};
use crate::store::Result;
use crate::store::descriptor::descriptors;

/// What follows for the counts from the pages whose references are not known.
#[derive(Default)]
pub struct LostPages {
    /// Those that a snapshot needs.
    pub referenced: BTreeSet<ChunkId>,
    /// A chunk before this may have more references than were seen, so its count is never lowered.
    pub unknown_below: ChunkId,
    /// A chunk before this may be named by a page that never counted, and gets a reference for it.
    pub guarded_below: ChunkId,
}

pub fn check(checker: &mut Checker, references: &mut References) -> Result<LostPages> {
    check_numbers(checker)?;
    check_holds(checker)?;
    let mut lost = std::mem::take(&mut references.unread);
    let uncounted = uncounted_pages(references)?;
    let mut countable = BTreeSet::new();
    for &page in &uncounted {
        match why_lost(checker, page)? {
            Some(why) => drop(lost.insert(page, why)),
            None => drop(countable.insert(page)),
        }
    }
    let Some(&unknown_below) = lost.keys().chain(&countable).max() else {
        return Ok(LostPages::default());
    };

    let lost_in = pages_above(&checker.rows, lost.keys())?;
    let mut referenced = BTreeSet::new();
    for (_, snapshot) in snapshot::all(&checker.rows)? {
        let pages = lost_from(snapshot.root, &lost_in);
        if let Some((page, why)) = pages.iter().find_map(|page| lost.get_key_value(page)) {
            checker.report.add_problem(format!(
                "page {page} of snapshot {} {why}; all data that it may name is kept. To give \
                 that up, delete the snapshot and run `dedupfs fsck --repair`",
                printable_bytes(&snapshot.name)
            ));
        }
        referenced.extend(pages);
    }
    for &page in lost_in.keys().filter(|page| !referenced.contains(page)) {
        if is_counted(&checker.rows, page)? {
            let what = format!("page {page} keeps lost data of a deleted snapshot");
            uncount(checker, page, what)?;
        }
    }
    count_again(checker, &countable)?;

    referenced.retain(|page| lost.contains_key(page));
    let guarded_below = referenced.intersection(&uncounted).max().copied();
    Ok(LostPages {
        referenced,
        unknown_below,
        guarded_below: guarded_below.unwrap_or_default(),
    })
}

fn check_numbers(checker: &mut Checker) -> Result<()> {
    let all = snapshot::all(&checker.rows)?;
    let highest = all.iter().map(|&(number, _)| number).max();
    if checker.rows.get(&last_number())? < highest {
        let what = "the next snapshot number is too low";
        checker.wrong_row(what.into(), &last_number(), highest.as_ref())?;
    }
    let first_unindexed = checker.rows.get(&snapshot::first_unindexed())?.unwrap_or(0);
    if first_unindexed > checker.rows.get(&last_number())?.max(highest).unwrap_or(0) + 1 {
        let what = "the index of snapshots is ahead of them";
        checker.wrong_row(what.into(), &snapshot::first_unindexed(), None)?;
    }
    for (number, snapshot::Snapshot { name, .. }) in
        all.iter().filter(|(it, _)| *it < first_unindexed)
    {
        if checker.rows.get(&snapshot::indexed(name))? != Some(*number) {
            let what = format!("snapshot {} is not in the index", printable_bytes(name));
            checker.wrong_row(what, &snapshot::indexed(name), Some(number))?;
        }
    }
    Ok(())
}

/// A hold that has outlived its snapshot would pass to the next one with that number.
fn check_holds(checker: &mut Checker) -> Result<()> {
    for number in holds::all(&checker.rows)? {
        if checker.rows.get(&snapshots().at(number))?.is_none() {
            let what = format!("snapshot number {number} is held and does not exist");
            checker.wrong_row(what, &holds::key(number), None)?;
        }
    }
    Ok(())
}

/// The pages that are needed and not counted.
fn uncounted_pages(references: &mut References) -> Result<BTreeSet<ChunkId>> {
    let mut pages = references.pages.sorted()?;
    let mut uncounted = BTreeSet::new();
    while let Some((page, first)) = pages.pop()? {
        pages.pop_all(&(page, PageIs::Needed))?;
        if first == PageIs::Needed {
            uncounted.insert(page);
        }
    }
    Ok(uncounted)
}

fn why_lost(checker: &Checker, page: ChunkId) -> Result<Option<String>> {
    match checker.rows.get(&descriptors().at(page.0))? {
        Some(descriptor) => Ok(named_by(checker.store, page, &descriptor)?.err()),
        None => Ok(Some("is missing".into())),
    }
}

fn is_counted(rows: &dyn Rows, page: ChunkId) -> Result<bool> {
    let descriptor = rows.get(&descriptors().at(page.0))?;
    Ok(descriptor.is_some_and(|page| page.digest.is_some()))
}

/// The given pages and all pages above them, each with those of its children that are among these.
/// A page is newer than its children, so one scan finds them all.
fn pages_above<'a>(
    rows: &dyn Rows,
    pages: impl IntoIterator<Item = &'a ChunkId>,
) -> Result<BTreeMap<ChunkId, Vec<ChunkId>>> {
    let mut found: BTreeMap<_, _> = pages.into_iter().map(|&id| (id, Vec::new())).collect();
    let first = found.keys().next().map_or(ALL.end, |first| first.0);
    rows.scan(&descriptors(), first..ALL.end, |id, page| {
        let mut children = page.uses.to_vec();
        children.retain(|child| found.contains_key(child));
        if !page.kind.is_data() && !children.is_empty() {
            found.insert(ChunkId(id), children);
        }
        Ok(true)
    })?;
    Ok(found)
}

/// The lost pages of one snapshot, and those on the way to them.
fn lost_from(root: ChunkId, lost_in: &BTreeMap<ChunkId, Vec<ChunkId>>) -> BTreeSet<ChunkId> {
    let mut reached = BTreeSet::new();
    let mut waiting = vec![root];
    while let Some(page) = waiting.pop() {
        if let Some(children) = lost_in.get(&page)
            && reached.insert(page)
        {
            waiting.extend(children);
        }
    }
    reached
}

/// The pass over the counts then takes back the page's references.
fn uncount(checker: &mut Checker, page: ChunkId, what: String) -> Result<()> {
    let key = descriptors().at(page.0);
    checker.fault(what, |txn| {
        if let Some(mut descriptor) = txn.get(&key)? {
            descriptor.digest = None;
            txn.put(&key, &descriptor);
        }
        Ok(())
    })
}

/// The digests above such pages were made without theirs, so the next run makes them again.
fn count_again(checker: &mut Checker, pages: &BTreeSet<ChunkId>) -> Result<()> {
    if checker.mends() {
        for &above in pages_above(&checker.rows, pages)?.keys() {
            if is_counted(&checker.rows, above)? {
                let what = format!("page {above} of a snapshot had an incomplete digest");
                uncount(checker, above, what)?;
            }
        }
    }
    for &page in pages {
        let what = format!("page {page} of a snapshot does not count as a reference to its data");
        checker.fault(what, |_| Ok(()))?;
        if checker.mends() {
            let permit = checker.store.admit(REPAIR, 0)?;
            let referencer = Referencer::new(checker.store, &permit, checker.progress);
            referencer.skipping_damage().reference(page)?;
        }
    }
    Ok(())
}
