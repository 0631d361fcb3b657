//! Releases the pages of deleted snapshots, and what broken transfers have left.

use std::sync::Weak;

use crate::base::ChunkId;
use crate::fs::inode::Time;
use crate::fs::snapshot::partial::PartialReceives;
use crate::fs::snapshot::references::release_page;
use crate::store::job::{Effort, Job, Kind, Profile, Step};
use crate::store::{Class, Error, Result, Store};

/// Seconds that a mount waits for a transfer to resume.
const PATIENCE: i64 = 7 * 24 * 3600;

/// The job that empties the list of unreferenced pages.
pub struct Release {
    partial: Weak<PartialReceives>,
    cursor: Cursor,
}

#[derive(Default)]
struct Cursor {
    next: ChunkId,
    /// Releasing a page can leave older ones unreferenced, behind the cursor.
    has_released: bool,
}

impl Release {
    pub fn new(partial: Weak<PartialReceives>) -> Release {
        Release {
            partial,
            cursor: Cursor::default(),
        }
    }
}

impl Job<Store> for Release {
    fn profile(&self) -> Profile {
        Profile::shared(Kind::Release, Class::Freeing, "releasing deleted snapshots")
    }

    fn begin(&mut self, _: &Store, _: Effort) -> Result<u64> {
        self.cursor = Cursor::default();
        Ok(0)
    }

    fn step(&mut self, store: &Store, effort: Effort) -> Result<Step> {
        let given_up = match effort {
            Effort::Routine => Time::now().seconds - PATIENCE,
            _ => i64::MAX,
        };
        let partial = self.partial.upgrade().ok_or(Error::Stopped)?;
        if partial.abandon_step(given_up)? {
            return Ok(Step::Did(1));
        }
        match release_page(store, &store.collector().lock(), self.cursor.next)? {
            Some((page, is_released)) => {
                self.cursor.next = ChunkId(page.0 + 1);
                self.cursor.has_released |= is_released;
                Ok(Step::Did(1))
            }
            None if std::mem::take(&mut self.cursor).has_released => Ok(Step::Did(0)),
            None => Ok(Step::Done),
        }
    }
}
