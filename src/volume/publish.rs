//! Copies a mount's commits to its bucket.

use std::sync::Arc;
use std::time::Duration;

use crate::s3::Bucket;
use crate::store::job::{Effort, Job, Kind, Lane, Profile, Step};
use crate::store::{Result, Store};

/// The job that publishes, and deletes the objects whose grace is over.
pub(super) struct Publish(pub Arc<Bucket>);

impl Job<Store> for Publish {
    fn profile(&self) -> Profile {
        Profile::alone(
            Kind::Publish,
            Lane::Bucket,
            Duration::from_secs(5),
            "publishing",
        )
    }

    fn step(&mut self, store: &Store, _: Effort) -> Result<Step> {
        self.0.publish(store)?;
        Ok(match self.0.delete_retired()? {
            true => Step::Did(1),
            false => Step::Done,
        })
    }
}
