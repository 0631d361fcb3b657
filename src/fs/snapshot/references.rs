//! Makes the pages of a tree image count as references to what they name, and releases them again.
//!
//! A page that has a digest is *counted*: a leaf is a reference to the chunk of each of its extents,
//! and a branch or root is one to each page below it. Images share their pages, so only the new ones
//! cost work. Pages are counted from the bottom up, one transaction each. A counted page that
//! nothing refers to is listed as unreferenced, and a job releases it. So neither a crash in the
//! middle of taking a snapshot nor deleting one needs any further record.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::leaf::{self, Portable};
use crate::base::ChunkId;
use crate::base::fingerprint::Fingerprint;
use crate::base::progress::Progress;
use crate::meta::{ALL, RowsExt, Txn, encode};
use crate::store::descriptor::{Descriptor, Digest, descriptors, unreferenced_pages};
use crate::store::{Class, Collecting, Counts, Error, Permit, Referrer, Result, Store, image};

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

/// What a counted page counts as a reference to.
pub fn referenced_by(
    store: &Store,
    page: ChunkId,
    descriptor: &Descriptor,
) -> Result<Vec<ChunkId>> {
    match descriptor.uses.is_empty() {
        true => leaf::references(&store.reader().read(page)?),
        false => Ok(descriptor.uses.to_vec()),
    }
}

/// Counts a leaf as a reference to its chunks. Those that a repair found lost have a fingerprint of zeros.
fn reference_leaf(txn: &mut Txn, page: ChunkId, bytes: &[u8]) -> Result<Digest> {
    let (portable, _) = Portable::of(bytes, |extent| {
        Ok(txn
            .get(&descriptors().at(extent.source.chunk.0))?
            .map_or(Fingerprint([0; 32]), |it| it.fingerprint))
    })?;
    let digest = portable.digest();
    set_counted(
        txn,
        page,
        Some(digest),
        &tally(&leaf::references(bytes)?, 1),
    )?;
    Ok(digest)
}

/// The change of each chunk's count, if each mention in `named` changes it by `each`.
pub(super) fn tally(named: &[ChunkId], each: i64) -> BTreeMap<ChunkId, i64> {
    let mut changes = BTreeMap::new();
    for &id in named {
        *changes.entry(id).or_default() += each;
    }
    changes
}

/// With a digest the page starts to count as a reference to what it names, and with none it stops.
pub(super) fn set_counted(
    txn: &mut Txn,
    page: ChunkId,
    to: Option<Digest>,
    changes: &BTreeMap<ChunkId, i64>,
) -> Result<()> {
    txn.adjust_refcounts(Referrer::Snapshot, changes)?;
    txn.change_descriptor(page, |descriptor| {
        descriptor.digest = to;
        Ok(())
    })
}

/// Counts the pages of a snapshot. Its user holds the collector until the root has a reference.
pub struct Referencer<'a> {
    store: &'a Store,
    permit: &'a Permit,
    progress: &'a dyn Progress,
    skips_damage: bool,
}

impl<'a> Referencer<'a> {
    pub fn new(store: &'a Store, permit: &'a Permit, progress: &'a dyn Progress) -> Referencer<'a> {
        Referencer {
            store,
            permit,
            progress,
            skips_damage: false,
        }
    }

    /// For a repair, which counts all that can still be read.
    pub fn skipping_damage(self) -> Referencer<'a> {
        Referencer {
            skips_damage: true,
            ..self
        }
    }

    /// Counts the page and all below it.
    pub fn reference(&self, page: ChunkId) -> Result<Digest> {
        let store = self.store;
        let descriptor = store.reader().descriptor(page)?;
        if let Some(digest) = descriptor.as_ref().and_then(|found| found.digest) {
            return Ok(digest);
        }
        self.progress.advance(1)?;
        store.renew(self.permit)?;
        let uses = descriptor.map(|found| found.uses).unwrap_or_default();
        if uses.is_empty() {
            let read = store.reader().read(page);
            return self.or_skip(read.and_then(|bytes| {
                store.write(self.permit, |txn| reference_leaf(txn, page, &bytes))
            }));
        }
        let digests = uses
            .iter()
            .map(|&below| self.reference(below))
            .collect::<Result<Vec<_>>>()?;
        let digest = self.or_skip(image::children(store.reader(), page).map(|children| {
            let summaries = children
                .into_iter()
                .zip(digests)
                .map(|(child, digest)| PageSummary {
                    start: child.start,
                    end: child.end,
                    digest,
                });
            digest_above(&summaries.collect::<Vec<_>>())
        }))?;
        store.write(self.permit, |txn| {
            set_counted(txn, page, Some(digest), &tally(&uses, 1))
        })?;
        Ok(digest)
    }

    fn or_skip(&self, digest: Result<Digest>) -> Result<Digest> {
        match digest {
            Err(error) if error.is_about_a_chunk() && self.skips_damage => Ok(Digest::default()),
            digest => digest,
        }
    }
}

/// Releases the first unreferenced page from `from` on, which may leave those below it unreferenced.
/// Returns its id and whether it was released, or `None` if there is none. The collector's lock shows that no snapshot is being
/// made.
pub fn release_page(
    store: &Store,
    _collecting: &Collecting,
    from: ChunkId,
) -> Result<Option<(ChunkId, bool)>> {
    let first = store
        .rows()
        .first_numbers(&unreferenced_pages(), from.0..ALL.end, 1)?;
    let Some(&id) = first.first() else {
        return Ok(None);
    };
    let page = ChunkId(id);
    let descriptor = store
        .reader()
        .descriptor(page)?
        .filter(Descriptor::is_unreferenced_page);
    let named = match descriptor
        .as_ref()
        .map(|found| referenced_by(store, page, found))
    {
        Some(Err(error @ Error::Chunk(..))) => {
            tracing::warn!("some space stays taken until `dedupfs fsck --repair`: {error}");
            Vec::new()
        }
        // The next pass tries again.
        Some(Err(Error::Unreadable(..))) => return Ok(Some((page, false))),
        named => named.transpose()?.unwrap_or_default(),
    };
    let permit = store.admit(Class::Freeing, 0)?;
    let release = || {
        store.write(&permit, |txn| {
            // A transfer may have taken it up since.
            let is_unreferenced = txn
                .get(&descriptors().at(id))?
                .is_some_and(|now| now.is_unreferenced_page());
            match (descriptor.is_some(), is_unreferenced) {
                (true, true) => set_counted(txn, page, None, &tally(&named, -1))?,
                (false, true) => {}
                (_, false) => txn.delete(&unreferenced_pages().at(id)),
            }
            Ok::<_, Error>(descriptor.is_some() && is_unreferenced)
        })
    };
    // A pinned root is that of a snapshot which was deleted while it is being read.
    let is_released = store.chunks(&permit).unless_pinned(page, release);
    Ok(Some((page, is_released.transpose()? == Some(true))))
}
