//! Reads what is left of a database that has bad pages, so that a rebuild need not read every pack.

use std::collections::{HashMap, HashSet};
use std::ops::Range;

use crate::base::{ChunkId, Error, Result};
use crate::meta::{Key, RawKey, Rows, RowsExt, State, Table, Visit};
use crate::pack::{PackId, catalog};
use crate::store::descriptor::{descriptors, next_id};

/// Keys are told apart by this many bytes after their table's.
pub const WIDTH: usize = 32;

/// The keys whose rows are lost.
#[derive(Clone, Default)]
pub struct Gaps(Vec<Range<RawKey>>);

impl Gaps {
    pub fn of(&self, table: Table) -> impl Iterator<Item = &Range<RawKey>> {
        self.0.iter().filter(move |gap| gap.start[0] == table as u8)
    }
}

/// What the readable rows say of the chunks and packs.
pub struct Remains {
    gaps: Gaps,
    /// No chunk from this one on was committed.
    pub next_id: ChunkId,
    /// The packs whose chunks all still have their descriptors.
    pub complete_packs: HashSet<PackId>,
}

impl Remains {
    /// `None` if no page is bad, since the rows are then wrong in some other way.
    pub fn of(rows: &dyn Rows, gaps: &Gaps) -> Option<Remains> {
        let next_id = rows.get(&next_id()).ok()??;
        let is_mid_repair = !matches!(rows.get(&Key::<()>::state(State::Repair)), Ok(None));
        (!gaps.0.is_empty() && !is_mid_repair).then(|| Remains {
            gaps: gaps.clone(),
            next_id,
            complete_packs: HashSet::new(),
        })
    }

    /// Whether the chunk may exist though no descriptor of it is left.
    pub fn lacks(&self, id: ChunkId) -> bool {
        let key = descriptors().at(id.0);
        id >= self.next_id || self.gaps.0.iter().any(|gap| gap.contains(key.raw()))
    }

    /// `live` is what the remaining descriptors point at.
    pub fn find_complete_packs(
        &mut self,
        rows: &dyn Rows,
        live: &HashMap<PackId, u64>,
        all: &[PackId],
    ) {
        let has_all_descriptors = self.gaps.of(Table::Chunks).next().is_none();
        // Two rows say so, on different pages.
        let is_closed = |pack: PackId| -> Result<bool> {
            if let Ok(entry) = rows.get(&catalog::entries().at(pack.0)) {
                return Ok(entry.is_some_and(|entry| !entry.is_open));
            }
            let next_pack = rows.get(&catalog::totals())?.unwrap_or_default().next_pack;
            Ok(pack < next_pack && rows.get(&catalog::open_packs().at(pack.0))?.is_none())
        };
        let is_complete = |pack: PackId| -> Result<bool> {
            Ok(is_closed(pack)?
                && !catalog::is_quarantined(rows, pack)?
                && (has_all_descriptors
                    || catalog::live_in(rows, pack)? == live.get(&pack).copied().unwrap_or(0)))
        };
        let complete = all
            .iter()
            .filter(|&&pack| is_complete(pack).unwrap_or(false));
        self.complete_packs = complete.copied().collect();
    }
}

/// Visits every row of the table that can be read, and adds the others to `gaps`. The errors of
/// `visit` are passed on.
pub fn scan_around(
    rows: &dyn Rows,
    table: Table,
    gaps: &mut Gaps,
    visit: &mut Visit<'_>,
) -> Result<()> {
    let table = Key::<()>::new(table);
    let end = table.end();
    let mut from = table.raw().clone();
    while from < end {
        let mut failure = None;
        let start = from.clone();
        let scanned = rows.scan_raw(&start..&end, &mut |key, value| {
            from = [key, &[0]].concat().into();
            failure = visit(key, value).err();
            Ok(failure.is_none())
        });
        match (failure, scanned) {
            (Some(error), _) => return Err(error),
            (None, Ok(_)) => break,
            (None, Err(Error::Metadata(_) | Error::Io(_))) => {
                let next = next_readable(rows, &from, &end);
                gaps.0.push(from..next.clone());
                from = next;
            }
            (None, Err(error)) => return Err(error),
        }
    }
    Ok(())
}

/// The lowest key after `bad` that a scan can start from, found a byte at a time by bisection.
fn next_readable(rows: &dyn Rows, bad: &RawKey, end: &RawKey) -> RawKey {
    let is_bad =
        |key: &[u8]| key <= &bad[..] || rows.scan_raw(key..end, &mut |_, _| Ok(false)).is_err();
    let mut last_bad = RawKey::from_slice(&bad[..1]);
    let mut first_good = end.clone();
    for _ in 0..WIDTH {
        let with = |byte: u8| RawKey::from([&last_bad[..], &[byte]].concat());
        let bytes: Vec<u8> = (0..=u8::MAX).collect();
        let good = bytes.partition_point(|&byte| is_bad(&with(byte)));
        if let Some(&byte) = bytes.get(good) {
            first_good = with(byte);
        }
        match good.checked_sub(1) {
            Some(byte) => last_bad.push(byte as u8),
            None => break,
        }
    }
    first_good
}
