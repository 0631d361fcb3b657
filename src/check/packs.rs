//! Checks the catalog of packs against the descriptors, and both against the packs' files.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use super::checker::Checker;
use super::lists::Lists;
use super::migrate::is_upgraded;
use crate::base::sort::{Sorted, Sorter};
use crate::base::text;
use crate::disk::is_bad_sector;
use crate::meta::{ALL, RowsExt};
use crate::pack::catalog::{self, PackEntry, PackTotals};
use crate::pack::{Healed, PackId};
use crate::store::descriptor::Descriptor;
use crate::store::scrub::Finding;
use crate::store::{Error, Result};

/// What some descriptors say of one pack.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Tally {
    pack: PackId,
    live: u64,
    /// Where the last record ends, and the last whose chunk has a reference.
    end: u64,
    needed_end: u64,
}

impl Tally {
    fn empty(pack: PackId) -> Tally {
        Tally {
            pack,
            ..Tally::default()
        }
    }

    fn add(&mut self, other: Tally) {
        self.live += other.live;
        self.end = self.end.max(other.end);
        self.needed_end = self.needed_end.max(other.needed_end);
    }
}

/// Adds up the descriptors by pack.
pub struct PackTallies {
    /// Neighbouring descriptors are mostly of one pack, and make one item.
    current: Option<Tally>,
    earlier: Sorter<Tally>,
}

impl PackTallies {
    pub fn new(checker: &Checker) -> PackTallies {
        PackTallies {
            current: None,
            earlier: checker.sorter(),
        }
    }

    pub fn add(&mut self, chunk: &Descriptor) -> Result<()> {
        let end = chunk.location.end();
        let tally = Tally {
            pack: end.pack,
            live: chunk.stored(),
            end: end.offset,
            needed_end: if chunk.count > 0 { end.offset } else { 0 },
        };
        if let Some(other) = self.current.take_if(|current| current.pack != end.pack) {
            self.earlier.push(other)?;
        }
        self.current
            .get_or_insert(Tally::empty(end.pack))
            .add(tally);
        Ok(())
    }

    /// With at least one item for each pack that has a row or a file.
    fn sorted(self, checker: &Checker) -> Result<Sorted<Tally>> {
        let mut tallies = self.earlier;
        if let Some(last) = self.current {
            tallies.push(last)?;
        }
        let mut note = |pack| tallies.push(Tally::empty(PackId(pack))).map(|()| true);
        let rows = &checker.rows;
        rows.scan(&catalog::live_bytes(), ALL, |pack, _| note(pack))?;
        rows.scan(&catalog::entries(), ALL, |pack, _| note(pack))?;
        for pack in checker.store.packs().list()? {
            note(pack.0)?;
        }
        tallies.sorted()
    }
}

/// Returns the packs that end before a record that is needed, with their sizes.
pub fn check(
    checker: &mut Checker,
    tallies: PackTallies,
    lists: &mut Lists,
) -> Result<HashMap<PackId, u64>> {
    let mut tallies = tallies.sorted(checker)?;
    let totals = checker.rows.get(&catalog::totals())?;
    if totals.is_none() && is_upgraded(&checker.rows)? {
        return Err(Error::metadata("it has no totals of packs"));
    }
    let mut right_totals = PackTotals {
        next_pack: totals.unwrap_or_default().next_pack,
        ..PackTotals::default()
    };
    let mut short = HashMap::new();
    checker.progress.begin("checking packs", 0);
    while let Some(mut tally) = tallies.pop()? {
        let pack = tally.pack;
        while let Some(more) = tallies.pop_if(|more| more.pack == pack)? {
            tally.add(more);
        }
        checker.progress.advance(1)?;
        check_live_bytes(checker, tally)?;
        let mut entry = checker.rows.get(&catalog::entries().at(pack.0))?;
        let mut size = checker.store.packs().size(pack);
        let is_short = size
            .as_ref()
            .map_or(true, |size| size.unwrap_or(0) < tally.needed_end);
        if is_short {
            if checker.store.healer().heal(pack)? == Healed::OnDisk {
                checker.report.add_finding(Finding::Pack(pack, true));
            }
            size = checker.store.packs().size(pack);
        }
        let size = match size {
            Err(error) if is_bad_sector(&error) => {
                let what = format!("{pack} cannot be read ({})", text::cause(&error));
                checker.report.add_problem(what);
                None
            }
            size => {
                let size = size?;
                if size.unwrap_or(0) < tally.needed_end {
                    let what = size.map_or("missing", |_| "cut short");
                    checker.report.add_problem(format!("{pack} is {what}"));
                    short.insert(pack, size.unwrap_or(0));
                }
                size
            }
        };
        if let Some((totals, size)) = totals.zip(size) {
            entry = check_entry(checker, tally, entry, size, totals.next_pack)?;
        }
        if let Some(entry) = entry {
            right_totals.add(pack, entry.size);
        }
        for key in catalog::listings(pack, entry, tally.live) {
            lists.expect(&key)?;
        }
    }
    if totals.is_some_and(|totals| totals != right_totals) {
        let what = "the totals of packs are wrong";
        checker.wrong_row(what.into(), &catalog::totals(), Some(&right_totals))?;
    }
    Ok(short)
}

fn check_live_bytes(checker: &mut Checker, tally: Tally) -> Result<()> {
    let key = catalog::live_bytes().at(tally.pack.0);
    let right = Some(tally.live).filter(|&live| live > 0);
    if checker.rows.get(&key)? != right {
        let what = format!("the live bytes of pack {} are miscounted", tally.pack.0);
        checker.wrong_row(what, &key, right.as_ref())?;
    }
    Ok(())
}

/// For a pack whose file has `size` bytes. Returns the entry that it should have.
fn check_entry(
    checker: &mut Checker,
    tally: Tally,
    entry: Option<PackEntry>,
    size: u64,
    next_pack: PackId,
) -> Result<Option<PackEntry>> {
    let pack = tally.pack;
    let is_uncommitted = pack >= next_pack;
    let is_understated = entry.is_some_and(|entry| entry.size < tally.end.min(size));
    let is_open = checker
        .rows
        .get(&catalog::open_packs().at(pack.0))?
        .is_some();
    if (is_uncommitted && tally.live > 0) || (is_understated && is_open) {
        // Opening the store for writing would cut these records off, so no pass can mend this.
        return Err(Error::metadata(format!(
            "the catalog ends before the chunks of {pack}"
        )));
    }
    let what = match entry {
        None if !is_uncommitted => "is not in the catalog",
        Some(_) if is_understated => "is longer than the catalog says",
        _ => return Ok(entry),
    };
    let right = PackEntry {
        size,
        is_open: false,
    };
    let key = catalog::entries().at(pack.0);
    checker.wrong_row(format!("{pack} {what}"), &key, Some(&right))?;
    Ok(Some(right))
}
