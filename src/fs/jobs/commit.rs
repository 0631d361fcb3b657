//! Stores all buffers and commits, so that what nobody syncs is saved in time.

use std::sync::Weak;
use std::time::{Duration, Instant};

use crate::fs::data::OpenFiles;
use crate::store::job::{Effort, Job, Kind, Lane, Profile, Step};
use crate::store::{Error, Result, Store};

const PERIOD: Duration = Duration::from_millis(50);
/// With the time that a commit takes, nothing stays unsaved for 5 seconds.
const AT_THE_LATEST: Duration = Duration::from_secs(3);
/// The kernel does not pass `sync` on, so a mount commits as soon as it has been quiet this long.
const QUIET: Duration = Duration::from_millis(150);

/// The job that decides when everything is committed.
pub struct Commit {
    files: Weak<OpenFiles>,
    /// The last commit, or the first change by a user after it.
    waits_since: Instant,
    /// The count of users' changes when it was last seen to rise, and at the last commit.
    seen: u64,
    seen_at: Instant,
    committed: u64,
}

impl Commit {
    pub fn new(files: Weak<OpenFiles>) -> Commit {
        Commit {
            files,
            waits_since: Instant::now(),
            seen: 0,
            seen_at: Instant::now(),
            committed: 0,
        }
    }
}

impl Job<Store> for Commit {
    fn profile(&self) -> Profile {
        Profile::alone(Kind::Commit, Lane::Commits, PERIOD, "committing")
    }

    fn step(&mut self, store: &Store, effort: Effort) -> Result<Step> {
        let changes = store.user_changes();
        if changes != self.seen {
            if self.seen == self.committed {
                self.waits_since = Instant::now();
            }
            self.seen = changes;
            self.seen_at = Instant::now();
        }
        let has_changes = self.seen != self.committed;
        let is_due = effort > Effort::Routine
            || (has_changes && self.seen_at.elapsed() >= QUIET)
            || self.waits_since.elapsed() >= AT_THE_LATEST;
        if is_due {
            self.committed = self.seen;
            self.waits_since = Instant::now();
            let files = self.files.upgrade().ok_or(Error::Stopped)?;
            store.commit_releasing(files.quiesce())?;
        }
        Ok(match has_changes && !is_due {
            true => Step::Later(PERIOD),
            false => Step::Done,
        })
    }
}
