//! The rows that say which packs the optimizer has been through.

use serde::{Deserialize, Serialize};

use super::codec::Compression;
use super::id::PackId;
use crate::base::Result;
use crate::meta::{Key, List, Rows, RowsExt, State, Txn};

/// How the chunks of a pack were optimized.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mark {
    /// A mark of an earlier epoch than [`Optimization::epoch`] counts for nothing.
    pub epoch: u64,
    /// That of zstd, or zero for no compression.
    pub level: i32,
    /// False if the groups were kept small, because the chunks are read at random.
    pub is_solid: bool,
}

/// How far the optimizer is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Optimization {
    /// Rises when the store's settings of compression and deltas change.
    pub epoch: u64,
    pub settings: Option<(Compression, bool)>,
    /// The live bytes of the marked packs.
    pub bytes: u64,
    /// Every pack before `next_pack` has been optimized at `level` or higher.
    pub next_pack: PackId,
    pub level: i32,
}

pub fn optimization() -> Key<Optimization> {
    Key::state(State::Optimization)
}

/// By pack.
pub fn marks() -> Key<Mark> {
    Key::list(List::OptimizedPacks)
}

/// The packs that have been read at random, and are not known to have small groups for good.
pub fn randomly_read_packs() -> Key<()> {
    Key::list(List::RandomlyReadPacks)
}

pub fn mark_of(rows: &dyn Rows, pack: PackId) -> Result<Option<Mark>> {
    let Some(mark) = rows.get(&marks().at(pack.0))? else {
        return Ok(None);
    };
    let epoch = rows.get(&optimization())?.unwrap_or_default().epoch;
    Ok((mark.epoch == epoch).then_some(mark))
}

/// For a pack with `live` bytes.
pub fn set_mark(txn: &mut Txn, pack: PackId, live: u64, mark: Option<Mark>) -> Result<()> {
    if txn.get(&marks().at(pack.0))? != mark {
        change_live_bytes(txn, pack, -(live as i64))?;
        txn.set(&marks().at(pack.0), mark.as_ref());
        change_live_bytes(txn, pack, live as i64)?;
    }
    Ok(())
}

pub fn note_random_read(txn: &mut Txn, pack: PackId) -> Result<()> {
    let key = randomly_read_packs().at(pack.0);
    if txn.get(&key)?.is_none() && mark_of(txn, pack)?.is_none_or(|mark| mark.is_solid) {
        txn.put(&key, &());
    }
    Ok(())
}

pub(super) fn change_live_bytes(txn: &mut Txn, pack: PackId, change: i64) -> Result<()> {
    if change != 0 && mark_of(txn, pack)?.is_some() {
        txn.update(&optimization(), |state| {
            state.bytes = state.bytes.saturating_add_signed(change)
        })?;
    }
    Ok(())
}

/// For a pack that has been removed.
pub(super) fn forget(txn: &mut Txn, pack: PackId, live: u64) -> Result<()> {
    if txn.get(&randomly_read_packs().at(pack.0))?.is_some() {
        txn.delete(&randomly_read_packs().at(pack.0));
    }
    set_mark(txn, pack, live, None)
}
