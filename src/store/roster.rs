//! The jobs that a store has, and when each is due.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};

use super::job::{Job, Kind, Profile};

/// How long a job rests while nothing changes. Time alone makes some work due, and another program
/// may fill the disk.
const REST: Duration = Duration::from_secs(3);
/// How long a job that hurries waits between passes while the disk is nearly full.
const URGENT_PERIOD: Duration = Duration::from_millis(500);

/// The jobs of a store `S`.
pub(super) struct Roster<S> {
    slots: RwLock<BTreeMap<Kind, Arc<Slot<S>>>>,
    /// Each turn of a job that may take space holds this shared.
    pub turns: RwLock<()>,
    pub alarm: Alarm,
    /// Whether the lanes are running.
    pub has_lanes: AtomicBool,
}

/// One job. Whoever holds its lock runs its pass.
pub(super) struct Slot<S> {
    pub profile: Profile,
    pub state: Mutex<JobState<S>>,
}

/// A job, and what the scheduler remembers of it.
pub(super) struct JobState<S> {
    pub job: Box<dyn Job<S>>,
    pub is_in_a_pass: bool,
    /// The alarm's count when the last pass began. `None` before the first.
    pub began_at: Option<u64>,
    ended: Instant,
    /// When the job has asked to come back.
    later: Option<Duration>,
    /// A failure that repeats is logged once.
    pub last_failure: String,
}

impl<S> Roster<S> {
    pub fn new() -> Roster<S> {
        Roster {
            slots: RwLock::default(),
            turns: RwLock::default(),
            alarm: Alarm::default(),
            has_lanes: AtomicBool::new(false),
        }
    }

    pub fn add(&self, job: Box<dyn Job<S>>) {
        let profile = job.profile();
        let state = Mutex::new(JobState {
            job,
            is_in_a_pass: false,
            began_at: None,
            ended: Instant::now(),
            later: None,
            last_failure: String::new(),
        });
        (self.slots.write()).insert(profile.kind, Arc::new(Slot { profile, state }));
    }

    /// Those of these jobs that have been added, in this order.
    pub fn of_kinds(&self, kinds: &[Kind]) -> Vec<Arc<Slot<S>>> {
        let slots = self.slots.read();
        (kinds.iter().filter_map(|kind| slots.get(kind).cloned())).collect()
    }

    pub fn all(&self) -> Vec<Arc<Slot<S>>> {
        self.slots.read().values().cloned().collect()
    }
}

impl<S> JobState<S> {
    pub fn end_pass(&mut self, later: Option<Duration>) {
        self.is_in_a_pass = false;
        self.ended = Instant::now();
        self.later = later;
    }

    /// How long it is until the job is due, when the alarm's count is `changes`.
    pub fn due_in(&self, profile: &Profile, changes: u64, is_tight: bool) -> Duration {
        let pause = match self.later {
            _ if self.is_in_a_pass => Duration::ZERO,
            Some(later) => later,
            None if is_tight && profile.hurries => profile.period.min(URGENT_PERIOD),
            None if self.is_resting(changes) => profile.period.max(REST),
            None => profile.period,
        };
        pause.saturating_sub(self.ended.elapsed())
    }

    /// Whether only a change would bring its next pass forward.
    pub fn is_resting(&self, changes: u64) -> bool {
        self.later.is_none() && self.began_at == Some(changes)
    }
}

/// Counts the changes of a store, and wakes the lanes that sleep until the next.
#[derive(Default)]
pub(super) struct Alarm {
    changes: AtomicU64,
    has_sleepers: AtomicBool,
    sleepers: Mutex<Vec<Thread>>,
}

impl Alarm {
    pub fn changes(&self) -> u64 {
        self.changes.load(SeqCst)
    }

    pub fn ring(&self) {
        self.changes.fetch_add(1, SeqCst);
        if self.has_sleepers.load(SeqCst) && self.has_sleepers.swap(false, SeqCst) {
            self.sleepers.lock().drain(..).for_each(|it| it.unpark());
        }
    }

    /// Sleeps until the count is no longer `seen`, or for `most`, or until the thread is unparked.
    pub fn sleep(&self, seen: u64, most: Duration) {
        let this = thread::current();
        let mut sleepers = self.sleepers.lock();
        sleepers.retain(|other| other.id() != this.id());
        sleepers.push(this);
        drop(sleepers);
        self.has_sleepers.store(true, SeqCst);
        if self.changes() == seen {
            thread::park_timeout(most);
        }
    }
}
