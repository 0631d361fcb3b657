//! Tells which bases may travel, and what may stand in for the others.
//!
//! A base that none of a transfer's snapshots holds has bytes that were deleted from them, or were
//! never in them. It is used if the destination has it, and is never sent. Other deltas against it
//! are its *stand-ins*: they resemble it, and the destination may have one.

use std::cell::OnceCell;
use std::collections::{BTreeMap, BTreeSet, VecDeque};

use crate::base::id_set::IdSet;
use crate::base::{ChunkId, Error, Result};
use crate::fs::snapshot::{leaf, own_chunks::OwnChunks};
use crate::meta::{ALL, RowsExt};
use crate::store::Store;
use crate::store::descriptor::{BASES_PER_LIST, deltas_near};
use crate::store::image::Diff;

/// The newest so many deltas against a base are tried in its place.
const MOST_STAND_INS: usize = 16;

/// The chunks that a transfer's snapshots hold. Those that the destination must have may be left out.
pub(super) struct HeldChunks<'a> {
    pub store: &'a Store,
    /// Those of a key that is confined to some series.
    own: Option<&'a OwnChunks>,
    /// The root of a snapshot that the destination has.
    present: Option<ChunkId>,
    /// The roots of the snapshots that it wants.
    wanted: Vec<ChunkId>,
    /// Most transfers never need them.
    ids: OnceCell<IdSet>,
}

impl<'a> HeldChunks<'a> {
    pub fn new(
        store: &'a Store,
        own: Option<&'a OwnChunks>,
        present: Option<ChunkId>,
        wanted: Vec<ChunkId>,
    ) -> HeldChunks<'a> {
        HeldChunks {
            store,
            own,
            present,
            wanted,
            ids: OnceCell::new(),
        }
    }

    /// False where that is in doubt.
    pub fn contains(&self, id: ChunkId) -> bool {
        self.ids.get_or_init(|| self.gather()).contains(id)
    }

    /// Whether the other end may be told that this chunk exists.
    pub fn may_name(&self, id: ChunkId) -> Result<bool> {
        (self.own).map_or(Ok(true), |own| {
            own.load(self.store).map(|()| own.contains(id))
        })
    }

    fn gather(&self) -> IdSet {
        let most = self.store.options().memory.sort_buffer();
        let mut ids = IdSet::default();
        let mut previous = self.present;
        for &root in &self.wanted {
            let added: Result<()> = visit_new_chunks(self.store, previous, root, |chunks| {
                for &id in chunks {
                    ids.insert(id);
                }
                Ok(ids.size() < most)
            });
            if ids.size() >= most {
                break;
            }
            // A snapshot that cannot be read fails when its turn comes.
            if added.is_ok() {
                previous = Some(root);
            }
        }
        ids
    }
}

/// Visits the chunks that each row of the image `new` has gained since `old`, until `visit` says false.
pub(super) fn visit_new_chunks<E: From<Error>>(
    store: &Store,
    old: Option<ChunkId>,
    new: ChunkId,
    mut visit: impl FnMut(&[ChunkId]) -> Result<bool, E>,
) -> Result<(), E> {
    let mut diff = Diff::new(store.reader(), old, new).map_err(Error::from)?;
    while let Some(change) = diff.next_change().map_err(Error::from)? {
        let chunks_of = |value: Option<&[u8]>| -> Result<BTreeSet<ChunkId>> {
            let extents = value.map(|value| leaf::own_extents(&change.key, value));
            let extents = extents.transpose()?.flatten().unwrap_or_default();
            Ok(extents.iter().map(|extent| extent.source.chunk).collect())
        };
        let (old, new) = (
            chunks_of(change.old.as_deref())?,
            chunks_of(change.new.as_deref())?,
        );
        if !visit(&new.difference(&old).copied().collect::<Vec<_>>())? {
            break;
        }
    }
    Ok(())
}

/// For each of these bases, some deltas against it that a snapshot holds, the oldest first.
pub(super) fn stand_ins(
    store: &Store,
    bases: &BTreeSet<ChunkId>,
) -> Result<BTreeMap<ChunkId, VecDeque<ChunkId>>> {
    let rows = store.rows();
    let mut found = BTreeMap::<_, VecDeque<_>>::new();
    let in_order: Vec<_> = bases.iter().copied().collect();
    for near in in_order.chunk_by(|a, b| a.0 / BASES_PER_LIST == b.0 / BASES_PER_LIST) {
        let deltas = rows.first_numbers(&deltas_near(near[0]), ALL, usize::MAX)?;
        let newest = deltas.into_iter().rev().map(ChunkId);
        for id in newest.take(2 * MOST_STAND_INS * BASES_PER_LIST as usize) {
            let delta = store.reader().descriptor(id)?;
            let Some(delta) = delta.filter(|it| it.from_snapshots > 0) else {
                continue;
            };
            for base in delta.bases().iter().filter(|base| near.contains(base)) {
                let others = found.entry(*base).or_default();
                if others.len() < MOST_STAND_INS {
                    others.push_front(id);
                }
            }
        }
    }
    Ok(found)
}
