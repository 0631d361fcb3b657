//! Finds the bases that a chunk could have, and chooses those that are worth reading.
//!
//! Each base of a delta costs every later reader a record, which may be a whole group in another
//! place. So a base must hold a good part of the chunk that the others do not.

use std::cmp::Reverse;
use std::sync::Arc;

use super::ChunkSession;
use crate::base::ChunkId;
use crate::index::{Sample, Sketch};
use crate::store::descriptor::Descriptor;
use crate::store::{Chunk, Kind, MOST_BASES, Result};

/// The most chunks that are read to choose the bases of one.
pub const MOST_CANDIDATES: usize = 2 * MOST_BASES;
/// A further base must add this share of the chunk. A neighbour of another base is mostly in that
/// one's group, and need add less.
const FAR_DIVISOR: u32 = 8;
const NEAR_DIVISOR: u32 = 128;

/// A plain chunk that may serve as a base.
pub(super) struct Base {
    pub id: ChunkId,
    pub descriptor: Descriptor,
}

/// A base, with its bytes.
#[derive(Clone)]
pub struct LoadedBase {
    pub id: ChunkId,
    pub bytes: Arc<Chunk>,
}

impl Base {
    pub fn shared_with(&self, sketch: Option<Sketch>) -> usize {
        sketch
            .zip(self.descriptor.sketch)
            .map_or(0, |(a, b)| a.shared_with(&b))
    }
}

/// Whether the two were written next to each other.
pub fn are_neighbours(a: ChunkId, b: ChunkId) -> bool {
    a.0.abs_diff(b.0) <= 2
}

/// These chunks, the most promising first. A delta stands for its bases.
pub(super) fn plain_chunks(
    session: &mut dyn ChunkSession,
    ids: &[ChunkId],
    sketch: Option<Sketch>,
) -> Result<Vec<Base>> {
    let mut waiting: Vec<ChunkId> = ids.iter().rev().copied().collect();
    let mut bases = Vec::new();
    let mut seen = Vec::new();
    while let Some(id) = waiting.pop() {
        if seen.contains(&id) {
            continue;
        }
        seen.push(id);
        match session.describe(id)? {
            Some(descriptor) if descriptor.kind == Kind::Plain => {
                bases.push(Base { id, descriptor })
            }
            Some(descriptor) if descriptor.kind == Kind::Delta => waiting.extend(descriptor.uses),
            _ => {}
        }
    }
    bases.sort_by_key(|base| Reverse(base.shared_with(sketch)));
    Ok(bases)
}

/// Reads the first few of these plain chunks. A damaged one is left out.
pub fn load(
    session: &mut dyn ChunkSession,
    ids: impl Iterator<Item = ChunkId>,
) -> Result<Vec<LoadedBase>> {
    let mut loaded = Vec::new();
    for id in ids.take(MOST_CANDIDATES) {
        let bytes = session.read_sound(id, Kind::Plain)?;
        loaded.extend(bytes.map(|bytes| LoadedBase { id, bytes }));
    }
    Ok(loaded)
}

/// The candidates that are worth using. zstd finds the nearest match cheapest, so the one that holds
/// most of the chunk comes last. Of equal ones, the earlier candidate wins.
pub(super) fn choose(chunk: &[u8], candidates: Vec<LoadedBase>) -> Vec<LoadedBase> {
    if candidates.len() <= 1 {
        return candidates;
    }
    let sample = |bytes: &[u8]| Sample::of(bytes, chunk.len());
    let mut candidates: Vec<_> = candidates
        .into_iter()
        .map(|base| (sample(&base.bytes), base))
        .collect();
    let mut missing = sample(chunk);
    let windows = missing.windows();
    let mut chosen: Vec<LoadedBase> = Vec::new();
    while chosen.len() < MOST_BASES {
        let least_gain = |id: ChunkId| {
            if chosen.is_empty() {
                0
            } else if chosen.iter().any(|base| are_neighbours(base.id, id)) {
                windows / NEAR_DIVISOR + 1
            } else {
                windows / FAR_DIVISOR + 1
            }
        };
        let surpluses = candidates
            .iter()
            .enumerate()
            .filter_map(|(at, (sample, base))| {
                let surplus = missing
                    .shared_with(sample)
                    .checked_sub(least_gain(base.id))?;
                Some((surplus, Reverse(at)))
            });
        let Some((_, Reverse(best))) = surpluses.max() else {
            break;
        };
        let (sample, base) = candidates.remove(best);
        missing.remove(&sample);
        chosen.insert(0, base);
    }
    chosen
}

#[cfg(test)]
mod tests {
    use super::*;

    fn base(id: u64) -> LoadedBase {
        let mut bytes = vec![0; 64_000];
        fastrand::Rng::with_seed(id).fill(&mut bytes);
        LoadedBase {
            id: ChunkId(id),
            bytes: Arc::new(bytes.into()),
        }
    }

    /// For a chunk that has so many bytes of each of these bases.
    fn chosen(parts: &[(u64, usize)]) -> Vec<u64> {
        let part = |&(id, len): &(u64, usize)| base(id).bytes[..len].to_vec();
        let chunk: Vec<u8> = parts.iter().flat_map(part).collect();
        let candidates = parts.iter().map(|&(id, _)| base(id)).collect();
        choose(&chunk, candidates)
            .iter()
            .map(|it| it.id.0)
            .collect()
    }

    #[test]
    fn a_far_base_must_add_more_than_a_neighbour() {
        assert_eq!(chosen(&[(90, 3000), (10, 58_000), (11, 3000)]), [11, 10]);
        assert_eq!(chosen(&[(90, 20_000), (10, 44_000), (11, 0)]), [90, 10]);
    }

    #[test]
    fn a_second_base_with_the_same_content_adds_nothing() {
        let twin = LoadedBase {
            id: ChunkId(11),
            ..base(10)
        };
        let chosen = choose(&base(10).bytes, vec![base(10), twin]);
        assert!(chosen.iter().map(|it| it.id.0).eq([10]));
    }
}
