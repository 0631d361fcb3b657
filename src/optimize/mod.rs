//! The optimizer: stores cold data anew, in solid groups and against better bases.
//!
//! Its steps are too long for a turn in the shared lane, so it has a lane of its own in a mount. Its
//! threads run at normal priority. It gives way by resting after a step that had to wait for a core,
//! and while it rests it holds nothing that others need.

mod pass;
mod reverse;
mod rewrite;
mod site;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::base::progress::{NoProgress, Progress};
use crate::meta::{Rows, RowsExt};
use crate::pack::optimized::{optimization, randomly_read_packs};
use crate::pack::{PackId, catalog};
use crate::store::descriptor::totals;
use crate::store::job::{Effort, Job, Kind, Lane, Profile, Step};
use crate::store::{Class, Error, Result, Store};
use pass::Pass;
use site::Site;

/// After a step it rests this many times as long as that has waited for a core. So it leaves a busy
/// program about nine tenths of its core.
const COURTESY: u32 = 8;
const LONGEST_REST: Duration = Duration::from_secs(30);
/// A mount counts as idle once no file has changed for this part of the time that data is left alone.
const IDLE_DIVISOR: u32 = 6;
/// A mount waits until there is this much, since less would not fill a group.
const LEAST_WORK: u64 = 1 << 20;
/// A command gives the emptied packs back whenever it has been through this much.
const RECLAIM_EVERY: u64 = 256 << 20;

/// Optimizes a store's data, for a command or by itself. Whoever holds its lock optimizes.
#[derive(Clone, Default)]
pub struct Optimizer(Arc<Mutex<Idle>>);

/// The job that optimizes the data that an idle mount has left alone for the time `cold`.
struct WhenIdle {
    optimizer: Optimizer,
    cold: Duration,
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
pub fn unoptimized_bytes(store: &Store, rows: &dyn Rows) -> Result<u64> {
    let totals = rows.get(&totals())?.unwrap_or_default();
    let state = rows.get(&optimization())?.unwrap_or_default();
    let settings = store.settings();
    let is_current = state.settings == Some((settings.compression, settings.delta));
    let optimized = if is_current { state.bytes } else { 0 };
    Ok((totals.data_bytes() + totals.bases_only.stored).saturating_sub(optimized))
}

fn next_pack(store: &Store) -> Result<PackId> {
    Ok(store
        .rows()
        .get(&catalog::totals())?
        .unwrap_or_default()
        .next_pack)
}

fn rest_after(site: &Site) -> Duration {
    (COURTESY * site.workers.waited()).min(LONGEST_REST)
}

impl Optimizer {
    /// Has a mount of the store optimize by itself, once data has been left alone for the time `cold`.
    pub fn work_when_idle(&self, store: &Store, cold: Duration) {
        let optimizer = self.clone();
        store.register(WhenIdle { optimizer, cold });
    }

    /// Optimizes all that has been committed, and rests between steps while it `gives_way`. False if
    /// `deadline` came first.
    pub fn run(
        &self,
        store: &Store,
        level: Option<i32>,
        deadline: Option<Instant>,
        gives_way: &dyn Fn() -> bool,
        progress: &dyn Progress,
    ) -> Result<bool> {
        let mut idle = self.0.lock();
        idle.pass = None;
        store.commit()?;
        progress.begin("optimizing", unoptimized_bytes(store, &store.rows())?);
        let mut pass = Pass::begin(store, level, next_pack(store)?, Class::Freeing)?;
        let is_late = || deadline.is_some_and(|deadline| Instant::now() >= deadline);
        let mut unreclaimed = 0;
        loop {
            let site = Site::new(store, pass.level(), Class::Freeing)?;
            let Some(bytes) = pass.step(&site)? else {
                return Ok(true);
            };
            unreclaimed += bytes;
            progress.advance(bytes)?;
            // However short the time, some of the work is done.
            if unreclaimed > 0 && is_late() {
                return pass.flush(&site).map(|()| false);
            }
            let mut rest = rest_after(&site);
            drop(site);
            while !rest.is_zero() && gives_way() && !is_late() {
                let nap = rest.min(Duration::from_millis(100));
                std::thread::sleep(nap);
                rest -= nap;
                progress.advance(0)?;
            }
            if unreclaimed >= RECLAIM_EVERY {
                store.run(&[Kind::Repack, Kind::Index], Effort::Routine, &NoProgress)?;
                unreclaimed = 0;
            }
        }
    }
}

impl Job<Store> for WhenIdle {
    fn profile(&self) -> Profile {
        Profile::alone(
            Kind::Optimize,
            Lane::Optimizer,
            Duration::from_secs(2),
            "optimizing",
        )
    }

    fn step(&mut self, store: &Store, _: Effort) -> Result<Step> {
        let Some(mut idle) = self.optimizer.0.try_lock() else {
            return Ok(Step::Done);
        };
        let cold_end = idle.end_of_cold_packs(next_pack(store)?, self.cold);
        if idle.quiet_time(store.user_changes()) < self.cold / IDLE_DIVISOR {
            return Ok(Step::Done);
        }
        let pass = match idle.pass.take() {
            Some(pass) if pass.is_current(store)? => Ok(pass),
            _ if has_work(store, cold_end)? => Pass::begin(store, None, cold_end, Class::Upkeep),
            _ => return Ok(Step::Done),
        };
        let stepped = pass.and_then(|mut pass| {
            let site = Site::new(store, pass.level(), Class::Upkeep)?;
            idle.pass = pass.step(&site)?.map(|_| pass);
            Ok(rest_after(&site))
        });
        match stepped {
            Ok(rest) if idle.pass.is_some() => Ok(Step::Later(rest)),
            Ok(_) | Err(Error::NoSpace) => Ok(Step::Done),
            Err(error) => Err(error),
        }
    }
}

fn has_work(store: &Store, end: PackId) -> Result<bool> {
    let rows = store.rows();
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
