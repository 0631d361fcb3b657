//! Turns a series of versions round, so that the old ones are stored against the newest.
//!
//! A write stores the new against the old. Once the old version has been deleted, its chunks stay only
//! as bases, and each delta holds all changes since. With the newest version in full, those bases go,
//! the deltas shrink, and the version that is most likely to be read is the cheapest.

use std::collections::{BTreeMap, BTreeSet};

use super::rewrite::Rewrite;
use super::site::Site;
use crate::base::{ChunkId, Result};
use crate::index::Sketch;
use crate::ingest::bases::{self, LoadedBase, MOST_CANDIDATES, are_neighbours};
use crate::ingest::reencode::{Recipe, Stored};
use crate::meta::{ALL, RowsExt};
use crate::pack::group::NewRecord;
use crate::store::chunks::Origins;
use crate::store::descriptor::{BASES_PER_LIST, Descriptor, deltas_near};
use crate::store::{Error, Kind, Store};

/// The deltas against deleted data must take this share of what all would take in full. Smaller ones
/// leave too little to gain, and a push that comes after a reversal sends the newest version in full.
const LEAST_DRIFT_DIVISOR: u64 = 32;
/// A reversal may take this percentage of the present size, since the next versions then get smaller.
const MOST_PERCENT: u64 = 110;
/// A base with more deltas stays, since each of them would have to be made again.
const MOST_DELTAS: u64 = 64;
/// This many of the older chunks are encoded on trial, to learn what all would take.
const TRIAL: usize = 32;
/// Older chunks that are encoded and written at a time.
const BATCH: usize = 512;

/// The newest version of some chunks, and the versions before it.
struct Reversal<'a> {
    site: &'a Site<'a>,
    recipe: Recipe,
    /// The deltas that are to be stored in full.
    newest: BTreeMap<ChunkId, LoadedBase>,
    /// For each base that is to be given up, those of `newest` that use it.
    successors: BTreeMap<ChunkId, Vec<ChunkId>>,
    /// The other deltas of those bases.
    older_deltas: Vec<ChunkId>,
    /// Those of the bases that files still use.
    older_bases: Vec<ChunkId>,
    /// What all of these take now, and what `newest` would take in full.
    stored_now: u64,
    in_full: u64,
}

/// A delta, with the base that holds most of it.
struct Version {
    id: ChunkId,
    descriptor: Descriptor,
    base_id: ChunkId,
    base: Descriptor,
}

/// For chunks that were written one after the other. Nothing happens unless a stretch of them is mostly
/// the newest deltas of their bases.
pub fn reverse_if_it_pays(
    site: &Site,
    rewrite: &mut Rewrite,
    chunks: &[(ChunkId, Descriptor)],
) -> Result<()> {
    if !rewrite.recipe.delta {
        return Ok(());
    }
    let reversed = Reversal::find(site, rewrite.recipe, chunks).and_then(|found| {
        let Some((reversal, stored)) = found.map(Reversal::if_it_pays).transpose()?.flatten()
        else {
            return Ok(());
        };
        match site.admit(stored) {
            Err(Error::NoSpace) => Ok(()),
            permit => permit.and_then(|_permit| reversal.carry_out(rewrite)),
        }
    });
    match reversed {
        // Damage is for fsck to report. Each step so far has left all chunks whole.
        Err(error) if error.is_about_a_chunk() => Ok(()),
        result => result,
    }
}

impl<'a> Reversal<'a> {
    fn find(
        site: &'a Site,
        recipe: Recipe,
        chunks: &[(ChunkId, Descriptor)],
    ) -> Result<Option<Self>> {
        let store = site.store;
        let mut versions = versions_among(store, chunks)?;
        if !have_drifted(&versions) {
            return Ok(None);
        }
        let few_deltas = versions
            .iter()
            .filter(|version| version.base.dependents <= MOST_DELTAS);
        let deltas = deltas_of(store, few_deltas.map(|version| version.base_id))?;
        let is_last = |version: &Version| {
            let last = deltas
                .get(&version.base_id)
                .and_then(|all| all.last_key_value());
            last.is_some_and(|(&last, _)| are_neighbours(last, version.id))
        };
        // What lies before and after the newest version says nothing of it.
        let (Some(first), Some(last)) = (
            versions.iter().position(is_last),
            versions.iter().rposition(is_last),
        ) else {
            return Ok(None);
        };
        let series_count = count_bases(&versions[first..=last]);
        versions.retain(is_last);
        if count_bases(&versions) * 2 < series_count {
            return Ok(None);
        }
        Reversal::gather(site, recipe, &versions, &deltas).map(Some)
    }

