//! Stores deltas in full where that frees bases which nothing else needs.

use crate::base::ChunkId;
use crate::meta::{ALL, RowsExt};
use crate::pack::catalog;
use crate::store::descriptor::{BASES_PER_LIST, Descriptor, base_only_chunks, deltas_near, totals};
use crate::store::job::{Effort, Job, Kind, Profile, Step};
use crate::store::{Class, Result, Store};

/// Deltas looked at in one step.
const BATCH: usize = 32;

/// The job that empties the list of chunks that are only bases. It works on a group of neighbours at
/// a time, because they share a list of their deltas.
#[derive(Default)]
pub struct Materialize {
    next_base: u64,
    next_delta: u64,
    /// Whether a delta of this group has been materialized, which may make that pay for others.
    has_materialized: bool,
    is_put_off: bool,
}

/// The stored bytes of the bases that a pass could free. `None` if no pass is worth making.
///
/// Bases lie all over a bucket, so there they wait until they are a fifth of it.
pub fn bases_at_stake(store: &Store, effort: Effort) -> Result<Option<u64>> {
    let rows = store.meta.read();
    let bases = rows.get(&totals())?.unwrap_or_default().bases_only.stored;
    let packs = rows.get(&catalog::totals())?.unwrap_or_default().bytes;
    let pays = effort == Effort::Exhaustive || !store.config().has_bucket || bases >= packs / 5;
    Ok(pays.then_some(bases))
}

impl Job<Store> for Materialize {
    fn profile(&self) -> Profile {
        Profile::shared(Kind::Materialize, Class::Upkeep, "materializing deltas")
    }

    fn begin(&mut self, store: &Store, effort: Effort) -> Result<u64> {
        *self = Materialize {
            is_put_off: bases_at_stake(store, effort)?.is_none(),
            ..Materialize::default()
        };
        Ok(0)
    }

    fn step(&mut self, store: &Store, _: Effort) -> Result<Step> {
        if self.is_put_off {
            return Ok(Step::Done);
        }
        let rows = store.meta.read();
        let first = rows.first_numbers(&base_only_chunks(), self.next_base..ALL.end, 1)?;
        let Some(&base) = first.first() else {
            return Ok(Step::Done);
        };
        let group_start = base - base % BASES_PER_LIST;
        if group_start != self.next_base {
            *self = Materialize {
                next_base: group_start,
                ..Materialize::default()
            };
        }
        let deltas =
            rows.first_numbers(&deltas_near(ChunkId(base)), self.next_delta..ALL.end, BATCH)?;
        drop(rows);
        match deltas.last() {
            Some(last) => self.next_delta = last + 1,
            None if std::mem::take(&mut self.has_materialized) => self.next_delta = 0,
            None => self.end_group(store)?,
        }
        for &delta in &deltas {
            self.has_materialized |= materialize_if_it_pays(store, ChunkId(delta))?;
        }
        Ok(Step::Did(deltas.len() as u64))
    }
}

impl Materialize {
    fn end_group(&mut self, store: &Store) -> Result<()> {
        let group = self.next_base..self.next_base + BASES_PER_LIST;
        *self = Materialize {
            next_base: group.end,
            ..Materialize::default()
        };
        store.meta.write(|txn| {
            for base in txn.first_numbers(&base_only_chunks(), group.clone(), usize::MAX)? {
                txn.delete(&base_only_chunks().at(base));
            }
            Ok(())
        })
    }
}

fn materialize_if_it_pays(store: &Store, id: ChunkId) -> Result<bool> {
    let Some(delta) = store.reader.descriptor(id)?.filter(|delta| delta.count > 0) else {
        return Ok(false);
    };
    if !pays(store, &delta)? {
        return Ok(false);
    }
    match store.reader.read(id) {
        Ok(chunk) => store.chunks.rewrite_plain(id, &chunk).map(|()| true),
        Err(error) if error.is_about_a_chunk() => Ok(false),
        Err(error) => Err(error),
    }
}

/// A delta costs its own record and its share of each base that is only a base. In full it would
/// compress about as well as its closest base does.
fn pays(store: &Store, delta: &Descriptor) -> Result<bool> {
    let mut shares = 0;
    let mut in_full = u64::MAX;
    for &id in delta.bases() {
        let Some(base) = store.reader.descriptor(id)? else {
            return Ok(false);
        };
        if base.is_base_only() {
            shares += base.stored() / base.dependents;
        }
        in_full = base.would_store(delta.size as usize) as u64;
    }
    Ok(shares > 0 && delta.stored() + shares > in_full)
}
