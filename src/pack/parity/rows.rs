//! The rows that say which packs have parity, and which are still to get it.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::base::Result;
use crate::meta::{Key, List, RowsExt, State, Txn};
use crate::pack::id::PackId;

/// A parity file that is durable.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ParityEntry {
    pub percent: u8,
    /// Whether its pack holds the pages of tree images.
    pub is_of_pages: bool,
    pub bytes: u64,
}

/// How much parity the packs are to have.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Policy {
    pub percent: u8,
    /// Set for good by the first snapshot, since hundreds of snapshots may share one page.
    pub mirrors_pages: bool,
}

/// How far the packs follow the policy.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Protection {
    pub policy: Policy,
    /// Of all parity files.
    pub bytes: u64,
    /// Every pack before this one has been seen to, under this policy or an earlier one.
    pub next_pack: PackId,
    /// Those that have not been seen to since the policy last changed.
    pub backlog: Range<PackId>,
}

impl Policy {
    pub fn percent_for(self, is_of_pages: bool) -> u8 {
        if is_of_pages && self.mirrors_pages && self.percent > 0 {
            100
        } else {
            self.percent
        }
    }
}

pub fn protection() -> Key<Protection> {
    Key::state(State::Protection)
}

/// By pack.
pub fn entries() -> Key<ParityEntry> {
    Key::list(List::ParityFiles)
}

pub fn set_entry(txn: &mut Txn, pack: PackId, new: Option<ParityEntry>) -> Result<()> {
    let old = txn.get(&entries().at(pack.0))?;
    if old == new {
        return Ok(());
    }
    txn.set(&entries().at(pack.0), new.as_ref());
    let [old, new] = [old, new].map(|entry| entry.map_or(0, |entry| entry.bytes));
    txn.update(&protection(), |state| {
        state.bytes = state.bytes.saturating_sub(old) + new
    })
}
