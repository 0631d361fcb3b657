//! What a store remembers of the damage that it has met, and of its scrubs.

use serde::{Deserialize, Serialize};

use super::descriptor::{damaged_chunks, descriptors};
use super::parts::Store;
use crate::base::{ChunkId, Result, clock, now};
use crate::meta::{ALL, Key, RowsExt, State};
use crate::pack::Incidents;

/// The counters rise for the life of the store. Times are in seconds since 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Health {
    pub read_errors: u64,
    pub healed_chunks: u64,
    /// How many of the read errors the operator has acknowledged.
    pub acknowledged: u64,
    /// When this row was made.
    pub since: u64,
    pub last_scrub: Option<u64>,
    /// Set once a page of the database could not be read, until a repair.
    pub has_bad_metadata: bool,
}

impl Health {
    /// For how many seconds the store has gone without a scrub. `None` if a wrong clock hides that.
    pub fn unscrubbed_for(&self) -> Option<u64> {
        let time = self.last_scrub.unwrap_or(self.since);
        (!clock::is_in_the_future(time)).then(|| now().saturating_sub(time))
    }

    pub(super) fn after(old: Option<Health>, incidents: Incidents) -> Health {
        let mut health = old.unwrap_or(Health {
            since: now(),
            ..Health::default()
        });
        health.read_errors += incidents.read_errors;
        health.healed_chunks += incidents.healed_chunks;
        health
    }
}

pub fn health() -> Key<Health> {
    Key::state(State::Health)
}

/// Adds what has happened lately, applies `change`, and returns the result. A store that takes no
/// changes keeps count in memory.
pub fn update(store: &Store, change: impl Fn(&mut Health)) -> Result<Health> {
    let incidents = store.healer.take_incidents();
    let updated = |old: Option<Health>| {
        let mut new = Health::after(old, incidents);
        if store.meta.has_bad_page() && !new.has_bad_metadata {
            new.has_bad_metadata = true;
            new.read_errors += 1;
        }
        change(&mut new);
        new
    };
    let old = store.meta.read().get(&health())?;
    if old == Some(updated(old)) || store.journal.check_writable().is_err() {
        store.healer.note(incidents);
        return Ok(updated(old));
    }
    store.meta.write(|txn| {
        let new = updated(txn.get(&health())?);
        txn.put(&health(), &new);
        Ok(new)
    })
}

/// Has the next commit hold the counters as they are.
pub fn save(store: &Store) -> Result<Health> {
    update(store, |_| ())
}

pub fn acknowledge(store: &Store) -> Result<Health> {
    update(store, |health| health.acknowledged = health.read_errors)
}

pub(super) fn note_scrub(store: &Store) -> Result<()> {
    update(store, |health| health.last_scrub = Some(now())).map(drop)
}

/// For a repair, which has read every row.
pub fn note_sound_metadata(store: &Store) -> Result<()> {
    update(store, |health| health.has_bad_metadata = false).map(drop)
}

/// How many chunks files refer to that have no descriptor, as of the last check.
pub(super) fn lost_chunks() -> Key<u64> {
    Key::state(State::LostChunks)
}

/// For the end of a check. Only that finds such chunks, and only that learns when they are gone.
pub fn note_lost_chunks(store: &Store, count: u64) -> Result<()> {
    let count = (count > 0).then_some(count);
    let is_noted = store.meta.read().get(&lost_chunks()).ok() == Some(count);
    if is_noted || store.check_writable().is_err() {
        return Ok(());
    }
    store.meta.write(|txn| {
        txn.set(&lost_chunks(), count.as_ref());
        Ok(())
    })
}

/// How many chunks that are still needed a read has found damaged, or a check has found lost.
pub fn count_damaged(store: &Store) -> Result<u64> {
    let (rows, note) = (store.rows(), store.damage_note());
    let mut count = rows.get(&lost_chunks())?.unwrap_or(0).max(note.lost_chunks);
    let mut damaged = note.unreadable;
    let marked = rows.first_numbers(&damaged_chunks(), ALL, usize::MAX)?;
    damaged.extend(marked.into_iter().map(ChunkId));
    for id in damaged {
        let chunk = rows.get(&descriptors().at(id.0))?;
        count += u64::from(chunk.is_some_and(|chunk| chunk.count > 0));
    }
    Ok(count)
}
