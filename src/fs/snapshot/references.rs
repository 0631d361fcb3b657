//! Makes the pages of a tree image hold what they name, and lets go again.
//!
//! A page that has a digest is *holding*: a leaf counts as a reference to the chunk of each of its
//! extents, and a branch or root as one to each page below it. Trees share their pages, so only the
//! new ones cost work. Pages start to hold from the bottom up, one transaction each. A holding page
//! that nothing holds is *loose*, and lets go at the next chance. So neither a crash in the middle
//! of taking a snapshot nor deleting one needs any further record.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::leaf::{self, Portable};
use crate::base::ChunkId;
use crate::base::fingerprint::Fingerprint;
use crate::base::progress::Progress;
use crate::fs::Fs;
use crate::meta::{ALL, RowsExt, Txn, encode};
use crate::store::descriptor::{Descriptor, Digest, descriptors, unreferenced_pages};
use crate::store::{self, Error, Quiesce, Reclaimer, Result, Store};

/// A page as the one above it describes it, in a way that is the same in every store.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PageSummary {
    #[serde(with = "serde_bytes")]
    pub start: Vec<u8>,
    #[serde(with = "serde_bytes")]
    pub end: Vec<u8>,
    pub digest: Digest,
}

/// The digest of a branch or a root.
pub fn digest_above(children: &[PageSummary]) -> Digest {
    Digest::of(1, &encode(&children))
}

/// What a holding page counts as a reference to.
pub fn held_by(store: &Store, page: ChunkId, descriptor: &Descriptor) -> Result<Vec<ChunkId>> {
    match descriptor.uses.is_empty() {
        true => leaf::references(&store.read(page)?),
        false => Ok(descriptor.uses.to_vec()),
    }
}

/// Makes a leaf hold its chunks. Those that a repair found lost have a fingerprint of zeros.
pub fn hold_leaf(txn: &mut Txn, page: ChunkId, bytes: &[u8]) -> Result<Digest> {
    let (portable, _) = Portable::of(bytes, |id| {
        Ok(txn
            .get(&descriptors().at(id.0))?
            .map_or(Fingerprint([0; 32]), |it| it.fingerprint))
    })?;
    let digest = portable.digest();
    set_holding(txn, page, Some(digest), &leaf::references(bytes)?)?;
    Ok(digest)
}

/// With a digest the page starts to hold `held`, and with none it stops.
fn set_holding(txn: &mut Txn, page: ChunkId, to: Option<Digest>, held: &[ChunkId]) -> Result<()> {
    let mut changes = BTreeMap::<ChunkId, i64>::new();
    held.iter()
        .for_each(|&id| *changes.entry(id).or_default() += to.map_or(-1, |_| 1));
    changes
        .into_iter()
        .try_for_each(|(id, change)| txn.hold(id, change))?;
    txn.change_descriptor(page, |descriptor| {
        descriptor.digest = to;
        Ok(())
    })
}

/// Whoever uses it must keep the store from reclaiming until the root is held.
pub struct Holder<'a> {
    store: &'a Store,
    above: &'a dyn Quiesce,
    progress: &'a dyn Progress,
    skips_damage: bool,
}

impl<'a> Holder<'a> {
    pub fn new(store: &'a Store, above: &'a dyn Quiesce, progress: &'a dyn Progress) -> Holder<'a> {
        Holder {
            store,
            above,
            progress,
            skips_damage: false,
        }
    }

    /// For a repair, which holds all that can still be read.
    pub fn skipping_damage(self) -> Holder<'a> {
        Holder {
            skips_damage: true,
            ..self
        }
    }

    /// Makes the page and all below it holding.
    pub fn hold(&self, page: ChunkId) -> Result<Digest> {
        let store = self.store;
        let descriptor = store.descriptor(page)?;
        if let Some(digest) = descriptor.as_ref().and_then(|found| found.digest) {
            return Ok(digest);
        }
        self.progress.advance(1)?;
        store.checkpoint_if_due(self.above)?;
        let uses = descriptor.map(|found| found.uses).unwrap_or_default();
        if uses.is_empty() {
            let held = store.read(page);
            return self.or_skip(
                held.and_then(|bytes| store.meta.write(|txn| hold_leaf(txn, page, &bytes))),
            );
        }
        let digests = uses
            .iter()
            .map(|&below| self.hold(below))
            .collect::<Result<Vec<_>>>()?;
        let digest = self.or_skip(store.children(page).map(|children| {
            let outlines = children
                .into_iter()
                .zip(digests)
                .map(|(child, digest)| PageSummary {
                    start: child.start,
                    end: child.end,
                    digest,
                });
            digest_above(&outlines.collect::<Vec<_>>())
        }))?;
        store
            .meta
            .write(|txn| set_holding(txn, page, Some(digest), &uses))?;
        Ok(digest)
    }

    fn or_skip(&self, digest: Result<Digest>) -> Result<Digest> {
        match digest {
            Err(Error::Chunk(..)) if self.skips_damage => Ok(Digest::default()),
            digest => digest,
        }
    }
}

impl Fs {
    /// Has the loose pages let go, which may make those below them loose.
    pub(in crate::fs) fn release_unreferenced_pages(
        &self,
        _no_snapshot_is_being_made: &Reclaimer,
        progress: &dyn Progress,
    ) -> Result<()> {
        let (store, mut is_first) = (&self.store, true);
        loop {
            let Some((id, ())) = store
                .meta
                .read()
                .first(&unreferenced_pages(), ALL, 1)?
                .pop()
            else {
                return Ok(());
            };
            if std::mem::take(&mut is_first) {
                progress.begin("releasing deleted snapshots", 0);
            }
            let page = ChunkId(id);
            let descriptor = store.descriptor(page)?.filter(Descriptor::is_unreferenced);
            let held = match descriptor.as_ref().map(|found| held_by(store, page, found)) {
                Some(Err(error @ Error::Chunk(..))) => {
                    tracing::warn!("some space stays taken until `dedupfs fsck --repair`: {error}");
                    Vec::new()
                }
                held => held.transpose()?.unwrap_or_default(),
            };
            store.meta.write(|txn| {
                // A transfer may have taken it up since.
                let is_unreferenced = txn
                    .get(&descriptors().at(id))?
                    .is_some_and(|now| now.is_unreferenced());
                match (descriptor.is_some(), is_unreferenced) {
                    (true, true) => set_holding(txn, page, None, &held)?,
                    (false, true) => {}
                    (_, false) => txn.delete(&unreferenced_pages().at(id)),
                }
                Ok::<_, Error>(())
            })?;
            store::unless_full(store.checkpoint_if_due(self))?;
            progress.advance(1)?;
        }
    }
}
