//! The rows that name a store's snapshots, and an index of them by name.
//!
//! The index is no part of the tree, so a rebuild drops it. It covers the snapshots up to some number,
//! and the later ones are searched one by one, until the next new snapshot adds them all.

use serde::{Deserialize, Serialize};

use super::directory::Name;
use super::error::{MOST_SNAPSHOTS, Refusal, Result};
use super::inode::{Ino, Part, Time, TreeStats};
use crate::base::ChunkId;
use crate::meta::{ALL, Key, List, Rows, RowsExt, State, Txn, decode};
use crate::store;
use crate::store::descriptor::{Digest, if_any_is_left};

/// The directory in the root that shows them. Listings leave it out.
pub const DIRECTORY: &[u8] = b".snapshots";

/// A tree image with a name.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Snapshot {
    #[serde(with = "serde_bytes")]
    pub name: Vec<u8>,
    pub time: Time,
    /// That of the store where it was taken. Its names are hashed with it.
    pub salt: [u8; 16],
    #[serde(rename = "census")]
    pub tree_stats: TreeStats,
    pub root: ChunkId,
    pub digest: Digest,
    /// When it came from another store, or through a confined key. An older row ends before this field.
    #[serde(deserialize_with = "if_any_is_left")]
    pub arrived: Option<Time>,
    /// If it came through a confined key, whose dates are not believed: a time that retention goes by too.
    #[serde(deserialize_with = "if_any_is_left")]
    pub counts_as: Option<Time>,
}

impl Snapshot {
    /// None is newer than its arrival.
    pub fn plausible_time(&self) -> Time {
        self.time.min(self.arrived.unwrap_or(self.time))
    }
}

/// By number. They are rows of the tree, so that its backup has them too.
pub fn snapshots() -> Key<Snapshot> {
    crate::store::image::snapshot_rows()
}

/// The last number given to a snapshot.
pub fn last_number() -> Key<u64> {
    Ino::COMMON.key(Part::Snapshots)
}

/// The number of the snapshot with this name. That may have been deleted by a program with no index.
pub fn indexed(name: &[u8]) -> Key<u64> {
    Key::list(List::SnapshotNames).with(name)
}

/// The first number that the index does not cover.
pub fn first_unindexed() -> Key<u64> {
    Key::state(State::IndexedSnapshots)
}

fn unindexed(rows: &dyn Rows) -> store::Result<Vec<(u64, Snapshot)>> {
    let first = rows.get(&first_unindexed())?.unwrap_or(0);
    rows.first(&snapshots(), first..ALL.end, usize::MAX)
}

/// Adds a snapshot whose name is free, and returns its number.
pub fn insert(txn: &mut Txn, snapshot: &Snapshot) -> Result<u64> {
    let number = txn.get(&last_number())?.unwrap_or(0) + 1;
    if number > MOST_SNAPSHOTS {
        return Err(Refusal::TooMany.into());
    }
    for (number, earlier) in unindexed(txn)? {
        txn.put(&indexed(&earlier.name), &number);
    }
    txn.put(&last_number(), &number);
    txn.put(&snapshots().at(number), snapshot);
    txn.put(&indexed(&snapshot.name), &number);
    txn.put(&first_unindexed(), &(number + 1));
    Ok(number)
}

pub fn remove(txn: &mut Txn, number: u64, name: &[u8]) {
    txn.delete(&snapshots().at(number));
    txn.delete(&indexed(name));
}

/// Every snapshot with its number, the oldest first.
pub fn all(rows: &dyn Rows) -> store::Result<Vec<(u64, Snapshot)>> {
    let mut all = rows.first(&snapshots(), ALL, usize::MAX)?;
    all.sort_by_key(|(_, snapshot)| snapshot.time);
    Ok(all)
}

/// Those whose names start with `prefix`, the oldest first.
pub fn starting_with(rows: &dyn Rows, prefix: &[u8]) -> store::Result<Vec<(u64, Snapshot)>> {
    // The index only grows meanwhile, so what it gains is read twice, and never missed.
    let mut found = unindexed(rows)?;
    let mut numbers = Vec::new();
    rows.scan_all(&indexed(prefix), |_, number| {
        numbers.push(decode(number)?);
        Ok(true)
    })?;
    for number in numbers {
        found.extend(rows.get(&snapshots().at(number))?.map(|it| (number, it)));
    }
    found.retain(|(_, it)| it.name.starts_with(prefix));
    found.sort_by_key(|&(number, ref it)| (it.time, number));
    found.dedup_by_key(|(number, _)| *number);
    Ok(found)
}

/// Those of a series, or with `None` those that are in none, the oldest first.
pub fn of_series(rows: &dyn Rows, series: Option<&[u8]>) -> store::Result<Vec<(u64, Snapshot)>> {
    match series {
        Some(series) => starting_with(rows, &[series, b"@"].concat()),
        None => Ok((all(rows)?
            .into_iter()
            .filter(|(_, it)| !it.name.contains(&b'@')))
        .collect()),
    }
}

pub fn find(rows: &dyn Rows, name: &[u8]) -> store::Result<Option<(u64, Snapshot)>> {
    let mut candidates = unindexed(rows)?;
    if let Some(number) = rows.get(&indexed(name))? {
        candidates.extend(rows.get(&snapshots().at(number))?.map(|it| (number, it)));
    }
    Ok(candidates.into_iter().find(|(_, it)| it.name == name))
}

pub fn require(rows: &dyn Rows, name: &[u8]) -> Result<(u64, Snapshot)> {
    Ok(find(rows, name)?.ok_or_else(|| Refusal::Missing(name.to_vec()))?)
}

/// The next of `name`, `name.2`, `name.3` and so on. It comes after all that are in use,
/// because a name that was pruned here may live on in a store that it was pushed to.
pub fn unique_name(rows: &dyn Rows, name: &[u8]) -> store::Result<Vec<u8>> {
    let number_of = |(_, snapshot): &(u64, Snapshot)| match snapshot.name.strip_prefix(name)? {
        [] => Some(1),
        [b'.', digits @ ..] => str::from_utf8(digits).ok()?.parse::<u32>().ok(),
        _ => None,
    };
    Ok(
        match starting_with(rows, name)?
            .iter()
            .filter_map(number_of)
            .max()
        {
            Some(last) => [name, format!(".{}", u64::from(last) + 1).as_bytes()].concat(),
            None => name.to_vec(),
        },
    )
}

pub fn check_name(name: &[u8]) -> Result<(), Refusal> {
    Name::check(name).map_err(|_| Refusal::BadName(name.to_vec()))
}
