//! What a store tells, and asks of, whoever keeps a copy of it elsewhere.

use super::config::StoreConfig;
use crate::base::Result;
use crate::meta::{Changes, Meta, ReadView};
use crate::pack::PackId;

/// The commits of a store, as its replication may ask for them.
pub trait Commits {
    fn commit(&self) -> Result<()>;
    /// Commits such that the rows need only closed packs, and shows them before any later commit.
    fn commit_closed(&self, on_committed: &mut dyn FnMut(ReadView)) -> Result<()>;
}

/// Keeps a copy of a store elsewhere. The methods' own bodies are those for having no copy.
pub trait Replication: Send + Sync {
    /// Whether the rows are changed from outside, also while the store is open read-only.
    fn changes_the_rows(&self) -> bool {
        false
    }

    /// Follows recovery. Returns the first pack to write, which is no lower than `next_pack`.
    fn start_writing(
        &self,
        _config: &StoreConfig,
        _rows: &ReadView,
        next_pack: PackId,
    ) -> Result<PackId> {
        Ok(next_pack)
    }

    /// Hears that the settings have changed.
    fn set_config(&self, _config: &StoreConfig) -> Result<()> {
        Ok(())
    }

    fn largest_pack(&self) -> u64 {
        u64::MAX
    }

    /// Fails once another writer has taken the copy over.
    fn check_writable(&self) -> Result<()> {
        Ok(())
    }

    /// False during an outage, when work that can wait should.
    fn is_reachable(&self) -> bool {
        true
    }

    /// Hears of each commit once it is durable here, and of the packs that it has finished.
    fn committed(&self, _changes: &Changes, _rows: &ReadView, _finished: &[PackId]) {}

    /// Waits while too much has still to be copied.
    fn throttle(&self, _commits: &dyn Commits) -> Result<()> {
        Ok(())
    }

    /// Whether a change counts as durable only once the copy has it.
    fn is_synchronous(&self) -> bool {
        false
    }

    /// When this returns, the copy has all that was done before.
    fn flush(&self, _commits: &dyn Commits) -> Result<()> {
        Ok(())
    }

    /// Fills an empty database with the copy's rows. False if it has none that can be used.
    fn fetch_rows(&self, _into: &Meta) -> Result<bool> {
        Ok(false)
    }
}

/// For a store that has no copy.
pub struct NoReplication;

impl Replication for NoReplication {}
