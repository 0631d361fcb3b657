//! The optimizer: stores cold data anew, in solid groups and against better bases.
//!
//! Its steps are too long for a turn of the scheduler, so it has a thread of its own in a mount.

mod pass;
mod reverse;
mod rewrite;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::job::Effort;
use super::scheduler::{Kind, Scheduler};
use crate::base::parallel::{Priority, Workers};
use crate::base::progress::{NoProgress, Progress};
use crate::fs::{Error, Fs, Result};
use crate::meta::{Rows, RowsExt};
use crate::pack::group::SOLID_GROUP;
use crate::pack::optimized::{optimization, randomly_read_packs};
use crate::pack::{PackId, catalog};
use crate::store::descriptor::totals;
use crate::store::{self, Store};
use pass::{Outcome, Pass};

/// A mount counts as idle once no file has changed for this part of the time that data is left alone.
const IDLE_DIVISOR: u32 = 6;
/// A mount waits until there is this much, since less would not fill a group.
const LEAST_WORK: u64 = 1 << 20;
/// A command gives the emptied packs back whenever it has been through this much.
const RECLAIM_EVERY: u64 = 256 << 20;

/// Optimizes a file system's data, for a command or by itself.
pub struct Optimizer {
    fs: Arc<Fs>,
    scheduler: Arc<Scheduler>,
    /// Whoever holds this optimizes.
    idle: Mutex<Idle>,
}

/// What a mount remembers between steps.
#[derive(Default)]
struct Idle {
    pass: Option<Pass>,
    /// The count of users' changes, and since when it has been that.
    changes: Option<(u64, Instant)>,
    /// When each of these was first seen to be the next pack.
    next_packs: VecDeque<(PackId, Instant)>,
}

/// The stored bytes of the data that the optimizer has still to go through.
pub fn unoptimized_bytes(store: &Store, rows: &dyn Rows) -> store::Result<u64> {
    let totals = rows.get(&totals())?.unwrap_or_default();
    let state = rows.get(&optimization())?.unwrap_or_default();
    let settings = store.settings();
    let is_current = state.settings == Some((settings.compression, settings.delta));
    let optimized = if is_current { state.bytes } else { 0 };
    Ok((totals.data_bytes() + totals.bases_only.stored).saturating_sub(optimized))
}

fn next_pack(store: &Store) -> store::Result<PackId> {
    Ok(store
        .meta
        .read()
        .get(&catalog::totals())?
        .unwrap_or_default()
        .next_pack)
}

/// The first pack that the optimizer has not been through.
fn reached(store: &Store) -> store::Result<PackId> {
    let state = store.meta.read().get(&optimization())?;
    Ok(state.unwrap_or_default().next_pack)
}

impl Optimizer {
    pub fn new(fs: Arc<Fs>, scheduler: Arc<Scheduler>) -> Optimizer {
        Optimizer {
            fs,
            scheduler,
            idle: Mutex::default(),
        }
    }

    /// Optimizes all that has been committed. False if `deadline` came first.
    pub fn run(
        &self,
        level: Option<i32>,
        deadline: Option<Instant>,
        progress: &dyn Progress,
    ) -> Result<bool> {
        let store = &self.fs.store;
        let mut idle = self.idle.lock();
        idle.pass = None;
        store.journal.commit()?;
        let end = next_pack(store)?;
        progress.begin("optimizing", unoptimized_bytes(store, &store.meta.read())?);
        loop {
            let from = reached(store)?;
            // A new pass goes on where the last has ended.
            let pass = Pass::begin(store, level, end).map_err(Error::from);
            match pass.and_then(|pass| self.run_pass(pass, deadline, progress)) {
                Err(Error::Store(store::Error::NoSpace))
                    if self.scheduler.reclaim()? || reached(store)? > from => {}
                ended => return ended,
            }
        }
    }

