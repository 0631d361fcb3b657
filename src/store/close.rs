//! Closes a store.

use std::time::Duration;

use super::health;
use super::job::{Effort, Kind};
use super::parts::Store;
use crate::base::progress::{Deadline, NoProgress, Progress};
use crate::base::{Error, Result, ignore_no_space};
use crate::meta;

/// How long closing may spend on work that could also wait for the next mount.
const CLOSING_CHORES: Duration = Duration::from_secs(3);
/// Copying a larger database would not end in that time, and would be thrown away.
const LARGEST_SHRUNK: u64 = 64 << 20;

impl Store {
    /// Makes everything durable, once nothing uses the store any more. Users' data comes first.
    pub fn close(&self) -> Result<()> {
        let saved = self.run(&[Kind::Commit], Effort::Thorough, &NoProgress);

        let deadline = Deadline::after(CLOSING_CHORES);
        self.do_chores(Kind::RECLAIMING, Effort::Routine, &deadline);
        self.do_chores(&[Kind::Backup], Effort::Routine, &NoProgress);
        if self.chunks.open_indexes().is_some() {
            self.do_chores(&[Kind::Index], Effort::Thorough, &deadline);
        }
        self.journal.close_packs(|_| true);
        self.do_chores(&[Kind::ProtectNew], Effort::Thorough, &NoProgress);
        let further_deadline = Deadline::after(CLOSING_CHORES);
        self.do_chores(&[Kind::ProtectOld], Effort::Routine, &further_deadline);
        if let Err(error) = health::save(self) {
            tracing::warn!("the counts of errors are not saved: {error}");
        }
        match self.commit().and_then(|()| self.tidy()) {
            Err(Error::NoSpace) if saved.is_ok() => {}
            result => result?,
        }
        if (self.backend.disk.usage(meta::FILE)).is_ok_and(|size| size <= LARGEST_SHRUNK) {
            self.do_chores(&[Kind::Shrink], Effort::Thorough, &deadline);
        }
        ignore_no_space(self.meta.stop_shrinking())
    }

    fn do_chores(&self, kinds: &[Kind], effort: Effort, progress: &dyn Progress) {
        match self.run(kinds, effort, progress) {
            Ok(()) | Err(Error::Stopped | Error::NoSpace | Error::Failed) => {}
            Err(error) => tracing::warn!("some upkeep of the store is left for later: {error}"),
        }
    }
}
