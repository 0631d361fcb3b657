//! Writes the committed rows to the database, so that the log and their memory are free again.

use std::time::{Duration, Instant};

use crate::store::job::{Effort, Job, Kind, Lane, Profile, Step};
use crate::store::{Result, Store};

const PERIOD: Duration = Duration::from_millis(50);
/// For a store whose changes are too few to call for a checkpoint.
const AT_THE_LATEST: Duration = Duration::from_secs(30);

/// The job that checkpoints.
#[derive(Default)]
pub struct Checkpoint {
    unsaved_since: Option<Instant>,
}

impl Job<Store> for Checkpoint {
    fn profile(&self) -> Profile {
        Profile::alone(Kind::Checkpoint, Lane::Checkpoints, PERIOD, "checkpointing")
    }

    fn step(&mut self, store: &Store, effort: Effort) -> Result<Step> {
        // On a disk that something else has filled, a checkpoint would cost the reserve file. That
        // is left to a deletion that needs it.
        if store.meta.unsaved_bytes() == 0 || store.space.is_exhausted()? {
            self.unsaved_since = None;
            return Ok(Step::Done);
        }
        let waited = self
            .unsaved_since
            .get_or_insert_with(Instant::now)
            .elapsed();
        if effort > Effort::Routine || store.journal.pressure() > 0 || waited >= AT_THE_LATEST {
            self.unsaved_since = None;
            store.journal.checkpoint()?;
        }
        Ok(Step::Done)
    }
}
