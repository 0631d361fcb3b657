//! Series: the snapshots whose names have the same part before an `@`.

use super::Snapshot;
use crate::base::text;
use crate::fs::error::Refusal;
use crate::fs::inode::Time;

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
pub fn latest<'a>(
    among: impl IntoIterator<Item = &'a (u64, Snapshot)>,
    salt: Option<[u8; 16]>,
) -> Option<&'a Snapshot> {
    let mut all: Vec<_> = among.into_iter().collect();
    all.sort_by_key(|(number, _)| *number);
    all.into_iter().map(|(_, it)| it).reduce(|latest, next| {
        let was_made_here = Some(next.salt) == salt && next.arrived.is_none();
        if was_made_here || next.time > latest.time {
            next
        } else {
            latest
        }
    })
}

/// The name that was meant by `typed`, which may be a name as it is printed, or `SERIES@latest`.
pub fn resolve_name(all: &[(u64, Snapshot)], salt: Option<[u8; 16]>, typed: &[u8]) -> Vec<u8> {
    let exists = |name: &[u8]| all.iter().any(|(_, it)| it.name == name);
    let name = text::resolve_typed(typed, exists);
    let Some(typed) = name.strip_suffix(LATEST).filter(|_| !exists(&name)) else {
        return name;
    };
    let mut members: Vec<_> = all.iter().collect();
    let found = select(&mut members, &[typed], |(_, it)| &it.name).ok();
    let found = found.and_then(|()| latest(members, salt));
    found.map_or(name, |it| it.name.clone())
}

/// Keeps the snapshots of the series that were typed, if any were. Each must have one.
pub fn select<T>(
    all: &mut Vec<T>,
    typed: &[&[u8]],
    name_of: impl Fn(&T) -> &[u8],
) -> Result<(), Refusal> {
    let exists = |series: &[u8]| all.iter().any(|it| of(name_of(it)) == Some(series));
    let wanted: Vec<_> = typed
        .iter()
        .map(|it| text::resolve_typed(it, exists))
        .collect();
    if let Some(missing) = wanted.iter().find(|series| !exists(series)) {
        return Err(Refusal::NoSeries(missing.clone()));
    }
    all.retain(|it| {
        wanted.is_empty() || wanted.iter().any(|series| of(name_of(it)) == Some(series))
    });
    Ok(())
}