    /// Reads the newest `versions`, and sorts the other `deltas` of their bases.
    fn gather(
        site: &'a Site,
        recipe: Recipe,
        versions: &[Version],
        deltas: &Deltas,
    ) -> Result<Self> {
        let store = site.store;
        let mut newest = BTreeMap::new();
        for &Version { id, .. } in versions {
            let bytes = store.reader().read(id)?;
            newest.insert(id, LoadedBase { id, bytes });
        }
        let old_bases: BTreeMap<_, _> = versions.iter().map(|it| (it.base_id, &it.base)).collect();
        let series: BTreeMap<_, _> = old_bases.keys().flat_map(|base| &deltas[base]).collect();
        let is_newest = |id: &&ChunkId| newest.contains_key(id);
        let successors_of = |&base| {
            (
                base,
                deltas[&base].keys().filter(is_newest).copied().collect(),
            )
        };
        let used_bases = old_bases.iter().filter(|(_, base)| !base.is_base_only());
        Ok(Reversal {
            site,
            recipe,
            successors: old_bases.keys().map(successors_of).collect(),
            older_deltas: series
                .keys()
                .copied()
                .filter(|id| !is_newest(id))
                .copied()
                .collect(),
            older_bases: used_bases.map(|(&id, _)| id).collect(),
            stored_now: old_bases.values().map(|base| base.stored()).sum::<u64>()
                + series.values().copied().sum::<u64>(),
            in_full: versions.iter().map(Version::in_full).sum(),
            newest,
        })
    }

    /// Versions that have each left one template in their own way are further from each other than from
    /// it. Only a trial tells them from a series. Also returns what the new records would take.
    fn if_it_pays(self) -> Result<Option<(Self, u64)>> {
        let older = [&self.older_deltas[..], &self.older_bases].concat();
        let step = older.len().div_ceil(TRIAL).max(1);
        let tried: Vec<ChunkId> = older.iter().copied().step_by(step).collect();
        let sizes = self.site.workers.map(&tried, |&id| {
            let Some(descriptor) = self.site.store.reader().descriptor(id)? else {
                return Ok(0);
            };
            let delta = self.encode(id, &descriptor)?;
            Ok(delta.map_or(descriptor.stored(), |delta| delta.len() as u64))
        })?;
        let deltas = sizes.iter().sum::<u64>() * older.len() as u64 / tried.len().max(1) as u64;
        let stored = self.in_full + deltas;
        Ok((stored * 100 < self.stored_now * MOST_PERCENT).then_some((self, stored)))
    }

    /// In this order, since a base must be plain, and a chunk that is a base cannot become a delta.
    fn carry_out(&self, rewrite: &mut Rewrite) -> Result<()> {
        // A waiting group would be given up whole if one of its members moved.
        rewrite.flush(self.site)?;
        self.store_newest_in_full(rewrite)?;
        for ids in self.older_deltas.chunks(BATCH) {
            self.store_against_newest(rewrite, ids)?;
        }
        self.store_against_newest(rewrite, &self.older_bases)
    }

    fn store_newest_in_full(&self, rewrite: &mut Rewrite) -> Result<()> {
        let store = self.site.store;
        for &LoadedBase { id, ref bytes } in self.newest.values() {
            if let Some(descriptor) = &store.reader().descriptor(id)? {
                let chunk = Stored::new(id, descriptor, bytes);
                rewrite.add_to_group(store, chunk.in_full(), descriptor.location)?;
            }
        }
        rewrite.flush(self.site)?;
        // The next version must find them, and an index learns sketches only while it is open.
        store.prepare_indexes()?;
        for LoadedBase { id, bytes } in self.newest.values() {
            self.site.chunks().set_sketch(*id, Sketch::of(bytes))?;
        }
        Ok(())
    }

