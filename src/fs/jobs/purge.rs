//! Releases the extents of deleted files.

use std::sync::Weak;
use std::time::Duration;

use crate::fs::namespace::{Orphans, PurgeCursor};
use crate::store::job::{Effort, Job, Kind, Profile, Step};
use crate::store::{Class, Error, Result, Store};

/// The job that empties the list of orphans.
pub struct Purge {
    orphans: Weak<Orphans>,
    cursor: PurgeCursor,
}

impl Purge {
    pub fn new(orphans: Weak<Orphans>) -> Purge {
        Purge {
            orphans,
            cursor: PurgeCursor::default(),
        }
    }
}

impl Job<Store> for Purge {
    fn profile(&self) -> Profile {
        Profile {
            period: Duration::from_millis(500),
            reads_chunks: false,
            ..Profile::shared(Kind::Purge, Class::Freeing, "releasing deleted files")
        }
    }

    fn begin(&mut self, _: &Store, _: Effort) -> Result<u64> {
        self.cursor = PurgeCursor::default();
        Ok(0)
    }

    fn step(&mut self, _: &Store, _: Effort) -> Result<Step> {
        let orphans = self.orphans.upgrade().ok_or(Error::Stopped)?;
        Ok(match orphans.purge_step(&mut self.cursor)? {
            true => Step::Did(1),
            false => Step::Done,
        })
    }
}
