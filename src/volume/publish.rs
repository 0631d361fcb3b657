//! Copies a mount's commits to its bucket.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::s3::Bucket;
use crate::store::job::{Effort, Job, Kind, Lane, Profile, Step};
use crate::store::{Result, Store};

const PERIOD: Duration = Duration::from_secs(5);

/// The job that publishes, and deletes the objects whose grace is over.
pub(super) struct Publish(pub Arc<Bucket>);

impl Job<Store> for Publish {
    fn profile(&self) -> Profile {
        Profile::alone(Kind::Publish, Lane::Bucket, PERIOD, "publishing")
    }

    fn step(&mut self, store: &Store, _: Effort) -> Result<Step> {
        let start = Instant::now();
        self.0.publish(store)?;
        // On a slow line, the next is due by the time that the packs of this one have arrived.
        let is_due = start.elapsed() >= PERIOD;
        Ok(match self.0.delete_retired()? || is_due {
            true => Step::Did(1),
            false => Step::Done,
        })
    }
}
