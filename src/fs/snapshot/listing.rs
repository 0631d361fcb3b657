//! What a list says of each snapshot, here or on another machine.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::holds;
use crate::fs::Result;
use crate::fs::inode::{Time, TreeStats};
use crate::fs::snapshot_list::Snapshot;
use crate::meta::Rows;

/// A snapshot in a list. The order of its fields is a part of the transfer protocol.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listed {
    #[serde(with = "serde_bytes")]
    pub name: Vec<u8>,
    pub time: Time,
    pub arrived: Option<Time>,
    pub tree_stats: TreeStats,
    /// Identifies the store where it was taken, and tells nothing of that store's salt.
    pub origin: [u8; 4],
    /// Whether that is the store that is being listed.
    pub is_own: bool,
    pub is_held: bool,
}

/// A store's snapshots and holds at one instant.
#[derive(Debug, Serialize, Deserialize)]
pub struct Catalog {
    /// Each with its number, the oldest first.
    pub snapshots: Vec<(u64, Snapshot)>,
    pub held: BTreeSet<u64>,
}

impl Catalog {
    /// Of these snapshots.
    pub fn of(rows: &dyn Rows, snapshots: Vec<(u64, Snapshot)>) -> Result<Catalog> {
        Ok(Catalog {
            snapshots,
            held: holds::all(rows)?,
        })
    }

    /// `salt` is that of the store itself.
    pub fn describe(self, salt: Option<[u8; 16]>) -> Vec<Listed> {
        let describe = |(number, snapshot): (u64, Snapshot)| {
            let hash = blake3::derive_key("dedupfs store id", &snapshot.salt);
            Listed {
                name: snapshot.name,
                time: snapshot.time,
                arrived: snapshot.arrived,
                tree_stats: snapshot.tree_stats,
                origin: std::array::from_fn(|at| hash[at]),
                is_own: Some(snapshot.salt) == salt,
                is_held: self.held.contains(&number),
            }
        };
        self.snapshots.into_iter().map(describe).collect()
    }
}
