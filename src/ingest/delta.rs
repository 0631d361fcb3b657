//! Decides whether a new chunk is stored alone or against similar ones, and against which.

use super::ChunkSession;
use super::bases::{self, Base, are_neighbours, plain_chunks};
use super::chooser::Delta;
use crate::base::ChunkId;
use crate::base::fingerprint::Fingerprint;
use crate::index::Sketch;
use crate::pack::codec::{self, Encoded, patch};
use crate::store::descriptor::Descriptor;
use crate::store::{Error, Kind, MOST_BASES, NewChunk, Result, Uses};

/// Below this, naming the bases costs about what they could save.
pub(super) const LEAST_SIZE: usize = 128;
/// A delta cannot be a base, so it must take clearly less than the chunk would alone. Chunks below
/// this size compress badly alone, and there a smaller gain from their neighbours pays.
const SMALL: usize = 32 << 10;
/// A write reads a base only if their sketches share this many features. Weaker ones cost more time
/// than all else together, and are left to the optimizer.
const LEAST_SHARED: usize = 2;
/// After this many guesses in a row came to nothing, only every so many is tried.
const PATIENCE: u32 = 16;

/// Where a stream last matched stored data. What came next then is likely to come next again.
#[derive(Clone, Copy, Debug, Default)]
pub struct LocalityHint {
    last: Option<ChunkId>,
    misses: u32,
}

impl LocalityHint {
    pub(super) fn follow(&mut self, id: ChunkId) {
        *self = LocalityHint {
            last: Some(id),
            misses: 0,
        };
    }

    fn is_worth_guessing(&self) -> bool {
        self.misses < PATIENCE || self.misses.is_multiple_of(PATIENCE)
    }

    fn guesses(&self, replaced: Option<ChunkId>) -> Vec<ChunkId> {
        let neighbours = self
            .last
            .into_iter()
            .flat_map(|last| [ChunkId(last.0 + 1), last]);
        // What overwrites a chunk may reach into the next.
        replaced
            .into_iter()
            .flat_map(|replaced| [replaced, ChunkId(replaced.0 + 1)])
            .chain(neighbours)
            .filter(|_| self.is_worth_guessing())
            .collect()
    }

    fn lose(&mut self) {
        *self = LocalityHint {
            last: None,
            misses: self.misses.wrapping_add(1),
        };
    }
}

/// Along a series of versions the deltas from one base keep growing. A fresh base pays once the next
/// delta would cost clearly more than the series has so far on average.
fn is_spent(base: &Descriptor, next: usize) -> bool {
    let series = base.series;
    let average = (base.stored() + series.bytes) / (series.deltas + 1);
    series.deltas >= 4 && next as u64 > average + average / 4
}

/// Encodes a chunk as a write would that replaces `relative` with it.
pub fn encode_like<'a>(
    session: &mut dyn ChunkSession,
    bytes: &'a [u8],
    fingerprint: Fingerprint,
    relative: ChunkId,
) -> Result<NewChunk<'a>> {
    let hint = &mut LocalityHint::default();
    let candidate = Candidate::new(bytes, fingerprint, Some(relative), hint);
    match candidate.patch_guesses(session, hint)? {
        Some(patched) => Ok(patched),
        None => candidate.encode(session, Sketch::of(bytes), hint),
    }
}

/// A chunk that is not stored yet, on its way to being encoded.
pub(super) struct Candidate<'a> {
    bytes: &'a [u8],
    fingerprint: Fingerprint,
    replaced: Option<ChunkId>,
    guesses: Vec<ChunkId>,
}

impl<'a> Candidate<'a> {
    /// `replaced` is the chunk that the file has had in this place.
    pub fn new(
        bytes: &'a [u8],
        fingerprint: Fingerprint,
        replaced: Option<ChunkId>,
        hint: &LocalityHint,
    ) -> Self {
        Candidate {
            bytes,
            fingerprint,
            replaced: replaced.filter(|_| hint.is_worth_guessing()),
            guesses: hint.guesses(replaced),
        }
    }

    fn may_differ(&self, session: &dyn ChunkSession) -> bool {
        session.settings().delta && self.bytes.len() >= LEAST_SIZE
    }

