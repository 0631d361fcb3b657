//! The threads beside a mount: they commit, checkpoint, write parity, optimize and run the jobs. With a
//! bucket, one more publishes to it, or follows it.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use super::follow::Outdated;
use crate::fs::{Fs, Result};
use crate::jobs::{Lane, Optimizer, Scheduler};
use crate::s3::Bucket;

const TICK: Duration = Duration::from_millis(50);
/// With the time that a commit takes, nothing stays unsaved for 5 seconds.
const COMMIT_EVERY: Duration = Duration::from_secs(3);
/// The kernel does not pass `sync` on, so a mount commits as soon as it has been quiet this long.
const QUIET: Duration = Duration::from_millis(150);
/// Frees the memory and the log of a store whose changes are too few to call for a checkpoint.
const CHECKPOINT_EVERY: Duration = Duration::from_secs(30);
const PUBLISH_EVERY: Duration = Duration::from_secs(5);
const OPTIMIZE_EVERY: Duration = Duration::from_secs(2);
const FOLLOW_EVERY: Duration = Duration::from_secs(2);

/// Dropping it stops the threads and waits for them.
#[derive(Default)]
pub struct Background {
    stop: Arc<AtomicBool>,
    threads: Vec<JoinHandle<()>>,
}

impl Background {
    pub(super) fn start(
        fs: &Arc<Fs>,
        scheduler: &Arc<Scheduler>,
        optimizer: &Arc<Optimizer>,
        bucket: Option<&Arc<Bucket>>,
    ) -> io::Result<Background> {
        let mut background = Background::default();
        if let Some(bucket) = bucket.filter(|bucket| bucket.is_followed()).cloned() {
            let mut outdated = Outdated::default();
            background.repeat("follower", fs, FOLLOW_EVERY, move |fs| {
                outdated.follow(fs, &bucket).map(|()| false)
            })?;
        }
        if !fs.store.options.writable {
            return Ok(background);
        }
        let mut committer = Committer::new();
        background.repeat("committer", fs, TICK, move |fs| {
            committer.tick(fs).map(|()| false)
        })?;

        let mut checkpointed = Instant::now();
        background.repeat("checkpointer", fs, TICK, move |fs| {
            // What gathers on a disk that something else has filled must fit in the reserve file.
            let store = &fs.store;
            let is_urgent = store.meta.unsaved_bytes() > 0
                && (store.space.is_exhausted()? || store.journal.pressure() > 0);
            if is_urgent || checkpointed.elapsed() >= CHECKPOINT_EVERY {
                checkpointed = Instant::now();
                // A failure would come again at once, and the log has it all.
                store
                    .journal
                    .checkpoint()
                    .inspect_err(|_| thread::park_timeout(10 * TICK))?;
            }
            Ok(false)
        })?;

        let protector = scheduler.clone();
        background.repeat("protector", fs, 2 * TICK, move |_| {
            Ok(protector.run_round(Lane::Parity))
        })?;

        let scheduler = scheduler.clone();
        let mut user_changes = 0;
        background.repeat("scheduler", fs, 2 * TICK, move |fs| {
            let started = Instant::now();
            let is_busy = scheduler.run_round(Lane::Shared);
            // Jobs take at most half the time while users are changing files, unless space is short.
            let are_users_busy =
                std::mem::replace(&mut user_changes, fs.gate.user_changes()) != user_changes;
            if is_busy && are_users_busy && !fs.store.space.is_tight()? {
                thread::park_timeout(started.elapsed().min(4 * TICK));
            }
            Ok(is_busy)
        })?;

        // In a bucket it would download all that it works on.
        if let Some(cold) = fs.store.options.optimize_after.filter(|_| bucket.is_none()) {
            let optimizer = optimizer.clone();
            background.repeat("optimizer", fs, OPTIMIZE_EVERY, move |_| {
                optimizer.step_if_idle(cold)
            })?;
        }
        if let Some(bucket) = bucket.cloned() {
            background.repeat("publisher", fs, PUBLISH_EVERY, move |fs| {
                bucket.publish(&fs.store.journal)?;
                Ok(bucket.delete_retired()?)
            })?;
        }
        Ok(background)
    }

    /// Runs `round` after each pause, and at once if it says true. A failure that repeats is logged
    /// once.
    fn repeat(
        &mut self,
        name: &'static str,
        fs: &Arc<Fs>,
        pause: Duration,
        mut round: impl FnMut(&Fs) -> Result<bool> + Send + 'static,
    ) -> io::Result<()> {
        let fs = fs.clone();
        let stop = self.stop.clone();
        let run = move || {
            let mut last_failure = String::new();
            while !stop.load(SeqCst) {
                match catch_unwind(AssertUnwindSafe(|| round(&fs))) {
                    Ok(Ok(true)) => continue,
                    Ok(Err(error)) if error.to_string() != last_failure => {
                        last_failure = error.to_string();
                        tracing::error!("the {name} cannot work on the store: {error}");
                    }
                    _ => {}
                }
                // A round may have used up the wake-up call.
                if !stop.load(SeqCst) {
                    thread::park_timeout(pause);
                }
            }
        };
        self.threads
            .push(thread::Builder::new().name(name.into()).spawn(run)?);
        Ok(())
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        self.stop.store(true, SeqCst);
        for thread in self.threads.drain(..) {
            thread.thread().unpark();
            let _ = thread.join();
        }
    }
}

/// Decides when everything is committed.
struct Committer {
    committed_at: Instant,
    /// The count of users' changes when it was last seen to rise, and at the last commit.
    seen: u64,
    seen_at: Instant,
    committed: u64,
}

impl Committer {
    fn new() -> Committer {
        Committer {
            committed_at: Instant::now(),
            seen: 0,
            seen_at: Instant::now(),
            committed: 0,
        }
    }

    fn tick(&mut self, fs: &Fs) -> Result<()> {
        let changes = fs.gate.user_changes();
        if changes != self.seen {
            self.seen = changes;
            self.seen_at = Instant::now();
        }
        let has_fallen_quiet = self.seen != self.committed && self.seen_at.elapsed() >= QUIET;
        if has_fallen_quiet || self.committed_at.elapsed() >= COMMIT_EVERY {
            self.committed = self.seen;
            self.committed_at = Instant::now();
            fs.commit()?;
        }
        Ok(())
    }
}
