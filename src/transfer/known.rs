//! Finds the pages of an arriving snapshot that the destination has already.
//!
//! Pages are in no index. They are looked for among what an earlier try left, and in the snapshot's
//! relatives. Only descriptors are read, and those of leaves only where a branch has changed.

use std::collections::{HashMap, HashSet};

use crate::base::{ChunkId, Error, Result};
use crate::fs::snapshot::partial::PartialReceive;
use crate::fs::snapshot::references::PageSummary;
use crate::fs::snapshot::soundness::Soundness;
use crate::fs::snapshot::{self, Snapshot};
use crate::meta::{Rows, RowsExt};
use crate::store::descriptor::{Digest, descriptors};
use crate::store::image::{self, Child};
use crate::store::{Class, Store};

/// The pages that one transaction keeps.
const SLICE: usize = 512;

/// The pages that a snapshot is likely to share with what is here.
pub(super) struct KnownPages<'a> {
    store: &'a Store,
    partial: &'a PartialReceive<'a>,
    /// The branches of each relative, the nearest relative first.
    relatives: Vec<Vec<Child>>,
    base: Option<Snapshot>,
    /// What earlier tries have left, in the order of the digests' prefixes.
    left: Vec<(u64, ChunkId)>,
    soundness: &'a Soundness<'a>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Level {
    Branch,
    Leaf,
}

impl<'a> KnownPages<'a> {
    /// For a transfer that takes nothing on trust.
    pub fn none(
        store: &'a Store,
        partial: &'a PartialReceive<'a>,
        soundness: &'a Soundness<'a>,
    ) -> KnownPages<'a> {
        KnownPages {
            store,
            partial,
            relatives: Vec::new(),
            base: None,
            left: Vec::new(),
            soundness,
        }
    }

    pub fn near(
        store: &'a Store,
        partial: &'a PartialReceive<'a>,
        soundness: &'a Soundness<'a>,
        relatives: Vec<Snapshot>,
    ) -> Result<KnownPages<'a>> {
        let mut known = KnownPages::none(store, partial, soundness);
        for relative in relatives {
            match image::children(store.reader(), relative.root) {
                Ok(branches) => known.relatives.push(branches),
                Err(error) if error.is_about_a_chunk() => continue,
                Err(error) => return Err(error),
            }
            // A repair that could not read some page has given the root another digest.
            let root = store.reader().descriptor(relative.root)?;
            let is_whole = root.is_some_and(|root| root.digest == Some(relative.digest));
            if is_whole && known.base.is_none() {
                known.base = Some(relative);
            }
        }
        partial.visit_pages(|digest, page| known.left.push((prefix(digest), page)))?;
        known.left.sort_unstable();
        Ok(known)
    }

    /// The nearest relative, which has passed the check of its shape or was taken here.
    pub fn base(&self) -> Option<&Snapshot> {
        self.base.as_ref()
    }

    /// The page of each branch that is here. The transfer then holds a reference to it.
    pub fn keep_branches(&self, branches: &[PageSummary]) -> Result<Vec<Option<ChunkId>>> {
        let candidates = self.relatives.iter().flatten().map(|branch| branch.page);
        self.keep(branches, Level::Branch, &self.by_digest(candidates)?)
    }

    /// The page of each leaf that is here, of a branch that is not. The transfer then holds it too.
    pub fn keep_leaves(
        &self,
        branch: &PageSummary,
        leaves: &[PageSummary],
    ) -> Result<Vec<Option<ChunkId>>> {
        let mut candidates = Vec::new();
        for branches in &self.relatives {
            let first = branches.partition_point(|ours| ours.end <= branch.start);
            for ours in branches[first..]
                .iter()
                .take_while(|ours| ours.start < branch.end)
            {
                if let Some(descriptor) = self.store.reader().descriptor(ours.page)? {
                    candidates.extend(descriptor.uses);
                }
            }
        }
        self.keep(leaves, Level::Leaf, &self.by_digest(candidates)?)
    }

    /// Of pages with one digest, the first that is sound counts.
    fn by_digest(
        &self,
        pages: impl IntoIterator<Item = ChunkId>,
    ) -> Result<HashMap<Digest, ChunkId>> {
        let mut seen = HashSet::new();
        let mut found = HashMap::new();
        for page in pages {
            if seen.insert(page)
                && let Some(descriptor) = self.store.reader().descriptor(page)?
                && let Some(digest) = descriptor.digest
                && !found.contains_key(&digest)
                && self.soundness.is_sound(page)?
            {
                found.insert(digest, page);
            }
        }
        Ok(found)
    }

    fn keep(
        &self,
        summaries: &[PageSummary],
        level: Level,
        candidates: &HashMap<Digest, ChunkId>,
    ) -> Result<Vec<Option<ChunkId>>> {
        let mut all = Vec::new();
        for slice in summaries.chunks(SLICE) {
            let mut chosen = Vec::new();
            for &PageSummary { digest, .. } in slice {
                let page = match candidates.get(&digest) {
                    Some(&page) => Some(page),
                    None => self.left_with(digest)?,
                };
                chosen.push((digest, page));
            }
            all.extend(self.store.change(Class::Data, |txn| {
                let mut found = Vec::new();
                for &(digest, candidate) in &chosen {
                    found.push(match candidate {
                        Some(page) if self.is_usable(txn, page, digest, level)? => Some(page),
                        _ => None,
                    });
                }
                self.partial.keep(txn, found.iter().flatten().copied())?;
                Ok::<_, Error>(found)
            })?);
        }
        Ok(all)
    }

    /// The newest page of an earlier try that may have this digest, if it is sound.
    fn left_with(&self, digest: Digest) -> Result<Option<ChunkId>> {
        let wanted = prefix(digest);
        let end = self.left.partition_point(|&(prefix, _)| prefix <= wanted);
        Ok(match self.left[..end].last() {
            Some(&(prefix, page)) if prefix == wanted && self.soundness.is_sound(page)? => {
                Some(page)
            }
            _ => None,
        })
    }

    /// The page's snapshot may have been deleted since it was found.
    fn is_usable(
        &self,
        rows: &dyn Rows,
        page: ChunkId,
        digest: Digest,
        level: Level,
    ) -> Result<bool> {
        Ok(rows.get(&descriptors().at(page.0))?.is_some_and(|found| {
            found.digest == Some(digest) && found.uses.is_empty() == (level == Level::Leaf)
        }))
    }
}

fn prefix(digest: Digest) -> u64 {
    u64::from_le_bytes(std::array::from_fn(|at| digest.0[at]))
}

/// Whether the store has this snapshot already, on pages of which one is damaged or names what is
/// lost. It reads them all, so that the store knows of each damaged one from then on.
pub(super) fn has_damaged_copy(
    store: &Store,
    soundness: &Soundness,
    snapshot: &Snapshot,
) -> Result<bool> {
    let namesake = snapshot::find(&store.rows(), &snapshot.name)?;
    let Some((_, ours)) = namesake.filter(|(_, ours)| ours.digest == snapshot.digest) else {
        return Ok(false);
    };
    let mut is_damaged = false;
    let mut waiting = vec![ours.root];
    while let Some(page) = waiting.pop() {
        let Some(descriptor) = store.reader().descriptor(page)? else {
            is_damaged = true;
            continue;
        };
        waiting.extend(descriptor.uses);
        match store.reader().check_data(page) {
            Err(error) if error.is_about_a_chunk() => is_damaged = true,
            checked => checked?,
        }
    }
    Ok(is_damaged || !soundness.is_whole(&ours)?)
}
