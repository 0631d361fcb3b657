//! Gives dead space back, or says what that would do.

use serde::{Deserialize, Serialize};

use super::{Volume, stats};
use crate::base::progress::Progress;
use crate::fs::{Error, Result, inode};
use crate::meta::{ALL, RowsExt};
use crate::store;
use crate::store::descriptor::{unreferenced_pages, unused_chunks};
use crate::store::job::{Effort, Kind};

/// What `gc` has done. The keys are those of its JSON.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Collected {
    pub freed_bytes: u64,
    pub stored_bytes: u64,
    /// Dead space in packs that were not worth rewriting, and how much that would copy.
    pub remaining_bytes: u64,
    pub remaining_copy_bytes: u64,
    /// What is freed, but stays in the bucket until its grace is over.
    pub retired_bytes: u64,
}

/// What `gc` would do to the packs. The keys are those of `gc --dry-run --json`.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Forecast {
    pub freed_bytes: u64,
    pub copy_bytes: u64,
    /// What would be read from a bucket, if none of it is cached.
    pub download_bytes: u64,
    pub remaining_bytes: u64,
    pub remaining_copy_bytes: u64,
}

impl Volume {
    /// Gives dead space back, and returns when that is done.
    pub fn collect(&self, effort: Effort, progress: &dyn Progress) -> Result<Collected> {
        let bucket = self.bucket.as_deref();
        self.commit_deletions()?;
        let before = stats::stored_bytes(self.store(), bucket)?;
        self.store().run(Kind::COLLECTING, effort, progress)?;
        self.checkpoint()?;
        let mut retired_bytes = 0;
        if let Some(bucket) = bucket {
            bucket.publish(self.store())?;
            while bucket.delete_retired()? {
                progress.advance(0).map_err(store::Error::from)?;
            }
            retired_bytes = bucket.report()?.retired_bytes;
        }
        let stored_bytes = stats::stored_bytes(self.store(), bucket)?;
        let remaining = store::sparse_remainder(&self.store().rows())?;
        Ok(Collected {
            freed_bytes: before.saturating_sub(stored_bytes),
            stored_bytes,
            remaining_bytes: remaining.dead,
            remaining_copy_bytes: remaining.live,
            retired_bytes,
        })
    }

    /// Copies and removes nothing. A store that is open for writing first counts the chunks of what
    /// was deleted as dead. One that is not gives `None` if that is still to be done.
    pub fn forecast(&self, effort: Effort, progress: &dyn Progress) -> Result<Option<Forecast>> {
        let store = self.store();
        if store.options().writable {
            self.commit_deletions()?;
            store.run(Kind::SWEEPING, Effort::Routine, progress)?;
        } else if self.has_uncounted_deletions()? {
            return Ok(None);
        }
        let (taken, left) = store::forecast_repack(store, effort)?;
        let bases = store::bases_at_stake(store, effort)?.unwrap_or(0);
        let parity = taken.dead * u64::from(store.config().parity()) / 100;
        Ok(Some(Forecast {
            freed_bytes: taken.dead + parity,
            copy_bytes: taken.live,
            download_bytes: self.bucket.as_ref().map_or(0, |_| taken.read + bases),
            remaining_bytes: left.dead,
            remaining_copy_bytes: left.live,
        }))
    }

    fn commit_deletions(&self) -> Result<()> {
        self.await_deletions();
        match self.commit() {
            Err(Error::Store(store::Error::NoSpace)) => Ok(()),
            committed => committed,
        }
    }

    fn has_uncounted_deletions(&self) -> Result<bool> {
        let rows = self.store().rows();
        let firsts = [
            rows.first_numbers(&inode::orphans(), ALL, 1)?,
            rows.first_numbers(&unreferenced_pages(), ALL, 1)?,
            rows.first_numbers(&unused_chunks(), ALL, 1)?,
        ];
        Ok(firsts.iter().any(|first| !first.is_empty()))
    }
}
