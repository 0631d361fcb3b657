//! The rows that describe the packs, so that routine work neither lists nor opens them.

use serde::{Deserialize, Serialize};

use super::id::PackId;
use super::{optimized, parity};
use crate::base::{Error, Result};
use crate::meta::{ALL, Key, List, Rows, RowsExt, State, Table, Txn, take_number};

/// What a file system allocates at a time.
const BLOCK: u64 = 4096;
/// Packs below this size are joined once there are many.
const SMALL: u64 = 256 << 10;
/// A pack with less dead space than this is never worth rewriting.
const LEAST_DEAD_PERCENT: u64 = 2;
const LEAST_DEAD_BYTES: u64 = 4 << 10;

/// A pack as of the last commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PackEntry {
    pub size: u64,
    /// Whether it may still gain records, or descriptors for those that it has.
    pub is_open: bool,
}

/// The sums over all packs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PackTotals {
    pub bytes: u64,
    /// The same in whole blocks, as `du` counts.
    pub allocated: u64,
    /// No pack from this one on has been committed.
    pub next_pack: PackId,
}

/// A closed pack, and how much of it descriptors point at.
#[derive(Clone, Copy, Debug)]
pub struct PackUsage {
    pub pack: PackId,
    pub size: u64,
    pub live: u64,
}

impl PackTotals {
    pub fn add(&mut self, pack: PackId, size: u64) {
        self.bytes = self.bytes.saturating_add(size);
        self.allocated = self.allocated.saturating_add(size.next_multiple_of(BLOCK));
        self.next_pack = self.next_pack.max(pack.next());
    }

    fn subtract(&mut self, size: u64) {
        self.bytes = self.bytes.saturating_sub(size);
        self.allocated = self.allocated.saturating_sub(size.next_multiple_of(BLOCK));
    }
}

impl PackUsage {
    pub fn of(rows: &dyn Rows, pack: PackId) -> Result<PackUsage> {
        let size = rows
            .get(&entries().at(pack.0))?
            .map_or(0, |entry| entry.size);
        Ok(PackUsage {
            pack,
            size,
            live: live_in(rows, pack)?,
        })
    }

    pub fn dead(&self) -> u64 {
        self.size.saturating_sub(self.live)
    }

    /// Whether rewriting it frees at least half as much as it copies.
    pub fn is_a_third_dead(&self) -> bool {
        self.dead() > self.size / 3
    }

    /// Whether rewriting it would free anything to speak of.
    pub fn is_sparse(&self) -> bool {
        self.live == 0 || self.dead() > LEAST_DEAD_BYTES.max(self.size * LEAST_DEAD_PERCENT / 100)
    }
}

/// By pack.
pub fn entries() -> Key<PackEntry> {
    Key::list(List::PackCatalog)
}

/// For each pack, the bytes that descriptors point at. A pack with none has no row.
pub fn live_bytes() -> Key<u64> {
    Key::new(Table::Packs)
}

pub fn totals() -> Key<PackTotals> {
    Key::state(State::Packs)
}

pub fn open_packs() -> Key<()> {
    Key::list(List::OpenPacks)
}

/// The closed packs with dead space, by how many percent of each is live and then by number.
pub fn sparse_packs() -> Key<()> {
    Key::list(List::SparsePacks)
}

pub fn small_packs() -> Key<()> {
    Key::list(List::SmallPacks)
}

/// Packs that a repair could not read whole. Their dead space may be data, so they stay as they are.
pub fn quarantined_packs() -> Key<()> {
    Key::list(List::QuarantinedPacks)
}

pub fn live_in(rows: &dyn Rows, pack: PackId) -> Result<u64> {
    Ok(rows.get(&live_bytes().at(pack.0))?.unwrap_or(0))
}

/// The rows of the lists that a pack belongs in.
pub fn listings(pack: PackId, entry: Option<PackEntry>, live: u64) -> Vec<Key<()>> {
    let Some(PackEntry { size, is_open }) = entry else {
        return Vec::new();
    };
    if is_open {
        return vec![open_packs().at(pack.0)];
    }
    let mut lists = Vec::new();
    if (PackUsage { pack, size, live }).is_sparse() {
        lists.push(
            sparse_packs()
                .at((live * 100).div_ceil(size.max(1)))
                .at(pack.0),
        );
    }
    if size < SMALL {
        lists.push(small_packs().at(pack.0));
    }
    lists
}

/// Visits the sparse packs that are not quarantined, the emptiest first, while `visit` says true.
pub fn visit_sparse(rows: &dyn Rows, mut visit: impl FnMut(PackUsage) -> bool) -> Result<()> {
    rows.scan_all(&sparse_packs(), |mut key, _| {
        let pack = take_number(&mut key).and_then(|_percent| take_number(&mut key));
        let pack = PackId(pack.ok_or_else(|| Error::metadata("a key is malformed"))?);
        Ok(is_quarantined(rows, pack)? || visit(PackUsage::of(rows, pack)?))
    })
}

pub fn is_quarantined(rows: &dyn Rows, pack: PackId) -> Result<bool> {
    Ok(rows.get(&quarantined_packs().at(pack.0))?.is_some())
}

pub fn list_open(rows: &dyn Rows) -> Result<Vec<PackId>> {
    let open = rows.first_numbers(&open_packs(), ALL, usize::MAX)?;
    Ok(open.into_iter().map(PackId).collect())
}

/// Adds, changes or removes a pack's entry.
pub fn set_entry(txn: &mut Txn, pack: PackId, new: Option<PackEntry>) -> Result<()> {
    let old = txn.get(&entries().at(pack.0))?;
    let live = live_in(txn, pack)?;
    txn.set(&entries().at(pack.0), new.as_ref());
    if new.is_none() {
        optimized::forget(txn, pack, live)?;
        parity::rows::set_entry(txn, pack, None)?;
    }
    relist(txn, &listings(pack, old, live), &listings(pack, new, live));
    txn.update(&totals(), |totals| {
        totals.subtract(old.map_or(0, |old| old.size));
        totals.add(pack, new.map_or(0, |new| new.size));
    })
}

pub fn change_live_bytes(txn: &mut Txn, pack: PackId, change: i64) -> Result<()> {
    let old = live_in(txn, pack)?;
    let new = old.checked_add_signed(change);
    let new = new.ok_or_else(|| Error::metadata(format!("{pack} is miscounted")))?;
    txn.set(&live_bytes().at(pack.0), (new > 0).then_some(&new));
    let entry = txn.get(&entries().at(pack.0))?;
    relist(
        txn,
        &listings(pack, entry, old),
        &listings(pack, entry, new),
    );
    optimized::change_live_bytes(txn, pack, change)
}

fn relist(txn: &mut Txn, old: &[Key<()>], new: &[Key<()>]) {
    for key in old.iter().chain(new) {
        let is_in = |keys: &[Key<()>]| keys.iter().any(|other| other.raw() == key.raw());
        txn.relist(key, is_in(old), is_in(new));
    }
}
