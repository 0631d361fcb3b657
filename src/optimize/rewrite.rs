//! Stores the chunks of some packs anew, as [`Recipe`] plans it.

use std::collections::HashSet;

use super::site::Site;
use crate::base::{ChunkId, Result};
use crate::index::Sketch;
use crate::ingest::grouper::{Candidate, Grouper};
use crate::ingest::reencode::{Plan, Recipe, Stored};
use crate::pack::Location;
use crate::pack::group::NewRecord;
use crate::pack::optimized::Mark;
use crate::store::chunks::{Destination, Origins};
use crate::store::descriptor::Descriptor;
use crate::store::{Kind, Store};

/// Chunks that have been read, on their way to new records.
pub struct Rewrite {
    pub recipe: Recipe,
    pub mark: Mark,
    grouper: Grouper,
    /// Of the chunks that wait in the grouper.
    origins: Origins,
}

impl Rewrite {
    pub fn new(recipe: Recipe, mark: Mark) -> Rewrite {
        Rewrite {
            recipe,
            mark,
            grouper: Grouper::default(),
            origins: Origins::new(),
        }
    }

    /// Turns some of the chunks into deltas, and writes groups whenever each worker can have one.
    pub fn add(&mut self, site: &Site, chunks: &[(ChunkId, Descriptor)]) -> Result<()> {
        let recipe = self.recipe;
        // Neighbours share their group and their bases.
        let plans = site.workers.map(chunks, |(id, descriptor)| {
            plan(site, recipe, *id, descriptor)
        })?;
        let (deltas, grouped): (Vec<_>, Vec<_>) = plans
            .into_iter()
            .map(|plan| (plan.delta, plan.grouped))
            .unzip();
        let origins = chunks
            .iter()
            .map(|(id, chunk)| (*id, chunk.location))
            .collect();
        self.write_deltas(site, deltas.into_iter().flatten(), &origins)?;
        for chunk in grouped.into_iter().flatten() {
            let origin = origins[&chunk.head.id];
            self.add_to_group(site.store, chunk, origin)?;
        }
        if self.grouper.full_groups() >= site.workers.count() {
            let groups = self.grouper.take_full();
            self.write_groups(site, &groups)?;
        }
        Ok(())
    }

    /// A chunk that has left `origin` meanwhile stays where it is now.
    pub fn add_to_group(
        &mut self,
        store: &Store,
        chunk: Candidate,
        origin: Location,
    ) -> Result<()> {
        let id = chunk.head.id;
        let now = store.reader().descriptor(id)?;
        if now.is_some_and(|now| now.location == origin) {
            self.origins.insert(id, origin);
            let group_size = store.group_size(self.recipe.group_size(), id);
            self.grouper.add(chunk, group_size);
        }
        Ok(())
    }

    /// Writes the groups that are not full too.
    pub fn flush(&mut self, site: &Site) -> Result<()> {
        let groups = self.grouper.take_all();
        self.write_groups(site, &groups)
    }

    /// Leaves out those whose bases are not plain, and those that are bases themselves.
    pub fn write_deltas(
        &self,
        site: &Site,
        deltas: impl Iterator<Item = NewRecord<'static>>,
        origins: &Origins,
    ) -> Result<()> {
        let mut pins = site.store.pins();
        let mut chosen = Vec::new();
        let mut new_deltas = HashSet::new();
        for record in deltas {
            let head = record.head.chunks()[0];
            if head.uses.iter().any(|base| new_deltas.contains(base)) {
                continue;
            }
            pins.add(head.uses.iter().copied());
            if are_plain(site.store, &head.uses)? {
                new_deltas.insert(head.id);
                chosen.push(record);
            }
        }
        if chosen.is_empty() {
            return Ok(());
        }
        // A rebuild takes a chunk's last record, whether or not a commit has described it.
        site.store.commit_to_packs()?;
        (site.chunks()).rebase(Destination::Optimized(self.mark), chosen, origins)
    }

    fn write_groups(&mut self, site: &Site, groups: &[Vec<Candidate>]) -> Result<()> {
        let recipe = self.recipe;
        for records in site.workers.map(groups, |group| recipe.compress(group))? {
            let ids = records
                .iter()
                .flat_map(|record| record.head.chunks())
                .map(|head| head.id);
            let origins = ids
                .filter_map(|id| self.origins.remove_entry(&id))
                .collect();
            let destination = Destination::Optimized(self.mark);
            site.chunks()
                .rewriter
                .lock()
                .replace(destination, records, &origins)?;
        }
        Ok(())
    }
}

fn are_plain(store: &Store, ids: &[ChunkId]) -> Result<bool> {
    for &id in ids {
        if store
            .reader()
            .descriptor(id)?
            .is_none_or(|found| found.kind != Kind::Plain)
        {
            return Ok(false);
        }
    }
    Ok(true)
}

/// A chunk that cannot be read stays as it is, for fsck to report.
fn plan(site: &Site, recipe: Recipe, id: ChunkId, descriptor: &Descriptor) -> Result<Plan> {
    match try_planning(site, recipe, id, descriptor) {
        Err(error) if error.is_about_a_chunk() => Ok(Plan::default()),
        result => result,
    }
}

fn try_planning(site: &Site, recipe: Recipe, id: ChunkId, descriptor: &Descriptor) -> Result<Plan> {
    let store = site.store;
    let bytes = store.reader().read(id)?;
    let patch = match descriptor.kind {
        Kind::Delta => store.reader().read_patch(id, descriptor)?,
        _ => None,
    };
    let session = &mut site.session();
    let plan = recipe.plan(
        session,
        Stored {
            id,
            descriptor,
            bytes: &bytes,
            patch,
        },
    )?;
    // It was stored while deltas were off, or found again by a rebuild.
    if recipe.delta
        && descriptor.kind == Kind::Plain
        && descriptor.sketch.is_none()
        && let Some(sketch) = Sketch::of(&bytes)
    {
        site.chunks().set_sketch(id, Some(sketch))?;
    }
    Ok(plan)
}
