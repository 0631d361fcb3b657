//! Gives the jobs their turns: in a mount for as long as it lasts, and for a command to the end.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};

use super::backup::BackUpMetadata;
use super::index::UpdateIndex;
use super::job::{Effort, Job, Step};
use super::materialize::Materialize;
use super::merge_counts::MergeCounts;
use super::protect::{ProtectNew, ProtectOld};
use super::purge::Purge;
use super::rechunk::Rechunk;
use super::release::Release;
use super::repack::Repack;
use super::scrub::Scrub;
use super::shrink::Shrink;
use super::sweep::Sweep;
use super::upgrade::Upgrade;
use crate::base::progress::{NoProgress, Progress};
use crate::fs::{Error, Fs, Result};
use crate::store;

/// How long a job may take steps before the next has its turn, and how many at most.
const TURN: Duration = Duration::from_millis(50);
const MOST_STEPS: usize = 1024;
/// How long a job waits between passes while the disk is nearly full.
const URGENT_PERIOD: Duration = Duration::from_millis(500);
/// Reclaiming that frees less is not tried again.
pub(super) const LEAST_FREED: u64 = 64 << 10;

/// The jobs, in the order in which each makes work for the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Purge,
    Release,
    Rechunk,
    Upgrade,
    Sweep,
    Materialize,
    MergeCounts,
    Backup,
    Repack,
    Index,
    Shrink,
    ProtectNew,
    ProtectOld,
    Scrub,
}

impl Kind {
    /// Takes away the references of all that was deleted.
    pub const RELEASING: &[Kind] = &[Kind::Purge, Kind::Release];
    /// Drops its chunks too. Until then, an unused delta counts as a user of its bases.
    pub const SWEEPING: &[Kind] = &[Kind::Purge, Kind::Release, Kind::Sweep];
    /// Gives back the space of all that was deleted.
    pub const RECLAIMING: &[Kind] = &[
        Kind::Purge,
        Kind::Release,
        Kind::Sweep,
        Kind::Materialize,
        Kind::Repack,
    ];
    /// Takes away the chunks that are not worth optimizing.
    pub const BEFORE_OPTIMIZING: &[Kind] = {
        use Kind::*;
        &[Purge, Release, Rechunk, Upgrade, Sweep, Materialize, Sweep]
    };
    /// Gives all dead space back.
    pub const COLLECTING: &[Kind] = {
        use Kind::*;
        &[
            Purge,
            Release,
            Rechunk,
            Upgrade,
            Sweep,
            Materialize,
            MergeCounts,
            Backup,
            Sweep,
            Repack,
            ProtectNew,
            ProtectOld,
            Index,
            Shrink,
        ]
    };
}

/// The threads of a mount on which jobs take turns.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Lane {
    /// For the parity of new packs alone, which must keep up with the writers.
    Parity,
    Shared,
}

/// Runs a file system's jobs. No job starves another, since each turn is short.
pub struct Scheduler {
    fs: Arc<Fs>,
    /// In the order of [`Kind`]. Whoever holds one's lock runs its pass.
    slots: Vec<Mutex<Slot>>,
    /// Each turn holds this shared.
    turns: RwLock<()>,
}

struct Slot {
    job: Box<dyn Job>,
    is_in_a_pass: bool,
    last_pass: Instant,
    /// A failure that repeats is logged once.
    last_failure: String,
}

impl Scheduler {
    pub fn new(fs: Arc<Fs>) -> Scheduler {
        let jobs: [Box<dyn Job>; _] = [
            Box::new(Purge::default()),
            Box::new(Release::default()),
            Box::new(Rechunk::default()),
            Box::new(Upgrade),
            Box::new(Sweep::default()),
            Box::new(Materialize::default()),
            Box::new(MergeCounts::default()),
            Box::new(BackUpMetadata::default()),
            Box::new(Repack::default()),
            Box::new(UpdateIndex::default()),
            Box::new(Shrink::default()),
            Box::new(ProtectNew::default()),
            Box::new(ProtectOld::default()),
            Box::new(Scrub::default()),
        ];
        let slot = |job| {
            Mutex::new(Slot {
                job,
                is_in_a_pass: false,
                last_pass: Instant::now(),
                last_failure: String::new(),
            })
        };
        Scheduler {
            fs,
            slots: jobs.into_iter().map(slot).collect(),
            turns: RwLock::default(),
        }
    }

