//! The row that says that the live tree is partway through a restore.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::snapshot_list::Snapshot;
use crate::meta::{Key, Rows, RowsExt, State};
use crate::store::{Result, Store};

/// What is left of a restore. Opening the store for writing finishes it.
#[derive(Serialize, Deserialize)]
pub struct UnfinishedRestore {
    /// The inodes that hold the steps which are still to be taken.
    pub batches: Range<u64>,
    /// The tree as it was.
    pub before: Snapshot,
}

pub fn restore() -> Key<UnfinishedRestore> {
    Key::state(State::UnfinishedRestore)
}

/// The snapshot that shows in place of the live tree, in a store that cannot finish its restore
/// because it is read-only.
pub(super) fn stand_in(store: &Store, live: &dyn Rows) -> Result<Option<Snapshot>> {
    match store.options().writable {
        true => Ok(None),
        false => Ok(live.get(&restore())?.map(|unfinished| unfinished.before)),
    }
}
