//! Makes a commit the bucket's state: after its packs come its changed pages, and then the root.
//!
//! An object is retired once a published state does without it, and deleted when the grace period
//! has passed after that.

use std::sync::Arc;

use super::address::EPOCH;
use super::bundle::Bundler;
use super::client::{Client, side_by_side};
use super::lease::Lease;
use super::manifest::{self, Manifest, Retired};
use super::packs::PackStamps;
use super::root::State;
use crate::base::{Result, now};
use crate::meta::{DirtyRanges, ReadView, RowsExt};
use crate::pack::catalog;
use crate::store::journal::recovery::sequence_row;

/// Objects deleted in one round, and of those at the same time.
const DELETED_TOGETHER: usize = 256;
const PARALLEL: usize = 8;

/// Owns the manifest, and all in the bucket that is not a pack in use.
pub struct Publisher {
    client: Arc<Client>,
    lease: Arc<Lease>,
    bundler: Bundler,
    /// The newest state, of which `manifest` is the manifest.
    pub state: Option<State>,
    pub manifest: Manifest,
    /// False until the bucket has said that its root names `state`.
    is_confirmed: bool,
}

/// A commit whose packs are all uploaded, and how it differs from the last state.
pub struct Publication<'a> {
    pub rows: &'a ReadView,
    pub dirty: &'a DirtyRanges,
    pub added: PackStamps,
    pub removed: PackStamps,
}

impl Publisher {
    pub fn new(
        client: Arc<Client>,
        lease: Arc<Lease>,
        state: Option<State>,
        manifest: Manifest,
    ) -> Publisher {
        Publisher {
            bundler: Bundler::new(client.clone(), lease.epoch),
            client,
            lease,
            state,
            manifest,
            is_confirmed: true,
        }
    }

    /// Uploads the pages of the next state. It becomes the bucket's with [`Self::commit_root`].
    pub fn prepare(&mut self, publication: Publication) -> Result<()> {
        let rows = publication.rows;
        let next_pack = rows.get(&catalog::totals())?.unwrap_or_default().next_pack;
        let commit = rows.get(&sequence_row())?.unwrap_or(0);

        let mut manifest = self.manifest.clone();
        for (pack, stamp) in publication.added {
            manifest.add_pack(pack, stamp);
        }
        for (pack, stamp) in publication.removed {
            manifest.retire_pack(pack, stamp.size);
        }
        let top = manifest::write(&mut manifest, rows, publication.dirty, &mut self.bundler);
        if top.is_ok() {
            self.manifest = manifest;
        }
        // Those of a failed attempt hold no page of any state, and so are retired with the next.
        for (bundle, size) in self.bundler.finish() {
            self.manifest.add_bundle(bundle, size);
        }
        let top = top?;
        // No number comes twice, even for a writer that goes on from an older root.
        let last = self.state.as_ref().map_or(0, |state| state.number);
        self.state = Some(State {
            number: last.max(self.lease.epoch * EPOCH) + 1,
            time: now(),
            next_pack,
            pieces: Vec::new(),
            top: Some(top),
            commit,
        });
        self.is_confirmed = false;
        Ok(())
    }

    /// Has the root name the newest state. After a failure, this must succeed before the next one.
    pub fn commit_root(&mut self) -> Result<()> {
        if !self.is_confirmed
            && let Some(state) = &mut self.state
        {
            state.time = self.lease.publish(state.clone())?;
            self.manifest.settle(now().max(state.time));
            self.is_confirmed = true;
        }
        Ok(())
    }

    /// Deletes some objects that were retired more than `grace` seconds ago. False if there were none.
    pub fn delete_retired(&mut self, grace: u64) -> Result<bool> {
        let now = now();
        self.manifest.correct_dates(now);
        let is_due = |retired: &Retired| grace == 0 || now.saturating_sub(retired.since) > grace;
        let due = self.manifest.deletable().take_while(is_due);
        let due: Vec<Retired> = due.take(DELETED_TOGETHER).collect();
        if due.is_empty() {
            return Ok(false);
        }
        // A writer that was replaced stops here. One that is replaced a moment later does no harm
        // either, since its successor starts from a state that needs none of these.
        self.lease.renew()?;
        let shares: Vec<_> = due.chunks(due.len().div_ceil(PARALLEL)).collect();
        side_by_side(&shares, |share| {
            share
                .iter()
                .try_for_each(|it| self.client.delete(it.object))
        })?;
        for retired in &due {
            self.manifest.forget(retired);
        }
        Ok(true)
    }

    /// All that the published manifest lists as retired before this time has been deleted.
    pub fn deleted_before(&self) -> u64 {
        match (self.manifest.retired().next(), &self.state) {
            (Some(oldest), Some(state)) => oldest.since.min(state.time),
            _ => u64::MAX,
        }
    }
}