    /// Runs a whole pass of each of these jobs, one after the other.
    pub fn run(&self, kinds: &[Kind], effort: Effort, progress: &dyn Progress) -> Result<()> {
        self.fs.store.journal.check_writable()?;
        for &kind in kinds {
            let mut slot = self.slots[kind as usize].lock();
            slot.end_pass();
            let total = slot.job.begin(&self.fs, effort)?;
            let mut steps = 0;
            loop {
                let units = match self.step(&mut slot, effort)? {
                    Step::Did(units) => units,
                    Step::NeedsSpace if self.reclaim()? => continue,
                    Step::NeedsSpace | Step::Done => break,
                };
                if steps == 0 {
                    progress.begin(slot.job.name(), total);
                }
                steps += 1;
                progress.advance(units).map_err(store::Error::from)?;
                if steps % 64 == 0
                    && Kind::RELEASING.contains(&kind)
                    && self.fs.store.space.is_exhausted()?
                {
                    self.run(&[Kind::Sweep, Kind::Repack], effort, progress)?;
                }
            }
        }
        Ok(())
    }

    /// Gives back the space of what is dead already. False if that was next to nothing.
    pub fn reclaim(&self) -> Result<bool> {
        let space = &self.fs.store.space;
        let before = space.free_with_reserve()?;
        self.run(Kind::RECLAIMING, Effort::Routine, &NoProgress)?;
        Ok(space.free_with_reserve()? >= before + LEAST_FREED)
    }

    /// Runs these jobs with routine effort, unless a command is running one of them.
    pub fn run_if_free(&self, kinds: &[Kind], progress: &dyn Progress) -> Result<()> {
        let is_free = |&kind: &Kind| self.slots[kind as usize].try_lock_for(4 * TURN).is_some();
        if kinds.iter().all(is_free) {
            self.run(kinds, Effort::Routine, progress)
        } else {
            Ok(())
        }
    }

    /// No job gets a turn while this exists.
    pub fn pause_turns(&self) -> impl Sized {
        self.turns.write()
    }

    /// Gives a turn to each job of the lane that is due. False if none has work left.
    pub fn run_round(&self, lane: Lane) -> bool {
        // Most jobs read chunks, and would only wait out the outage.
        let is_reachable = self.fs.store.backend.replication.is_reachable();
        let is_tight = self.fs.store.space.is_tight().unwrap_or(false);
        let mut is_busy = false;
        for (number, slot) in self.slots.iter().enumerate() {
            let is = |kind: Kind| number == kind as usize;
            if is(Kind::ProtectNew) != (lane == Lane::Parity) {
                continue;
            }
            let Some(_turn) = self.turns.try_read() else {
                break;
            };
            let is_local = is(Kind::Purge) || is(Kind::Index);
            let Some(mut slot) = slot.try_lock().filter(|_| is_reachable || is_local) else {
                continue;
            };
            let mut period = slot.job.period();
            if is_tight && !is(Kind::Backup) {
                period = period.min(URGENT_PERIOD);
            }
            if slot.is_in_a_pass || slot.last_pass.elapsed() >= period {
                self.take_turn(&mut slot);
                is_busy |= slot.is_in_a_pass;
            }
        }
        is_busy
    }

    fn take_turn(&self, slot: &mut Slot) {
        let Err(error) = self.try_turn(slot) else {
            return;
        };
        // Damage to one page of the database stops only the work that is under that page.
        let message = error.to_string();
        let is_repeated = message == slot.last_failure;
        if is_repeated || !matches!(error, Error::Store(store::Error::Metadata(_))) {
            slot.end_pass();
        }
        if !is_repeated {
            tracing::error!("{} has failed: {message}", slot.job.name());
            slot.last_failure = message;
        }
    }

    fn try_turn(&self, slot: &mut Slot) -> Result<()> {
        if !slot.is_in_a_pass {
            slot.job.begin(&self.fs, Effort::Routine)?;
            slot.is_in_a_pass = true;
        }
        let start = Instant::now();
        for _ in (0..MOST_STEPS).take_while(|_| start.elapsed() < TURN) {
            if !matches!(self.step(slot, Effort::Routine)?, Step::Did(_)) {
                slot.end_pass();
                break;
            }
        }
        Ok(())
    }

    fn step(&self, slot: &mut Slot, effort: Effort) -> Result<Step> {
        let journal = &self.fs.store.journal;
        journal.check_writable()?;
        let step = slot.job.step(&self.fs, effort)?;
        if step != Step::Done {
            journal.checkpoint_if_due_and_possible()?;
            if self.fs.store.backend.replication.is_reachable() {
                journal.throttle()?;
            }
        }
        Ok(step)
    }
}

impl Slot {
    fn end_pass(&mut self) {
        self.is_in_a_pass = false;
        self.last_pass = Instant::now();
    }
}
