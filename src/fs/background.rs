//! The threads beside a mount: one commits and one gives space back. With a bucket, one more
//! publishes to it, or follows it.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use super::{Error, Fs, Result};
use crate::base::progress::{Progress, Stopped};
use crate::s3::Bucket;
use crate::store::{self, Effort};

const TICK: Duration = Duration::from_millis(50);
/// With the time that a commit takes, nothing stays unsaved for 5 seconds.
const COMMIT_EVERY: Duration = Duration::from_secs(3);
/// Chunks that lose their last user stay this long, for a file that is being written anew.
const RECLAIM_EVERY: Duration = Duration::from_secs(5);
const SECOND_COPY_EVERY: Duration = Duration::from_secs(30);
const PUBLISH_EVERY: Duration = Duration::from_secs(5);
const FOLLOW_EVERY: Duration = Duration::from_secs(2);

/// Dropping it stops the threads and waits for them.
pub struct Background {
    stop: Arc<Stop>,
    threads: Vec<JoinHandle<()>>,
}

#[derive(Default)]
struct Stop(AtomicBool);

impl Progress for Stop {
    fn begin(&self, _stage: &str, _total: u64) {}

    fn advance(&self, _done: u64) -> Result<(), Stopped> {
        if self.0.load(SeqCst) {
            Err(Stopped)
        } else {
            Ok(())
        }
    }
}

impl Background {
    pub fn start(fs: &Arc<Fs>) -> io::Result<Background> {
        let mut background = Background {
            stop: Arc::default(),
            threads: Vec::new(),
        };
        if fs.store.bucket().is_some_and(Bucket::is_followed) {
            let mut outdated = Default::default();
            background.repeat("follower", fs, FOLLOW_EVERY, move |fs, _| {
                fs.follow(&mut outdated)
            })?;
        }
        if !fs.store.options().writable {
            return Ok(background);
        }
        // The scheduler tries again, and reports what stands in the way.
        let _ = fs.store.restore_reserve_file();
        let mut committed = Instant::now();
        background.repeat("committer", fs, TICK, move |fs, _| {
            if committed.elapsed() < COMMIT_EVERY && fs.store.checkpoint_pressure() == 0 {
                return Ok(());
            }
            committed = Instant::now();
            fs.commit(fs.store.routine_commit()?)
        })?;
        let (mut reclaimed, mut copied) = (Instant::now(), Instant::now());
        background.repeat("scheduler", fs, 10 * TICK, move |fs, stop| {
            fs.store.indexes()?;
            fs.purge(stop)?;
            // The rest may read from the bucket, and would hold up commits while it waits.
            if fs.store.bucket().is_some_and(Bucket::is_down) {
                return Ok(());
            }
            if copied.elapsed() >= SECOND_COPY_EVERY {
                copied = Instant::now();
                fs.store.reclaimer().refresh_unless_full(fs)?;
            }
            if reclaimed.elapsed() >= RECLAIM_EVERY || fs.store.space.is_tight()? {
                let result = fs.collect(Effort::Routine, stop);
                reclaimed = Instant::now();
                result?;
            }
            Ok(())
        })?;
        if fs.store.bucket().is_some() {
            background.repeat("publisher", fs, PUBLISH_EVERY, |fs, stop| {
                fs.store.sync_bucket(fs)?;
                while stop.advance(0).is_ok() && fs.store.sweep_bucket()? {
                    fs.store.sync_bucket(fs)?;
                }
                Ok(())
            })?;
        }
        Ok(background)
    }

    /// A failure that repeats is logged once.
    fn repeat(
        &mut self,
        name: &'static str,
        fs: &Arc<Fs>,
        pause: Duration,
        mut round: impl FnMut(&Fs, &Stop) -> Result<()> + Send + 'static,
    ) -> io::Result<()> {
        let (fs, stop) = (fs.clone(), self.stop.clone());
        let run = move || {
            let mut last_failure = String::new();
            while !stop.0.load(SeqCst) {
                match catch_unwind(AssertUnwindSafe(|| round(&fs, &stop))) {
                    Ok(Err(Error::Store(store::Error::Stopped)) | Ok(())) | Err(_) => {}
                    Ok(Err(error)) if error.to_string() == last_failure => {}
                    Ok(Err(error)) => {
                        last_failure = error.to_string();
                        tracing::error!("the {name} cannot work on the store: {error}");
                    }
                }
                thread::park_timeout(pause);
            }
        };
        self.threads
            .push(thread::Builder::new().name(name.into()).spawn(run)?);
        Ok(())
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        self.stop.0.store(true, SeqCst);
        for thread in self.threads.drain(..) {
            thread.thread().unpark();
            let _ = thread.join();
        }
    }
}
