//! Makes a checkpoint the bucket's state: first its packs, then its changed pages, then the root.
//!
//! An object is retired once a published state does without it, and deleted when the grace period
//! has passed after that.

use std::collections::{BTreeMap, BTreeSet};

use super::address::{EPOCH, Object};
use super::bundle::{Blob, Bundler};
use super::lease::Lease;
use super::manifest::{Manifest, Retired};
use super::pages::{self, Dirty};
use super::root::State;
use super::{Bucket, now};
use crate::meta::{ALL, ReadView, RowsExt};
use crate::pack::PackId;
use crate::store::Result;
use crate::store::descriptor::live_bytes;

/// Objects deleted in one round, and of those at the same time.
const SWEEP: usize = 256;
const PARALLEL: usize = 8;

pub struct Publisher {
    /// The last state that was given to the lease, and its manifest.
    pub state: Option<State>,
    pub manifest: Manifest,
    /// The size of each bundle that is not retired.
    bundles: BTreeMap<u64, u64>,
    next_bundle: u64,
    /// `Some` until the bucket has said that it has the state: the packs that it does without.
    unconfirmed: Option<BTreeSet<PackId>>,
}

/// What is to be published.
pub struct Cut {
    pub rows: ReadView,
    pub dirty: Dirty,
    /// The rows need no pack from this one on.
    pub next_pack: PackId,
    /// Nor these.
    pub removed: BTreeSet<PackId>,
}

impl Publisher {
    pub fn new(
        epoch: u64,
        state: Option<State>,
        manifest: Manifest,
        bundles: BTreeMap<u64, u64>,
    ) -> Publisher {
        Publisher {
            state,
            manifest,
            bundles,
            next_bundle: epoch * EPOCH,
            unconfirmed: None,
        }
    }

    pub fn blobs<'a>(manifest: &'a Manifest, state: &'a State) -> impl Iterator<Item = Blob> {
        manifest
            .pages
            .iter()
            .map(|page| page.blob)
            .chain(state.manifest.iter().copied())
    }

    /// The bytes of each bundle that the state needs.
    fn live(&self) -> BTreeMap<u64, u64> {
        let mut live = BTreeMap::new();
        for blob in self
            .state
            .iter()
            .flat_map(|state| Publisher::blobs(&self.manifest, state))
        {
            *live.entry(blob.bundle).or_default() += u64::from(blob.len);
        }
        live
    }

    pub fn publish(&mut self, bucket: &Bucket, lease: &Lease, cut: &Cut) -> Result<()> {
        let mut needed = Vec::new();
        cut.rows.scan(&live_bytes(), ALL, |pack, _| {
            needed.push(PackId(pack));
            Ok(true)
        })?;
        let mut local = needed.clone();
        local.retain(|pack| bucket.packs.catalog.lock().local.contains(pack));
        bucket.packs.queue(local.iter().copied());
        bucket.packs.await_uploads(&local)?;
        let mut packs = bucket.packs.catalog.lock().uploaded.clone();
        packs.retain(|pack, _| *pack < cut.next_pack && !cut.removed.contains(pack));
        // One that the bucket has lost stays listed, or it would be garbage once someone restores it.
        for pack in needed {
            packs
                .entry(pack)
                .or_insert(self.manifest.packs.get(&pack).copied().unwrap_or(0));
        }

        // What is left in a bundle that is mostly dead moves to a new one, so that the old can go.
        let mut dense = self.live();
        dense.retain(|bundle, live| {
            self.bundles
                .get(bundle)
                .is_some_and(|size| *live > size / 3)
        });
        let old = self
            .state
            .iter()
            .flat_map(|state| Publisher::blobs(&self.manifest, state));
        let reusable = old.filter(|blob| dense.contains_key(&blob.bundle));
        let mut bundler = Bundler::new(
            &bucket.client,
            &mut self.bundles,
            &mut self.next_bundle,
            reusable,
        );
        let pages = pages::refresh(&self.manifest.pages, &cut.rows, &cut.dirty, &mut bundler)?;
        let manifest = Manifest {
            pages,
            packs,
            retired: self.manifest.retired.clone(),
        };
        let pieces = manifest.write(&mut bundler)?;
        bundler.flush()?;

        let number = self.state.as_ref().map_or(0, |state| state.number) + 1;
        let state = State {
            number,
            time: now(),
            next_pack: cut.next_pack,
            manifest: pieces,
        };
        (self.state, self.manifest) = (Some(state.clone()), manifest);
        self.unconfirmed = Some(cut.removed.clone());
        lease.publish(state)?;
        self.retire(bucket);
        Ok(())
    }

    /// Ends a publication whose last step failed.
    pub fn confirm(&mut self, bucket: &Bucket, lease: &Lease) -> Result<()> {
        if self.unconfirmed.is_some() {
            lease.renew()?;
            self.retire(bucket);
        }
        Ok(())
    }

    fn retire(&mut self, bucket: &Bucket) {
        let (since, live) = (now(), self.live());
        let retired = &mut self.manifest.retired;
        for (bundle, size) in self
            .bundles
            .extract_if(.., |bundle, _| !live.contains_key(bundle))
        {
            retired.insert(Object::Bundle(bundle), Retired { since, size });
        }
        let mut catalog = bucket.packs.catalog.lock();
        for pack in self.unconfirmed.take().into_iter().flatten() {
            if let Some(size) = catalog.uploaded.remove(&pack) {
                catalog.removed.remove(&pack);
                catalog.damaged.remove(&pack);
                retired.insert(Object::Pack(pack), Retired { since, size });
            }
        }
        drop(catalog);
        self.report_to(bucket);
    }

    /// Deletes some objects whose grace is over. False if there were none.
    pub fn sweep(&mut self, bucket: &Bucket, lease: &Lease) -> Result<bool> {
        let (grace, now) = (bucket.remote.grace_seconds, now());
        let is_due = |when: &Retired| grace == 0 || now.saturating_sub(when.since) > grace;
        let due = self
            .manifest
            .retired
            .iter()
            .filter(|(_, when)| is_due(when));
        let due: Vec<Object> = due.map(|(&object, _)| object).take(SWEEP).collect();
        if due.is_empty() {
            return Ok(false);
        }
        // A writer that was replaced stops here. One that is replaced a moment later does no harm
        // either, since its successor starts from a state that needs none of these.
        lease.renew()?;
        let delete = |share: &[Object]| share.iter().try_for_each(|&it| bucket.client.delete(it));
        let shares: Vec<_> = due.chunks(due.len().div_ceil(PARALLEL)).collect();
        super::side_by_side(&shares, |share| delete(share))?;
        due.iter()
            .for_each(|object| _ = self.manifest.retired.remove(object));
        self.report_to(bucket);
        Ok(true)
    }

    pub fn report_to(&self, bucket: &Bucket) {
        self.state
            .iter()
            .for_each(|state| bucket.count_objects(&self.manifest, state));
    }
}
