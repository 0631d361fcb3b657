//! Does a piece of background work on several cores, at a chosen priority.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use super::error::{Error, Result};

/// How readily a thread gives way.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Priority {
    /// The work must keep up with users' writes.
    Normal,
    /// Someone waits for the work.
    Low,
    /// It takes only what processor and disk have to spare.
    Idle,
}

/// Threads that are started for each piece of work.
#[derive(Clone, Copy)]
pub struct Workers {
    /// With none, the caller does the work.
    pub threads: usize,
    pub priority: Priority,
}

impl Workers {
    /// The result for each item, in their order.
    pub fn map<I: Sync, T: Send>(
        self,
        items: &[I],
        work: impl Fn(&I) -> Result<T> + Sync,
    ) -> Result<Vec<T>> {
        if self.threads == 0 {
            return items.iter().map(work).collect();
        }
        let next = AtomicUsize::new(0);
        let take_items = || {
            self.priority.apply();
            let positions = std::iter::repeat_with(|| next.fetch_add(1, Relaxed));
            let taken = positions.map_while(|at| Some((at, items.get(at)?)));
            taken
                .map(|(at, item)| Ok((at, work(item)?)))
                .collect::<Result<Vec<_>>>()
        };
        let mut results = thread::scope(|scope| {
            let threads: Vec<_> = (0..self.threads.min(items.len()))
                .map(|_| scope.spawn(take_items))
                .collect();
            let mut results = Vec::new();
            for thread in threads {
                results.extend(thread.join().map_err(|_| Error::Bug)??);
            }
            Ok::<_, Error>(results)
        })?;
        results.sort_by_key(|(at, _)| *at);
        Ok(results.into_iter().map(|(_, result)| result).collect())
    }

    /// The same for items that are cheaper beside their neighbours: a worker takes several at once.
    pub fn map_in_stretches<I: Sync, T: Send>(
        self,
        items: &[I],
        work: impl Fn(&I) -> Result<T> + Sync,
    ) -> Result<Vec<T>> {
        let len = items.len().div_ceil(4 * self.threads.max(1)).max(1);
        let stretches: Vec<_> = items.chunks(len).collect();
        let results = self.map(&stretches, |stretch| {
            stretch.iter().map(&work).collect::<Result<Vec<_>>>()
        })?;
        Ok(results.into_iter().flatten().collect())
    }
}

impl Priority {
    /// Lowers this thread's priority for good. A failure costs only the courtesy.
    fn apply(self) {
        const THIS_THREAD: libc::c_int = 0;
        const BY_THREAD: libc::c_int = 1;
        const BEST_EFFORT_LOWEST: libc::c_int = 2 << 13 | 7;
        const IDLE_CLASS: libc::c_int = 3 << 13;
        let io = match self {
            Priority::Normal => return,
            Priority::Low => BEST_EFFORT_LOWEST,
            Priority::Idle => IDLE_CLASS,
        };
        // SAFETY: the calls take only numbers, and a structure that outlives them.
        unsafe {
            libc::nice(10);
            // Unlike a nice thread, an idle one leaves its core at once when another wakes.
            if self == Priority::Idle {
                let parameters: libc::sched_param = std::mem::zeroed();
                libc::sched_setscheduler(THIS_THREAD, libc::SCHED_IDLE, &parameters);
            }
            libc::syscall(libc::SYS_ioprio_set, BY_THREAD, THIS_THREAD, io);
        }
    }
}
