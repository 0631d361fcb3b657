//! The threads on which a mount runs its jobs. Each sleeps until a job is due, or the store changes.

use std::collections::BTreeSet;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::{self, JoinHandle};
use std::time::Instant;

use super::job::Lane;
use super::parts::Store;
use super::scheduler::TURN;

/// Dropping it stops the threads one after the other, and waits for each.
pub struct Lanes {
    store: Arc<Store>,
    threads: Vec<(Arc<AtomicBool>, JoinHandle<()>)>,
}

impl Lanes {
    /// Starts a thread for each lane that has a job.
    pub fn start(store: &Arc<Store>) -> io::Result<Lanes> {
        if store.options.writable {
            // A job tries again, and reports what stands in the way.
            let _ = store.space.ensure_reserve_file();
        }
        let mut lanes = Lanes {
            store: store.clone(),
            threads: Vec::new(),
        };
        let slots = store.roster.all();
        for lane in BTreeSet::from_iter(slots.iter().map(|slot| slot.profile.lane)) {
            let stop = Arc::new(AtomicBool::new(false));
            let (store, is_stopped) = (store.clone(), stop.clone());
            let thread = thread::Builder::new().name(name_of(lane).into());
            let thread = thread.spawn(move || run(&store, lane, &is_stopped))?;
            lanes.threads.push((stop, thread));
        }
        store.roster.has_lanes.store(true, SeqCst);
        Ok(lanes)
    }
}

impl Drop for Lanes {
    fn drop(&mut self) {
        for (stop, thread) in self.threads.drain(..) {
            stop.store(true, SeqCst);
            thread.thread().unpark();
            let _ = thread.join();
        }
        self.store.roster.has_lanes.store(false, SeqCst);
    }
}

fn name_of(lane: Lane) -> &'static str {
    match lane {
        Lane::Optimizer => "optimizer",
        Lane::Shared => "scheduler",
        Lane::Parity => "protector",
        Lane::Bucket => "publisher",
        Lane::Checkpoints => "checkpointer",
        Lane::Commits => "committer",
    }
}

fn run(store: &Store, lane: Lane, is_stopped: &AtomicBool) {
    let mut user_changes = 0;
    while !is_stopped.load(SeqCst) {
        let started = Instant::now();
        let round = catch_unwind(AssertUnwindSafe(|| store.run_round(lane)));
        let (mut pause, seen) = round.map_or((10 * TURN, None), |round| {
            (round.due_in, round.rests_until_after)
        });
        let are_users_busy =
            std::mem::replace(&mut user_changes, store.user_changes()) != user_changes;
        // These jobs take at most half the time while users change files, unless space is short.
        if lane == Lane::Shared && pause.is_zero() && are_users_busy && !store.is_nearly_full() {
            thread::park_timeout(started.elapsed().min(4 * TURN));
        }
        // A round may have used up the call to stop.
        if is_stopped.load(SeqCst) {
            pause = std::time::Duration::ZERO;
        }
        match seen {
            Some(seen) => store.roster.alarm.sleep(seen, pause),
            None => thread::park_timeout(pause),
        }
    }
}
