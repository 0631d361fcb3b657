//! Checks the lists that follow from the descriptors and the catalog of packs.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::checker::Checker;
use super::migrate;
use crate::base::ChunkId;
use crate::base::sort::Sorter;
use crate::fs::extents::upkeep::{dead_parts, dead_parts_total};
use crate::meta::{ALL, Key, RawKey, RowsExt, Table, decode, take_number};
use crate::pack::PackId;
use crate::pack::catalog::{live_in, open_packs, quarantined_packs, small_packs, sparse_packs};
use crate::pack::optimized::{Optimization, marks, optimization, randomly_read_packs};
use crate::pack::parity::rows::{self as parity, Protection, protection};
use crate::store::Result;
use crate::store::descriptor::{
    Descriptor, base_only_chunks, damaged_chunks, deltas_near, dependents, descriptors,
    unlisted_ids, unreferenced_pages, unused_chunks,
};
use crate::store::health::health;

/// A row that belongs in a list.
#[derive(PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Expected {
    key: RawKey,
    /// Whether it is a fault that the row is not there yet.
    is_due: bool,
}

/// The rows that the lists should have.
pub struct Lists {
    expected: Sorter<Expected>,
    /// The chunks that are older than the lists of deltas and bases.
    unlisted: Range<u64>,
}

/// The lists that must have exactly the expected rows, in the order of their keys. Each has the words
/// for what its rows are about, and for what they say.
fn exact_lists() -> [(Key<()>, &'static str, &'static str); 6] {
    let mut lists = [
        (unused_chunks(), "chunk", "unused"),
        (unreferenced_pages(), "page", "unreferenced"),
        (dependents(), "chunk", "a delta"),
        (open_packs(), "pack", "open"),
        (sparse_packs(), "pack", "sparse"),
        (small_packs(), "pack", "small"),
    ];
    lists.sort_by(|a, b| a.0.raw().cmp(b.0.raw()));
    lists
}

impl Lists {
    pub fn new(checker: &Checker) -> Result<Lists> {
        Ok(Lists {
            expected: checker.sorter(),
            unlisted: migrate::unlisted_chunks(&checker.rows)?,
        })
    }

    pub fn expect(&mut self, key: &Key<()>) -> Result<()> {
        self.push(key, true)
    }

    fn push(&mut self, key: &Key<()>, is_due: bool) -> Result<()> {
        let key = key.raw().clone();
        self.expected.push(Expected { key, is_due })
    }

    pub fn expect_chunk(
        &mut self,
        checker: &Checker,
        id: ChunkId,
        chunk: &Descriptor,
    ) -> Result<()> {
        if chunk.count == 0 {
            self.expect(&unused_chunks().at(id.0))?;
        }
        if chunk.is_unreferenced_page() {
            self.expect(&unreferenced_pages().at(id.0))?;
        }
        let is_due = !self.unlisted.contains(&id.0);
        for &base in chunk.bases() {
            self.push(&deltas_near(base).at(id.0), is_due)?;
        }
        if !is_due && chunk.is_base_only() {
            add_row(checker, &base_only_chunks().at(id.0))?;
        }
        Ok(())
    }

    pub fn check(mut self, checker: &mut Checker) -> Result<()> {
        let rows = checker.rows.clone();
        let mut expected = self.expected.sorted()?;
        for (list, thing, state) in exact_lists() {
            let subject = |key: &[u8]| format!("{thing} {}", last_number(&key[list.raw().len()..]));
            let mut compare_up_to = |checker: &mut Checker, limit: &[u8]| -> Result<bool> {
                let mut has_limit = false;
                while let Some(row) = expected.pop_if(|row| row.key[..] <= *limit)? {
                    // Two bases of one delta may share a row.
                    expected.pop_all(&row)?;
                    let key = Key::new(Table::Lists).with(&row.key[1..]);
                    if row.key[..] == *limit {
                        has_limit = true;
                    } else if row.is_due {
                        let what = format!("{} is {state} and not listed so", subject(&row.key));
                        checker.wrong_row(what, &key, Some(&()))?;
                    } else {
                        add_row(checker, &key)?;
                    }
                }
                Ok(has_limit)
            };
            rows.scan_all(&list, |rest, _| {
                let key = list.with(rest);
                if !compare_up_to(checker, key.raw())? {
                    let what = format!("{} is wrongly listed as {state}", subject(key.raw()));
                    checker.wrong_row(what, &key, None)?;
                }
                Ok(true)
            })?;
            compare_up_to(checker, &list.end())?;
        }
        if !self.unlisted.is_empty() {
            checker.write_if_repairing(|txn| {
                txn.delete(&unlisted_ids());
                Ok(())
            })?;
        }
        check_free_lists(checker)
    }
}

/// These lists hold work to do and things seen, which follow from no other row.
fn check_free_lists(checker: &mut Checker) -> Result<()> {
    let rows = checker.rows.clone();
    for list in [
        base_only_chunks(),
        quarantined_packs(),
        randomly_read_packs(),
    ] {
        // Any number may be here, so reading the keys is all that checks them.
        rows.scan(&list, ALL, |_, ()| Ok(true))?;
    }
    check_dead_parts(checker)?;
    check_optimized_bytes(checker)?;
    check_parity_bytes(checker)?;
    rows.get(&health())?;
    rows.scan(&damaged_chunks(), ALL, |id, ()| {
        if rows.get(&descriptors().at(id))?.is_none() {
            let what = format!("chunk {id} is listed as damaged and has no descriptor");
            checker.wrong_row(what, &damaged_chunks().at(id), None)?;
        }
        Ok(true)
    })
}

fn check_dead_parts(checker: &mut Checker) -> Result<()> {
    let mut total = 0u64;
    checker.rows.scan_all(&dead_parts(), |_, bytes| {
        total = total.saturating_add(decode(bytes)?);
        Ok(true)
    })?;
    let what = "the total of the dead parts of chunks is wrong";
    checker.expect_total(what, &dead_parts_total(), total)
}

fn check_optimized_bytes(checker: &mut Checker) -> Result<()> {
    let rows = checker.rows.clone();
    let state = rows.get(&optimization())?.unwrap_or_default();
    let mut bytes = 0u64;
    rows.scan(&marks(), ALL, |pack, mark| {
        if mark.epoch == state.epoch {
            bytes = bytes.saturating_add(live_in(&rows, PackId(pack))?);
        }
        Ok(true)
    })?;
    let what = "the total of optimized bytes is wrong";
    checker.expect_total(what, &optimization(), Optimization { bytes, ..state })
}

fn check_parity_bytes(checker: &mut Checker) -> Result<()> {
    let state = checker.rows.get(&protection())?.unwrap_or_default();
    let mut bytes = 0u64;
    checker.rows.scan(&parity::entries(), ALL, |_, entry| {
        bytes = bytes.saturating_add(entry.bytes);
        Ok(true)
    })?;
    let what = "the total of parity is wrong";
    checker.expect_total(what, &protection(), Protection { bytes, ..state })
}

fn add_row(checker: &Checker, key: &Key<()>) -> Result<()> {
    checker.write_if_repairing(|txn| {
        txn.put(key, &());
        Ok(())
    })
}

/// The chunk or pack that a row of a list is about.
fn last_number(mut key: &[u8]) -> u64 {
    let numbers = std::iter::from_fn(|| take_number(&mut key));
    numbers.last().unwrap_or_default()
}