    fn run_pass(
        &self,
        mut pass: Pass,
        deadline: Option<Instant>,
        progress: &dyn Progress,
    ) -> Result<bool> {
        let store = &self.fs.store;
        let mut unreclaimed = 0;
        loop {
            let workers = self.workers(if self.fs.files.any_open() {
                Priority::Idle
            } else {
                Priority::Low
            });
            match self.step(&mut pass, workers)? {
                Outcome::Done => return Ok(true),
                Outcome::NeedsSpace => return Err(store::Error::NoSpace.into()),
                Outcome::Did(bytes) => {
                    unreclaimed += bytes;
                    progress.advance(bytes).map_err(store::Error::from)?;
                }
            }
            if unreclaimed >= RECLAIM_EVERY {
                self.scheduler
                    .run(&[Kind::Repack, Kind::Index], Effort::Routine, &NoProgress)?;
                unreclaimed = 0;
            }
            // However short the time, some of the work is done.
            if unreclaimed > 0 && deadline.is_some_and(|deadline| Instant::now() >= deadline) {
                pass.flush(store, workers)?;
                return Ok(false);
            }
        }
    }

    /// Takes a step if the mount is idle, and has data that has been left alone for the time `cold`.
    /// False if it has not.
    pub fn step_if_idle(&self, cold: Duration) -> Result<bool> {
        let store = &self.fs.store;
        let Some(mut idle) = self.idle.try_lock() else {
            return Ok(false);
        };
        let cold_end = idle.end_of_cold_packs(next_pack(store)?, cold);
        if idle.quiet_time(self.fs.gate.user_changes()) < cold / IDLE_DIVISOR {
            return Ok(false);
        }
        let mut pass = match idle.pass.take() {
            Some(pass) if pass.is_current(store)? => pass,
            _ if has_work(store, cold_end)? => Pass::begin(store, None, cold_end)?,
            _ => return Ok(false),
        };
        let goes_on = matches!(
            self.step(&mut pass, self.workers(Priority::Idle))?,
            Outcome::Did(_)
        );
        idle.pass = goes_on.then_some(pass);
        Ok(goes_on)
    }

    fn step(&self, pass: &mut Pass, workers: Workers) -> store::Result<Outcome> {
        let store = &self.fs.store;
        store.journal.check_writable()?;
        let outcome = pass.step(store, workers)?;
        store.journal.checkpoint_if_due_and_possible()?;
        store.journal.throttle()?;
        Ok(outcome)
    }

    /// Each has a group to read, one to compress, and zstd's tables.
    fn workers(&self, priority: Priority) -> Workers {
        self.fs.store.options.workers(4 * SOLID_GROUP, priority)
    }
}

fn has_work(store: &Store, end: PackId) -> store::Result<bool> {
    let rows = store.meta.read();
    let state = rows.get(&optimization())?.unwrap_or_default();
    let settings = store.settings();
    let is_behind =
        state.next_pack < end || state.settings != Some((settings.compression, settings.delta));
    let misfits = rows.first_numbers(&randomly_read_packs(), 0..state.next_pack.0, 1)?;
    Ok(end > PackId(0)
        && (!misfits.is_empty() || (is_behind && unoptimized_bytes(store, &rows)? >= LEAST_WORK)))
}

impl Idle {
    fn quiet_time(&mut self, changes: u64) -> Duration {
        self.changes.take_if(|(seen, _)| *seen != changes);
        let (_, since) = self.changes.get_or_insert((changes, Instant::now()));
        since.elapsed()
    }

    fn end_of_cold_packs(&mut self, next: PackId, cold: Duration) -> PackId {
        if self.next_packs.back().is_none_or(|(last, _)| *last != next) {
            self.next_packs.push_back((next, Instant::now()));
        }
        let is_cold = |(_, seen): &(PackId, Instant)| seen.elapsed() >= cold;
        while self.next_packs.get(1).is_some_and(is_cold) {
            self.next_packs.pop_front();
        }
        let oldest = self.next_packs.front().filter(|oldest| is_cold(oldest));
        oldest.map_or(PackId(0), |(pack, _)| *pack)
    }
}