    fn store_against_newest(&self, rewrite: &Rewrite, ids: &[ChunkId]) -> Result<()> {
        let mut chunks = Vec::new();
        for &id in ids {
            let descriptor = self.site.store.reader().descriptor(id)?;
            chunks.extend(descriptor.filter(|it| it.count > 0).map(|it| (id, it)));
        }
        let encode = |(id, descriptor): &(ChunkId, Descriptor)| self.encode(*id, descriptor);
        let deltas = self.site.workers.map(&chunks, encode)?;
        let origins: Origins = chunks.iter().map(|(id, it)| (*id, it.location)).collect();
        rewrite.write_deltas(self.site, deltas.into_iter().flatten(), &origins)
    }

    /// An older chunk against the successors of its bases, or against its own if it is one of them.
    fn encode(&self, id: ChunkId, descriptor: &Descriptor) -> Result<Option<NewRecord<'static>>> {
        let (old_bases, most) = match descriptor.kind {
            Kind::Plain if self.successors.contains_key(&id) => (&[id][..], descriptor.stored()),
            // It was a delta, and something else has stored it in full.
            Kind::Plain => return Ok(None),
            _ => (descriptor.bases(), descriptor.size.into()),
        };
        let successors = old_bases
            .iter()
            .filter_map(|base| self.successors.get(base));
        let mut candidates: Vec<LoadedBase> = BTreeSet::from_iter(successors.flatten())
            .into_iter()
            .take(MOST_CANDIDATES)
            .map(|id| self.newest[id].clone())
            .collect();
        let kept = old_bases
            .iter()
            .filter(|base| !self.successors.contains_key(base));
        let session = &mut self.site.session();
        candidates.extend(bases::load(session, kept.copied())?);
        let bytes = &self.site.store.reader().read(id)?;
        let chunk = Stored::new(id, descriptor, bytes);
        self.recipe.delta(&chunk, candidates, most)
    }
}

impl Version {
    fn in_full(&self) -> u64 {
        self.base.would_store(self.descriptor.size as usize) as u64
    }
}

/// Those of the chunks that were deltas, and still are and in use.
fn versions_among(store: &Store, chunks: &[(ChunkId, Descriptor)]) -> Result<Vec<Version>> {
    let mut versions = Vec::new();
    for &(id, _) in chunks.iter().filter(|(_, it)| it.kind == Kind::Delta) {
        if let Some(descriptor) = store.reader().descriptor(id)?.filter(|it| it.count > 0)
            && let Some(&base_id) = descriptor.bases().last()
            && let Some(base) = store.reader().descriptor(base_id)?
        {
            versions.push(Version {
                id,
                descriptor,
                base_id,
                base,
            });
        }
    }
    Ok(versions)
}

fn count_bases(versions: &[Version]) -> usize {
    BTreeSet::from_iter(versions.iter().map(|version| version.base_id)).len()
}

fn have_drifted(versions: &[Version]) -> bool {
    let against_deleted = versions.iter().filter(|it| it.base.is_base_only());
    let drift: u64 = against_deleted.map(|it| it.descriptor.stored()).sum();
    drift > versions.iter().map(Version::in_full).sum::<u64>() / LEAST_DRIFT_DIVISOR
}

/// For each of some bases, its deltas that are in use, with the bytes that each takes.
type Deltas = BTreeMap<ChunkId, BTreeMap<ChunkId, u64>>;

/// A base is left out if its neighbours have too many to look through.
fn deltas_of(store: &Store, bases: impl Iterator<Item = ChunkId>) -> Result<Deltas> {
    const LONGEST_LIST: usize = (BASES_PER_LIST * MOST_DELTAS) as usize;
    let bases = Vec::from_iter(BTreeSet::from_iter(bases));
    let mut deltas = Deltas::new();
    for bases in bases.chunk_by(|a, b| a.0 / BASES_PER_LIST == b.0 / BASES_PER_LIST) {
        let list = deltas_near(bases[0]);
        let listed = store.rows().first_numbers(&list, ALL, LONGEST_LIST + 1)?;
        if listed.len() > LONGEST_LIST {
            continue;
        }
        for id in listed.into_iter().map(ChunkId) {
            let Some(delta) = store.reader().descriptor(id)?.filter(|it| it.count > 0) else {
                continue;
            };
            for base in delta.bases().iter().filter(|base| bases.contains(base)) {
                deltas.entry(*base).or_default().insert(id, delta.stored());
            }
        }
    }
    Ok(deltas)
}
