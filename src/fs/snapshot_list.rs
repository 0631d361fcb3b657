//! The rows that name a store's snapshots.

use serde::{Deserialize, Serialize};

use super::directory::Name;
use super::error::{Refusal, Result};
use super::inode::{Ino, Part, Time, TreeStats};
use crate::base::ChunkId;
use crate::meta::{ALL, Key, Rows, RowsExt};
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
    /// When it came from another store. An older row ends before this field.
    #[serde(deserialize_with = "if_any_is_left")]
    pub arrived: Option<Time>,
}

/// By number. They are rows of the tree, so that its backup has them too.
pub fn snapshots() -> Key<Snapshot> {
    crate::store::image::snapshot_rows()
}

/// The last number given to a snapshot.
pub fn last_number() -> Key<u64> {
    Ino::COMMON.key(Part::Snapshots)
}

/// Every snapshot with its number, the oldest first.
pub fn all(rows: &dyn Rows) -> store::Result<Vec<(u64, Snapshot)>> {
    let mut all = rows.first(&snapshots(), ALL, usize::MAX)?;
    all.sort_by_key(|(_, snapshot)| snapshot.time);
    Ok(all)
}

pub fn find(rows: &dyn Rows, name: &[u8]) -> store::Result<Option<(u64, Snapshot)>> {
    let mut found = None;
    rows.scan(&snapshots(), ALL, |number, snapshot| {
        found = (snapshot.name == name).then_some((number, snapshot));
        Ok(found.is_none())
    })?;
    Ok(found)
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
    Ok(match all(rows)?.iter().filter_map(number_of).max() {
        Some(last) => [name, format!(".{}", u64::from(last) + 1).as_bytes()].concat(),
        None => name.to_vec(),
    })
}

pub fn check_name(name: &[u8]) -> Result<(), Refusal> {
    Name::check(name).map_err(|_| Refusal::BadName(name.to_vec()))
}
