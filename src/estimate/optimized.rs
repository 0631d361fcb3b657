//! What the chunks would take after `optimize`. A sample goes through the optimizer's own plans and groups.

use std::path::Path;

use super::sample;
use super::session::{CountingSession, Ledger};
use crate::base::parallel::Workers;
use crate::base::progress::Progress;
use crate::base::{ChunkId, cores};
use crate::ingest::grouper::{Candidate, Grouper};
use crate::ingest::reencode::{Recipe, Stored};
use crate::ingest::{Batch, ChunkSession};
use crate::pack::codec::patch;
use crate::pack::group::{NewRecord, SOLID_GROUP};
use crate::pack::record::ChunkHead;
use crate::store::descriptor::Descriptor;
use crate::store::{Kind, Result, Settings};

/// Neighbouring chunks of one kind, about as many as fill a group.
#[derive(Default)]
struct Stretch {
    ids: Vec<ChunkId>,
    weight: usize,
    stored: u64,
}

/// The bytes of all records.
pub fn stored_bytes(ledger: &Ledger, settings: Settings, progress: &dyn Progress) -> Result<u64> {
    progress.begin("optimizing a sample", 0);
    let stretches = stretches(ledger);
    let sizes: Vec<u64> = stretches.iter().map(|stretch| stretch.stored).collect();
    let workers = Workers::start(cores())?;
    let recipe = Recipe::new(settings, None);
    sample::new_total(&sizes, |chosen| {
        workers.map(chosen, |&at| {
            optimize(ledger, recipe, &stretches[at].ids, progress)
        })
    })
}

/// Those of plain chunks and then those of deltas, each in the order of how well they are compressed.
fn stretches(ledger: &Ledger) -> Vec<Stretch> {
    let (mut plain, mut deltas) = (Vec::<Stretch>::new(), Vec::new());
    let ids = (1..=ledger.count()).map(ChunkId);
    for (id, chunk) in ids.filter_map(|id| Some((id, ledger.descriptor(id)?))) {
        let (list, weight) = match chunk.kind {
            Kind::Delta => (&mut deltas, delta_weight(&chunk)),
            _ => (&mut plain, chunk.size as usize),
        };
        let weight = weight + size_of::<ChunkHead>();
        let mut last =
            (list.pop_if(|last| last.weight + weight <= SOLID_GROUP)).unwrap_or_default();
        last.ids.push(id);
        last.weight += weight;
        last.stored += chunk.stored();
        list.push(last);
    }
    for list in [&mut plain, &mut deltas] {
        list.sort_by_key(|stretch| (stretch.stored << 20) / stretch.weight as u64);
    }
    plain.extend(deltas);
    plain
}

/// A small patch counts as it does in a group. A larger delta counts for the search that it causes.
fn delta_weight(delta: &Descriptor) -> usize {
    (delta.size as usize / 16).max(4 * delta.stored() as usize)
}

fn optimize(
    ledger: &Ledger,
    recipe: Recipe,
    ids: &[ChunkId],
    progress: &dyn Progress,
) -> Result<u64> {
    let session = &mut CountingSession {
        ledger,
        file: &Path::new("").into(),
        batch: &Batch::default(),
        offset: 0,
    };
    let mut grouper = Grouper::default();
    let mut stored = 0;
    for (id, descriptor) in ids
        .iter()
        .filter_map(|&id| Some((id, ledger.descriptor(id)?)))
    {
        progress.advance(1)?;
        let Some(bytes) = session.read_sound(id, descriptor.kind)? else {
            stored += descriptor.stored();
            continue;
        };
        let patch = patch_of(session, &descriptor, &bytes);
        let plan = recipe.plan(
            session,
            Stored {
                id,
                descriptor: &descriptor,
                bytes: &bytes,
                patch,
            },
        )?;
        let is_used =
            |delta: &NewRecord| ledger.rebase(id, &delta.head.chunks()[0].uses, delta.len());
        match (plan.delta.filter(is_used), plan.grouped) {
            (Some(delta), _) => stored += delta.len() as u64,
            (None, Some(chunk)) => grouper.add(chunk, recipe.group_size()),
            (None, None) => stored += descriptor.stored(),
        }
        stored += compressed(recipe, &grouper.take_full())?;
    }
    Ok(stored + compressed(recipe, &grouper.take_all())?)
}

/// The ledger keeps no payloads, so a delta's patch is made again, if the write could have made one.
fn patch_of(
    session: &mut CountingSession,
    descriptor: &Descriptor,
    bytes: &[u8],
) -> Option<Vec<u8>> {
    let bases = descriptor.bases();
    let load = |number: usize| session.read_sound(*bases.get(number)?, Kind::Plain).ok()?;
    let most = (bytes.len() / 16).min(4 * descriptor.stored() as usize);
    Some(patch::make(bytes, bases.len(), load, most)?.bytes)
}

fn compressed(recipe: Recipe, groups: &[Vec<Candidate>]) -> Result<u64> {
    let mut stored = 0;
    for group in groups {
        stored += recipe
            .compress(group)?
            .iter()
            .map(NewRecord::len)
            .sum::<usize>();
    }
    Ok(stored as u64)
}
