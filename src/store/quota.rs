//! Holds a store to its `max-size`.

use super::space::Space;
use crate::base::{Error, Result, text};
use crate::disk::{Account, Capacity, Disk, reserve_of};
use crate::meta::{Rows, RowsExt, SET_ASIDE};
use crate::pack::parity::rows::protection;
use crate::pack::{self, catalog};

/// For the directories themselves, which nobody charges for as they grow.
const FOR_DIRECTORIES: u64 = 64 << 10;

/// Starts, changes or ends the limit. `rows` must describe all packs.
pub fn apply(disk: &dyn Disk, rows: &dyn Rows, space: &Space, limit: Option<u64>) -> Result<()> {
    let account = limit.map(|limit| used(disk, rows, limit).map(|used| Account { limit, used }));
    Ok(space.set_limit(account.transpose()?)?)
}

/// A store that was over its limit could not even save a deletion.
pub fn require_room(disk: &dyn Disk, rows: &dyn Rows, limit: u64) -> Result<()> {
    let as_a_disk = Capacity {
        total: limit,
        free: limit,
        root_reserve: 0,
    };
    let least = used(disk, rows, limit)? + reserve_of(as_a_disk);
    if limit < least {
        let least = text::size(least);
        return Err(Error::Refused(format!(
            "it needs {least} now, with its reserve; choose a larger max-size, or delete files first"
        )));
    }
    Ok(())
}

/// What a repair has set aside does not count, or the mended store could not even save a deletion.
fn used(disk: &dyn Disk, rows: &dyn Rows, limit: u64) -> Result<u64> {
    let mut used = FOR_DIRECTORIES + limit / 65_536;
    used += rows.get(&catalog::totals())?.unwrap_or_default().allocated;
    used += rows.get(&protection())?.unwrap_or_default().bytes;
    for name in disk
        .list("")?
        .iter()
        .filter(|name| *name != pack::DIRECTORY && !name.starts_with(SET_ASIDE))
    {
        used += disk.usage(name)?;
    }
    Ok(used)
}
