//! Gives the space of deleted files and snapshots back to the disk.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use super::{Fs, Result};
use crate::base::progress::{Progress, Stopped};
use crate::store::{self, Commit, Effort, Reclaimer};

/// Stops routine work as soon as somebody waits for the reclaimer.
struct Yielding<'a> {
    progress: &'a dyn Progress,
    waiting: &'a AtomicUsize,
}

impl Progress for Yielding<'_> {
    fn begin(&self, stage: &str, total: u64) {
        self.progress.begin(stage, total);
    }

    fn advance(&self, done: u64) -> Result<(), Stopped> {
        if self.waiting.load(SeqCst) > 0 {
            Err(Stopped)
        } else {
            self.progress.advance(done)
        }
    }
}

impl Fs {
    pub fn collect(&self, effort: Effort, progress: &dyn Progress) -> Result<()> {
        let mut reclaimer = self.store.reclaimer();
        self.store.check_writable()?;
        if effort == Effort::Routine {
            let progress = Yielding {
                progress,
                waiting: &self.awaiting_reclaimer,
            };
            self.let_go(&reclaimer, effort, &progress)?;
            self.tidy(effort, &progress)?;
            return Ok(reclaimer.reclaim(effort, self, &progress)?);
        }
        store::unless_full(self.store.commit(self.store.routine_commit()?, self))?;
        self.let_go(&reclaimer, effort, progress)?;
        self.tidy(effort, progress)?;
        reclaimer.reclaim(effort, self, progress)?;
        self.commit(Commit::Checkpoint)?;
        self.store.sync_bucket(self)?;
        while self.store.sweep_bucket()? {
            progress.advance(0).map_err(store::Error::from)?;
        }
        Ok(())
    }

    /// Takes away the references of all that was deleted or given up.
    pub(super) fn let_go(
        &self,
        reclaimer: &Reclaimer,
        effort: Effort,
        progress: &dyn Progress,
    ) -> Result<()> {
        self.purge(progress)?;
        self.abandon_arrivals(effort, progress)?;
        Ok(self.release_unreferenced_pages(reclaimer, progress)?)
    }

    /// The reclaimer, without waiting for the end of work that can be taken up again later.
    pub(super) fn interrupt_reclaiming(&self) -> Reclaimer<'_> {
        self.awaiting_reclaimer.fetch_add(1, SeqCst);
        let reclaimer = self.store.reclaimer();
        self.awaiting_reclaimer.fetch_sub(1, SeqCst);
        reclaimer
    }

    /// The kernel says a moment after `rm` has returned that it has let go of a file. This gives
    /// it that moment, so that a command which follows finds the file deleted.
    pub fn await_forgetting(&self) {
        let is_due = || {
            self.lingering
                .lock()
                .iter()
                .any(|&ino| !self.files.is_open(ino))
        };
        for _ in (0..30).take_while(|_| is_due()) {
            std::thread::sleep(Duration::from_millis(10));
        }
    }
}
