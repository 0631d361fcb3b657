//! The records that no commit describes.
//!
//! A crash leaves some, and opening the store for writing removes them. But so would it remove all that
//! is newer than a database and a log that have fallen back in time, as in a copy of a mounted store.
//! So they are looked at first. That costs what was written since the last commit, and no more.

use super::config::StoreConfig;
use super::descriptor::descriptors;
use super::image::Root;
use super::journal::recovery::sequence_row;
use super::options::Backend;
use super::parts::Store;
use crate::base::{ChunkId, Error, Result};
use crate::disk::if_present;
use crate::meta::{Rows, RowsExt, decode};
use crate::pack::record::{Head, Kind};
use crate::pack::{Location, Packs, Position, catalog, codec, heads};

/// A store's rows, and the packs that they should describe.
struct Comparison<'a> {
    rows: &'a dyn Rows,
    packs: &'a Packs,
    /// The last commit in the rows.
    sequence: u64,
}

impl Store {
    /// Fails if the metadata is older than the packs. Only a store that is open for reading can be so.
    pub fn require_current_rows(&self) -> Result<()> {
        match self.options.writable {
            true => Ok(()),
            false => require_needless(&self.backend, &self.config(), &self.rows()),
        }
    }
}

/// Fails unless the leftovers are only what a crash has left unfinished.
pub(super) fn require_needless(
    backend: &Backend,
    config: &StoreConfig,
    rows: &dyn Rows,
) -> Result<()> {
    are_needed(backend, config, rows)?.map_or(Ok(()), |why| Err(Error::Metadata(why)))
}

/// What shows that the rows are older than the packs, if anything does.
pub(super) fn are_needed(
    backend: &Backend,
    config: &StoreConfig,
    rows: &dyn Rows,
) -> Result<Option<String>> {
    // A bucket says itself which state is its newest, and a log in the packs cannot be behind them.
    let Some(sequence) = rows.get(&sequence_row())?.filter(|_| !config.has_bucket) else {
        return Ok(None);
    };
    // The store's own would keep files open whose numbers are about to be used again.
    let (packs, healer) = backend.open_packs(config, false);
    let comparison = Comparison {
        rows,
        packs: &packs,
        sequence,
    };
    for start in comparison.starts_of_leftovers()? {
        let mut verdict = Ok(None);
        let judge = |location, head: Head| {
            verdict = comparison.is_needed(location, &head);
            matches!(verdict, Ok(None))
        };
        if_present(match start.offset {
            0 => heads::visit_heads(&packs, &healer, start.pack, judge),
            _ => heads::visit_records(&packs, &healer, start, judge),
        })?;
        if let Some(what) = verdict? {
            let pack = start.pack;
            return Ok(Some(format!(
                "it is older than the packs, and {pack} has {what}"
            )));
        }
    }
    Ok(None)
}

impl Comparison<'_> {
    fn starts_of_leftovers(&self) -> Result<Vec<Position>> {
        let mut starts = Vec::new();
        for pack in catalog::list_open(self.rows)? {
            let entry = self.rows.get(&catalog::entries().at(pack.0))?;
            starts.extend(entry.map(|entry| Position {
                pack,
                offset: entry.size,
            }));
        }
        if let Some(totals) = self.rows.get(&catalog::totals())? {
            let uncommitted = self.packs.storage.list(totals.next_pack)?;
            starts.extend(uncommitted.into_iter().map(|pack| pack.start()));
        }
        Ok(starts)
    }

    /// What the record is, if it must stay.
    fn is_needed(&self, location: Location, head: &Head) -> Result<Option<&'static str>> {
        for chunk in head.chunks() {
            if chunk.kind == Kind::Root && self.is_of_a_later_commit(location)? {
                return Ok(Some("a newer tree"));
            }
            if self.has_lost_its_place(chunk.id)? {
                return Ok(Some("the only copy of some data"));
            }
        }
        Ok(None)
    }

    /// A metadata backup is made only of a commit that is durable.
    fn is_of_a_later_commit(&self, root: Location) -> Result<bool> {
        let sequence = self.packs.read(root)?.and_then(|record| {
            let head = *record.head.chunks().first()?;
            let bytes = codec::decode(head.codec, record.payload(), &[], head.size as usize)?;
            Some(decode::<Root>(&bytes).ok()?.sequence)
        });
        Ok(sequence > Some(self.sequence))
    }

    /// Whether the rows have the chunk, or a base of it, in a pack that is gone. A pack goes only
    /// after a commit that no longer needs it.
    fn has_lost_its_place(&self, id: ChunkId) -> Result<bool> {
        let Some(chunk) = self.rows.get(&descriptors().at(id.0))? else {
            return Ok(false);
        };
        let mut places = vec![chunk.location];
        for base in chunk.bases() {
            let base = self.rows.get(&descriptors().at(base.0))?;
            places.extend(base.map(|base| base.location));
        }
        for Position { pack, offset } in places.iter().map(|place| place.end()) {
            // The log may have the end of an open pack.
            let is_open = self.rows.get(&catalog::open_packs().at(pack.0))?.is_some();
            if (self.packs.size(pack)?).is_none_or(|size| size < offset && !is_open) {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
