//! Runs a store's jobs: for a command to their end, and in a mount by turns. No job starves another,
//! since each turn is short.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::job::{Effort, Job, Kind, Lane, Profile, Step};
use super::parts::Store;
use super::roster::JobState;
use crate::base::progress::Progress;
use crate::base::{Error, Result};

/// How long a job may take steps before the next has its turn, and how many at most.
pub(super) const TURN: Duration = Duration::from_millis(50);
const MOST_STEPS: usize = 1024;
/// A failure would mostly come again at once.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(500);

/// What a round has left for the next.
pub struct Round {
    /// Zero if a job is in the middle of a pass.
    pub due_in: Duration,
    /// The count of changes as of the round, if a further one would bring a job forward.
    pub(super) rests_until_after: Option<u64>,
}

impl Store {
    /// Adds a job of a layer above.
    pub fn register(&self, job: impl Job<Store> + 'static) {
        self.roster.add(Box::new(job));
    }

    /// Runs a whole pass of each of these jobs, one after the other.
    pub fn run(&self, kinds: &[Kind], effort: Effort, progress: &dyn Progress) -> Result<()> {
        self.check_writable()?;
        for slot in self.roster.of_kinds(kinds) {
            let profile = &slot.profile;
            let mut state = slot.state.lock();
            state.end_pass(None);
            let Some(total) = self.begin_pass(profile, &mut state, effort)? else {
                continue;
            };
            let mut steps = 0;
            while let Step::Did(units) = self.step(profile, &mut state, effort)? {
                if steps == 0 {
                    progress.begin(profile.name, total);
                }
                steps += 1;
                progress.advance(units)?;
                // The rows of a long deletion need some of the space that it frees.
                if steps % 64 == 0
                    && Kind::RELEASING.contains(&profile.kind)
                    && self.space.is_exhausted()?
                {
                    self.run(&[Kind::Sweep, Kind::Repack], effort, progress)?;
                }
            }
        }
        Ok(())
    }

    /// Runs these jobs with routine effort, unless a command is running one of them or is keeping
    /// things from being taken away.
    pub fn run_if_free(&self, kinds: &[Kind], progress: &dyn Progress) -> Result<()> {
        let slots = self.roster.of_kinds(kinds);
        let is_free = self.collector.try_lock().is_some()
            && (slots.iter()).all(|slot| slot.state.try_lock_for(4 * TURN).is_some());
        match is_free {
            true => self.run(kinds, Effort::Routine, progress),
            false => Ok(()),
        }
    }

    /// Gives a turn to each job of the lane that is due.
    pub fn run_round(&self, lane: Lane) -> Round {
        let mut slots = self.roster.all();
        slots.retain(|slot| slot.profile.lane == lane);
        let may_hurry = slots.iter().any(|slot| slot.profile.hurries);
        let is_tight = may_hurry && self.space.is_tight().unwrap_or(false);
        let is_reachable = self.backend.replication.is_reachable();
        let changes = self.roster.alarm.changes();
        let mut round = Round {
            due_in: Duration::MAX,
            rests_until_after: None,
        };
        for slot in slots {
            let profile = &slot.profile;
            let turn = profile.class.map(|_| self.roster.turns.try_read());
            let may_go = !matches!(turn, Some(None)) && (is_reachable || !profile.reads_chunks);
            let Some(mut state) = slot.state.try_lock().filter(|_| may_go) else {
                round.due_in = round.due_in.min(2 * TURN);
                continue;
            };
            if state.due_in(profile, changes, is_tight).is_zero() {
                self.take_turn(profile, &mut state);
            }
            round.due_in = round.due_in.min(state.due_in(profile, changes, is_tight));
            if state.is_resting(changes) {
                round.rests_until_after = Some(changes);
            }
        }
        round
    }

    /// Counts a change by a user, to whom the jobs give way.
    pub fn note_user_change(&self) {
        self.user_changes.fetch_add(1, Relaxed);
        self.roster.alarm.ring();
    }

    /// Rises with each change by a user.
    pub fn user_changes(&self) -> u64 {
        self.user_changes.load(Relaxed)
    }

    fn take_turn(&self, profile: &Profile, state: &mut JobState<Store>) {
        let Err(error) = self.try_turn(profile, state) else {
            return;
        };
        // Damage to one page of the database stops only the work that is under that page.
        let message = error.to_string();
        let is_repeated = message == state.last_failure;
        if is_repeated || !matches!(error, Error::Metadata(_)) {
            state.end_pass(Some(PAUSE_AFTER_FAILURE).filter(|&pause| pause > profile.period));
        }
        if !is_repeated {
            tracing::error!("{} has failed: {message}", profile.name);
            state.last_failure = message;
        }
    }

    fn try_turn(&self, profile: &Profile, state: &mut JobState<Store>) -> Result<()> {
        if !state.is_in_a_pass {
            if self.begin_pass(profile, state, Effort::Routine)?.is_none() {
                state.end_pass(None);
                return Ok(());
            }
            state.is_in_a_pass = true;
        }
        let start = Instant::now();
        for _ in (0..MOST_STEPS).take_while(|_| start.elapsed() < TURN) {
            match self.step(profile, state, Effort::Routine)? {
                Step::Did(_) => continue,
                Step::Later(later) => state.end_pass(Some(later)),
                Step::Done => state.end_pass(None),
            }
            break;
        }
        Ok(())
    }

    /// The pass's units of work, or `None` if the disk is too full for the job's class.
    fn begin_pass(
        &self,
        profile: &Profile,
        state: &mut JobState<Store>,
        effort: Effort,
    ) -> Result<Option<u64>> {
        state.began_at = Some(self.roster.alarm.changes());
        let may_begin = self.has_room_for(profile)?;
        may_begin.then(|| state.job.begin(self, effort)).transpose()
    }

    fn step(&self, profile: &Profile, state: &mut JobState<Store>, effort: Effort) -> Result<Step> {
        if !self.has_room_for(profile)? {
            return Ok(Step::Done);
        }
        let step = state.job.step(self, effort)?;
        if profile.class.is_some() && matches!(step, Step::Did(_)) {
            self.keep_pace()?;
        }
        Ok(step)
    }

    fn has_room_for(&self, profile: &Profile) -> Result<bool> {
        let Some(class) = profile.class else {
            return Ok(true);
        };
        self.check_writable()?;
        match self.set_aside(class, 0) {
            Err(Error::NoSpace) => Ok(false),
            result => result.map(|_| true),
        }
    }
}
