//! Decides whether a new chunk is stored alone or against similar ones, and against which.

use std::cmp::Reverse;
use std::sync::Arc;

use super::Shelf;
use crate::fingerprint::Fingerprint;
use crate::index::{ChunkId, FEATURES, Sketch};
use crate::store::descriptor::Descriptor;
use crate::store::{Chunk, Kind, NewChunk, Result, Uses, codec};

const MOST_BASES: usize = 3;
/// Below this, naming the bases costs about what they could save.
const LEAST_SIZE: usize = 128;
/// After this many guesses in a row came to nothing, only every so many is tried.
const PATIENCE: u32 = 16;

/// Where a stream last matched stored data. What came next then is likely to come next again.
#[derive(Clone, Copy, Debug, Default)]
pub struct Trail {
    last: Option<ChunkId>,
    misses: u32,
}

impl Trail {
    pub(super) fn follow(&mut self, id: ChunkId) {
        *self = Trail { last: Some(id), misses: 0 };
    }

    fn guesses(&self, replaced: Option<ChunkId>) -> Vec<ChunkId> {
        let neighbours = self.last.into_iter().flat_map(|last| [ChunkId(last.0 + 1), last]);
        let is_worth_it = self.misses < PATIENCE || self.misses.is_multiple_of(PATIENCE);
        replaced.into_iter().chain(neighbours).filter(|_| is_worth_it).collect()
    }

    fn lose(&mut self) {
        *self = Trail { last: None, misses: self.misses.wrapping_add(1) };
    }
}

struct Base {
    id: ChunkId,
    descriptor: Descriptor,
    /// How many features it has in common with the new chunk.
    shared: usize,
}

impl Base {
    /// What `size` bytes would take if they compressed as this does.
    fn alone(&self, size: usize) -> usize {
        size * self.descriptor.place.len as usize / self.descriptor.size.max(1) as usize
    }

    /// Along a series of versions the differences from one base keep growing. A fresh base pays
    /// once the next difference would cost clearly more than the series has so far on average.
    fn is_spent(&self, next: usize) -> bool {
        let series = self.descriptor.series;
        let average =
            (u64::from(self.descriptor.place.len) + series.bytes) / (series.differences + 1);
        series.differences >= 4 && next as u64 > average + average / 4
    }
}

pub(super) struct Candidate<'a> {
    pub bytes: &'a [u8],
    pub fingerprint: Fingerprint,
    pub sketch: Option<Sketch>,
    /// The chunk that the file has had in this place.
    pub replaced: Option<ChunkId>,
}

pub(super) fn encode<'a>(
    shelf: &mut dyn Shelf,
    new: &Candidate<'a>,
    trail: &mut Trail,
) -> Result<NewChunk<'a>> {
    let settings = shelf.settings();
    let plain = || {
        let chunk = NewChunk::plain(new.bytes, new.fingerprint, settings.compression);
        chunk.map(|chunk| NewChunk { sketch: new.sketch, ..chunk })
    };
    if !settings.delta || new.bytes.len() < LEAST_SIZE {
        return plain();
    }
    let bases = choose_bases(shelf, new, trail)?;
    trail.lose();
    let Some((uses, frame)) = best_difference(shelf, new.bytes, &bases)? else { return plain() };
    let Some(closest) = bases.iter().find(|base| Some(&base.id) == uses.last()) else {
        return plain();
    };

    // Compressing alone is the slowest step, and is skipped where it cannot come close.
    let alone =
        if frame.len() * 5 < closest.alone(new.bytes.len()) { None } else { Some(plain()?) };
    if let Some(alone) = alone.filter(|alone| frame.len() * 2 >= alone.payload().len()) {
        return Ok(alone);
    }
    let matched = bases.iter().filter(|base| base.shared > 0).map(|base| base.id);
    trail.follow(matched.filter(|id| id.0 <= closest.id.0 + 2).max().unwrap_or(closest.id));
    if closest.is_spent(frame.len()) {
        return plain();
    }
    let (bytes, fingerprint, kind) = (new.bytes, new.fingerprint, Kind::Difference);
    Ok(NewChunk {
        bytes,
        fingerprint,
        kind,
        uses,
        frame: Some(frame),
        sketch: None,
        parts: Vec::new(),
    })
}

/// Plain chunks, the most promising first. A guess that is a difference stands for its bases.
fn choose_bases(shelf: &mut dyn Shelf, new: &Candidate, trail: &Trail) -> Result<Vec<Base>> {
    let mut ids = new.sketch.map_or(Ok(Vec::new()), |sketch| shelf.similar(&sketch))?;
    ids.extend(trail.guesses(new.replaced));
    ids.reverse();
    let mut bases: Vec<Base> = Vec::new();
    let mut seen = Vec::new();
    while let Some(id) = ids.pop() {
        if seen.contains(&id) {
            continue;
        }
        seen.push(id);
        match shelf.describe(id)? {
            Some(descriptor) if descriptor.kind == Kind::Plain => {
                let shared =
                    new.sketch.zip(descriptor.sketch).map_or(0, |(a, b)| a.shared_with(&b));
                bases.push(Base { id, descriptor, shared });
            }
            Some(descriptor) if descriptor.kind == Kind::Difference => ids.extend(descriptor.uses),
            _ => {}
        }
    }
    bases.sort_by_key(|base| Reverse(base.shared));
    bases.truncate(MOST_BASES);
    Ok(bases)
}

/// Each base makes reading slower and keeps a chunk alive, so one that looks good enough by
/// itself is tried by itself first. The closest base comes last.
fn best_difference(
    shelf: &mut dyn Shelf,
    bytes: &[u8],
    bases: &[Base],
) -> Result<Option<(Uses, Vec<u8>)>> {
    let compression = shelf.settings().compression;
    let mut against = |bases: &[Base]| {
        let mut sound: Vec<(ChunkId, Arc<Chunk>)> = Vec::new();
        for base in bases.iter().rev() {
            sound.extend(shelf.read_sound(base.id, Kind::Plain)?.map(|chunk| (base.id, chunk)));
        }
        let prefix: Vec<&[u8]> = sound.iter().map(|(_, chunk)| &chunk[..]).collect();
        let uses: Uses = sound.iter().map(|&(id, _)| id).collect();
        let frame = (!sound.is_empty()).then(|| codec::difference(bytes, &prefix, compression));
        frame.transpose().map(|frame| frame.map(|frame| (uses, frame)))
    };
    let [closest, _, ..] = bases else { return against(bases) };
    let is_twin = closest.descriptor.size as usize == bytes.len();
    if !is_twin && closest.shared < FEATURES {
        return against(bases);
    }
    let Some(single) = against(&bases[..1])? else { return against(&bases[1..]) };
    if single.1.len() * 12 < closest.alone(bytes.len()) {
        return Ok(Some(single));
    }
    let several =
        against(bases)?.filter(|(_, frame)| frame.len() < single.1.len() - single.1.len() / 10);
    Ok(several.or(Some(single)))
}
