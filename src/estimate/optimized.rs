//! What the chunks would take after `optimize`. They go through the optimizer's own plans and groups.

use std::path::Path;

use super::session::{CountingSession, Ledger};
use crate::base::parallel::Workers;
use crate::base::progress::Progress;
use crate::base::{ChunkId, cores};
use crate::ingest::grouper::{Candidate, Grouper};
use crate::ingest::reencode::{Recipe, Stored};
use crate::ingest::{Batch, ChunkSession};
use crate::pack::codec::patch;
use crate::pack::group::{NewRecord, SOLID_GROUP};
use crate::store::descriptor::Descriptor;
use crate::store::{Kind, Result, Settings};

/// A worker takes the chunks of about this many groups at a time.
const GROUPS_PER_STRETCH: usize = 32;

/// The bytes of all records.
pub fn stored_bytes(ledger: &Ledger, settings: Settings, progress: &dyn Progress) -> Result<u64> {
    let mut stretches = vec![Vec::new()];
    let mut size = 0;
    for id in (1..=ledger.count()).map(ChunkId) {
        if size >= GROUPS_PER_STRETCH * SOLID_GROUP {
            stretches.push(Vec::new());
            size = 0;
        }
        size += ledger.descriptor(id).map_or(0, |chunk| chunk.size as usize);
        stretches
            .last_mut()
            .into_iter()
            .for_each(|stretch| stretch.push(id));
    }
    progress.begin("optimizing", ledger.count());
    let workers = Workers::start(cores())?;
    let recipe = Recipe::new(settings, None);
    let sums = workers.map(&stretches, |ids| optimize(ledger, recipe, ids, progress))?;
    Ok(sums.into_iter().sum())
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
