//! Series: the snapshots whose names have the same part before an `@`.

use super::{Snapshot, all, find, of_series};
use crate::base::text;
use crate::fs::error::{Refusal, Result};
use crate::fs::inode::Time;
use crate::meta::Rows;
use crate::store::{self, Kind, Store};

/// It leaves room in a name for the time and a number.
pub const LONGEST: usize = 200;
const LATEST: &[u8] = b"@latest";

/// The series of a snapshot with this name, if it is in one.
pub fn of(name: &[u8]) -> Option<&[u8]> {
    memchr::memchr(b'@', name).map(|at| &name[..at])
}

pub fn check(series: &[u8]) -> Result<(), Refusal> {
    let is_fine =
        series.len() <= LONGEST && of(series).is_none() && super::check_name(series).is_ok();
    is_fine
        .then_some(())
        .ok_or_else(|| Refusal::BadSeries(series.to_vec()))
}

/// `SERIES@TIME`. The time is in UTC, and has no colon, which other systems refuse in a file's name.
pub fn name_at(series: &[u8], time: Time) -> Vec<u8> {
    let time = time.in_zone(&jiff::tz::TimeZone::UTC);
    [series, time.strftime("@%FT%H%M%SZ").to_string().as_bytes()].concat()
}

/// The one of these that was made last. `salt` is the store's own.
///
/// Of those that were made here the order is known, whatever the clock or `--time` said. Others
/// arrive in any order, so only their times can tell.
fn latest(among: &[(u64, Snapshot)], salt: [u8; 16]) -> Option<&Snapshot> {
    let time = |it: &Snapshot| (it.plausible_time(), it.time);
    let mut all: Vec<_> = among.iter().collect();
    all.sort_by_key(|(number, _)| *number);
    all.into_iter().map(|(_, it)| it).reduce(|latest, next| {
        let was_made_here = next.salt == salt && next.arrived.is_none();
        if was_made_here || time(next) > time(latest) {
            next
        } else {
            latest
        }
    })
}

/// The last snapshot of a series that was written directly with this salt, as by a backup.
pub fn last_backup(
    store: &Store,
    series: Option<&[u8]>,
    salt: [u8; 16],
) -> store::Result<Option<Snapshot>> {
    let mut members = of_series(&store.rows(), series)?;
    members.retain(|(_, it)| it.salt == salt && (it.arrived.is_none() || salt != store.salt()));
    members.sort_by_key(|(number, _)| *number);
    for (_, snapshot) in members.into_iter().rev() {
        let root = store.reader().descriptor(snapshot.root)?;
        if root.is_some_and(|root| root.kind == Kind::ReceivedRoot) {
            return Ok(Some(snapshot));
        }
    }
    Ok(None)
}

/// The name that was meant by `typed`, which may be a name as it is printed, or `SERIES@latest`.
pub fn resolve_name(store: &Store, typed: &[u8]) -> store::Result<Vec<u8>> {
    let rows = store.rows();
    for name in spellings(typed) {
        if find(&rows, &name)?.is_some() {
            return Ok(name);
        }
        if let Some(series) = name.strip_suffix(LATEST)
            && let Some(found) = latest(&of_series(&rows, Some(series))?, store.salt())
        {
            return Ok(found.name.clone());
        }
    }
    Ok(typed.to_vec())
}

/// The snapshots of the series that were typed, or with none all, the oldest first. Each must have one.
pub fn chosen(rows: &dyn Rows, typed: &[Vec<u8>]) -> Result<Vec<(u64, Snapshot)>> {
    if typed.is_empty() {
        return Ok(all(rows)?);
    }
    let mut chosen = Vec::new();
    for typed in typed {
        let mut readings = spellings(typed).map(|series| of_series(rows, Some(&series)));
        let members = readings.find(|it| !it.as_ref().is_ok_and(Vec::is_empty));
        chosen.extend(members.ok_or_else(|| Refusal::NoSeries(typed.clone()))??);
    }
    chosen.sort_by_key(|&(number, ref it)| (it.time, number));
    chosen.dedup_by_key(|(number, _)| *number);
    Ok(chosen)
}

/// What was typed, and what that stands for if it was typed as it is printed.
pub(super) fn spellings(typed: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    [typed.to_vec()]
        .into_iter()
        .chain(text::parse_printable(typed))
}
