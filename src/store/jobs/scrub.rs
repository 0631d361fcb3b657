//! Reads all of a mounted store once in `scrub-every`, so that damage is healed while it is small.

use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use crate::meta::{Key, RawKey, Rows, RowsExt, State, Table};
use crate::store::descriptor::totals;
use crate::store::health;
use crate::store::job::{Effort, Job, Kind, Profile, Step};
use crate::store::scrub::{self, DataCursor};
use crate::store::{Class, Error, Result, Store};

/// Bytes a second. A store that needs more than half of its period at this rate is read faster.
const GENTLE_RATE: u64 = 16 << 20;
/// The most that one step reads, and the least that it counts for.
const STEP: u64 = 4 << 20;
const LEAST_STEP: u64 = 256 << 10;
const PERIOD: Duration = Duration::from_secs(1);
const SAVE_EVERY: Duration = Duration::from_secs(10);

/// How far a scrub has come.
#[derive(Clone, Debug, Serialize, Deserialize)]
enum Position {
    /// In the database, from this key on.
    Rows(RawKey),
    Data(DataCursor),
}

fn saved_position() -> Key<Position> {
    Key::state(State::Scrub)
}

/// The job that scrubs. Each of its passes reads what the time since the last allows.
#[derive(Default)]
pub struct Scrub {
    position: Option<Position>,
    /// The bytes that may be read now, and when they were last added to.
    allowance: i64,
    allowed_at: Option<Instant>,
    saved_at: Option<Instant>,
}

impl Job<Store> for Scrub {
    fn profile(&self) -> Profile {
        Profile {
            period: PERIOD,
            ..Profile::shared(Kind::Scrub, Class::Upkeep, "scrubbing")
        }
    }

    fn begin(&mut self, store: &Store, _: Effort) -> Result<u64> {
        let health = health::save(store)?;
        let Some(period) = store.config.get().scrub_period() else {
            *self = Scrub::default();
            return Ok(0);
        };
        let rows = store.meta.read();
        let bytes = rows.get(&totals())?.unwrap_or_default().described_bytes();
        let rate = GENTLE_RATE.max(2 * bytes / period.as_secs().max(1));
        let age = health.unscrubbed_for();
        let is_due = age.is_none_or(|age| age + bytes / rate >= period.as_secs());
        if self.position.is_none() {
            // It starts so as to end when it is due. Bad pages could end it early, over and over.
            let start = Position::Rows(Key::<()>::new(Table::State).raw().clone());
            let start = (is_due && !health.has_bad_metadata).then_some(start);
            self.position = rows.get(&saved_position())?.or(start);
        }
        let waited = self
            .allowed_at
            .replace(Instant::now())
            .map_or(1.0, |at| at.elapsed().as_secs_f64());
        self.allowance = self.allowance.min(0) + (rate as f64 * waited.min(10.0)) as i64;
        Ok(0)
    }

    fn step(&mut self, store: &Store, _: Effort) -> Result<Step> {
        let Some(position) = self.position.clone().filter(|_| self.allowance > 0) else {
            return Ok(match self.position {
                Some(_) => Step::Later(PERIOD),
                None => Step::Done,
            });
        };
        let (next, bytes) = match position {
            Position::Rows(from) => read_rows(store, &from)?,
            Position::Data(from) => read_data(store, from)?,
        };
        self.allowance -= bytes.max(LEAST_STEP) as i64;
        self.position = next;
        let is_over = self.position.is_none();
        if is_over || self.saved_at.is_none_or(|at| at.elapsed() >= SAVE_EVERY) {
            self.saved_at = Some(Instant::now());
            store.meta.write(|txn| {
                txn.set(&saved_position(), self.position.as_ref());
                Ok::<_, Error>(())
            })?;
        }
        Ok(Step::Did(bytes))
    }
}

/// Each of these returns where to go on, and how much it has read.
fn read_rows(store: &Store, from: &RawKey) -> Result<(Option<Position>, u64)> {
    let table = from.first().map_or(usize::MAX, |&table| table.into());
    let mut next = Table::ALL
        .get(table.saturating_add(1))
        .map(|&next| Key::<()>::new(next).raw().clone());
    let mut bytes = 0;
    if let Some(&table) = Table::ALL.get(table) {
        let end = Key::<()>::new(table).end();
        let read = store
            .meta
            .committed()
            .scan_raw(from..&end, &mut |key, value| {
                let is_full = bytes >= STEP;
                if is_full {
                    next = Some(key.into());
                }
                bytes += (key.len() + value.len()) as u64;
                Ok(!is_full)
            });
        match read {
            Err(error @ Error::Metadata(_)) => {
                tracing::error!("the scrub has found that {error}");
            }
            read => drop(read?),
        }
    }
    Ok((
        Some(next.map_or(Position::Data(DataCursor::default()), Position::Rows)),
        bytes,
    ))
}

fn read_data(store: &Store, from: DataCursor) -> Result<(Option<Position>, u64)> {
    let slice = scrub::data_slice(store, from, Some(STEP))?;
    for id in slice.suspects {
        if let Some(what) = scrub::failure_of(store, id)? {
            tracing::error!("chunk {id} {what}; `dedupfs fsck` names the files that use it");
        }
    }
    Ok((slice.next.map(Position::Data), slice.bytes))
}