    /// The quick way, which needs no sketch: a small patch against the guesses.
    pub fn patch_guesses(
        &self,
        session: &mut dyn ChunkSession,
        hint: &mut LocalityHint,
    ) -> Result<Option<NewChunk<'a>>> {
        if !self.may_differ(session) {
            return Ok(None);
        }
        let bases = plain_chunks(session, &self.guesses, None)?;
        self.patch(session, &bases, hint)
    }

    pub fn encode(
        &self,
        session: &mut dyn ChunkSession,
        sketch: Option<Sketch>,
        hint: &mut LocalityHint,
    ) -> Result<NewChunk<'a>> {
        let compression = session.settings().compression;
        let plain = || {
            Ok(NewChunk {
                sketch,
                ..NewChunk::plain(self.bytes, self.fingerprint)
            })
        };
        if !self.may_differ(session) {
            return plain();
        }
        hint.lose();
        let similar = sketch.map_or(Ok(Vec::new()), |sketch| session.similar(&sketch, None))?;
        let bases = self.candidates(session, &similar, sketch)?;
        if similar.iter().any(|id| !self.guesses.contains(id))
            && let Some(patched) = self.patch(session, &bases, hint)?
        {
            return Ok(patched);
        }

        let loaded = bases::load(session, bases.iter().map(|base| base.id))?;
        let Some(delta) = Delta::choose(self.bytes, loaded, None, compression)? else {
            return plain();
        };
        let uses = delta.uses();
        let closest = bases.iter().find(|base| uses.last() == Some(&base.id));
        let closest = closest.ok_or(Error::Bug)?;
        let len = delta.encoded.bytes.len();

        let percent = if self.bytes.len() < SMALL { 80 } else { 70 };
        if len * 100 >= closest.descriptor.would_store(self.bytes.len()) * percent {
            return plain();
        }
        let near = uses.iter().filter(|&&id| are_neighbours(id, closest.id));
        hint.follow(near.max().copied().unwrap_or(closest.id));
        if is_spent(&closest.descriptor, len) {
            return plain();
        }
        Ok(self.delta(uses, delta.encoded))
    }

    /// The chunks that clearly resemble this one and, if there are any, those that may hold its rest.
    fn candidates(
        &self,
        session: &mut dyn ChunkSession,
        similar: &[ChunkId],
        sketch: Option<Sketch>,
    ) -> Result<Vec<Base>> {
        let mut bases = plain_chunks(session, &[similar, &self.guesses].concat(), sketch)?;
        let is_strong = |base: &&Base| {
            base.shared_with(sketch) >= LEAST_SHARED || Some(base.id) == self.replaced
        };
        let strong: Vec<ChunkId> = bases.iter().filter(is_strong).map(|base| base.id).collect();
        let is_guessed = |base: &Base| {
            !strong.is_empty() && (!similar.contains(&base.id) || self.guesses.contains(&base.id))
        };
        bases.retain(|base| {
            is_guessed(base) || strong.iter().any(|&id| are_neighbours(id, base.id))
        });
        Ok(bases)
    }

    /// Only so small a patch is taken that zstd could not do much better.
    fn patch(
        &self,
        session: &mut dyn ChunkSession,
        bases: &[Base],
        hint: &mut LocalityHint,
    ) -> Result<Option<NewChunk<'a>>> {
        if bases.is_empty() {
            return Ok(None);
        }
        let size = self.bytes.len();
        let mut failure = None;
        let load = |number: usize| {
            let read = session.read_sound(bases[number].id, Kind::Plain);
            read.map_err(|error| failure = Some(error)).ok()?
        };
        let made = patch::make(self.bytes, bases.len().min(MOST_BASES), load, size / 16);
        failure.map_or(Ok(()), Err)?;
        let Some(made) = made else { return Ok(None) };
        let Some(last) = made.uses.last().map(|&number| &bases[number]) else {
            return Ok(None);
        };
        let encoded = codec::packed_patch(made.bytes)?;
        let len = encoded.bytes.len();
        if len > 32 + last.descriptor.would_store(size) / 12 || is_spent(&last.descriptor, len) {
            return Ok(None);
        }
        hint.follow(last.id);
        Ok(Some(self.delta(
            made.uses.iter().map(|&number| bases[number].id).collect(),
            encoded,
        )))
    }

    fn delta(&self, uses: Uses, encoded: Encoded) -> NewChunk<'a> {
        NewChunk {
            kind: Kind::Delta,
            uses,
            encoded: Some(encoded),
            ..NewChunk::plain(self.bytes, self.fingerprint)
        }
    }
}
