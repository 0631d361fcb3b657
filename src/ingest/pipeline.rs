//! Takes a batch through the stages after cutting.

use super::adaptive;
use super::audit::Audit;
use super::batch::{Batch, Block, Piece, Source};
use super::delta::{Candidate, LocalityHint};
use super::in_flight::{Claim, InFlight};
use super::lookup::Lookup;
use super::session::ChunkSession;
use crate::base::ChunkId;
use crate::chunk::Algorithm;
use crate::gpu::Gpu;
use crate::index::Sketch;
use crate::store::{Error, NewChunk, Result};

/// Stores a batch's chunks, and says where each range of it now is.
pub struct Pipeline<'a> {
    pub session: &'a mut dyn ChunkSession,
    pub hint: &'a mut LocalityHint,
    pub in_flight: &'a InFlight,
    /// The chunk that the file has at an offset, before this batch.
    pub replaced: &'a dyn Fn(u64) -> Option<ChunkId>,
}

impl Pipeline<'_> {
    pub fn store(&mut self, batch: &Batch) -> Result<(Vec<Piece>, Audit)> {
        let mut audit = Audit::default();
        let (blocks, mut pieces) = batch.blocks_and_holes();
        if self.session.settings().chunker == Algorithm::Adaptive {
            // One at a time, so that each can match parts of the one before.
            for block in blocks {
                let fingerprint = self.session.hasher()(block.bytes);
                let unmatched = match self.session.find(&[block.bytes], &[fingerprint])?[..] {
                    [Some(_)] => vec![block],
                    _ => adaptive::match_halves(self.session, block, &mut pieces)?,
                };
                let lookup = self.look_up(&unmatched, None)?;
                self.store_blocks(&unmatched, lookup, &mut pieces)?;
            }
        } else {
            let lookup = self.look_up(&blocks, batch.claimant.as_deref())?;
            audit = lookup.audit;
            self.store_blocks(&blocks, lookup, &mut pieces)?;
        }
        pieces.sort_by_key(|piece| piece.offset);
        Ok((pieces, audit))
    }

    fn look_up(&mut self, blocks: &[Block], claimant: Option<&Gpu>) -> Result<Lookup> {
        let hash = self.session.hasher();
        Lookup::of(blocks, hash, claimant, &mut |chunks, fingerprints| {
            self.session.find(chunks, fingerprints)
        })
    }

    fn store_blocks(
        &mut self,
        blocks: &[Block],
        lookup: Lookup,
        pieces: &mut Vec<Piece>,
    ) -> Result<()> {
        let Lookup {
            fingerprints,
            mut ids,
            ..
        } = lookup;
        let settings = self.session.settings();
        let mut firsts = self.session.first_equal(&fingerprints)?;
        let mut pending = Pending::default();
        let mut claim = Claim::new(self.in_flight);
        for (at, &Block { offset, bytes, .. }) in blocks.iter().enumerate() {
            if let Some(id) = ids[at] {
                self.hint.follow(id);
                continue;
            }
            if firsts[at] < at && (settings.hash.is_trusted() || blocks[firsts[at]].bytes == bytes)
            {
                continue;
            }
            firsts[at] = at;
            let new = Candidate::new(bytes, fingerprints[at], (self.replaced)(offset), self.hint);
            let mut chunk = match new.patch_guesses(self.session, self.hint)? {
                Some(patched) => patched,
                None => {
                    let sketch = settings.delta.then(|| Sketch::of(bytes)).flatten();
                    if let Some(sketch) = sketch
                        && self.session.has_new_bases()
                        && !claim.try_add(&sketch)
                    {
                        pending.insert(self.session, &mut ids)?;
                        claim.start_anew_with(&sketch);
                    }
                    new.encode(self.session, sketch, self.hint)?
                }
            };
            if settings.chunker == Algorithm::Adaptive {
                chunk.parts = adaptive::tags(bytes, settings.chunk_size);
            }
            pending.add(at, chunk);
        }
        pending.insert(self.session, &mut ids)?;

        for (at, block) in blocks.iter().enumerate() {
            let chunk = ids[at].or(ids[firsts[at]]).ok_or(Error::Bug)?;
            pieces.push(block.piece(Some(Source { chunk, skip: 0 })));
        }
        Ok(())
    }
}

/// Encoded chunks that wait to be appended together. They cannot be bases until they are.
#[derive(Default)]
struct Pending<'a> {
    positions: Vec<usize>,
    chunks: Vec<NewChunk<'a>>,
}

impl<'a> Pending<'a> {
    fn add(&mut self, position: usize, chunk: NewChunk<'a>) {
        self.positions.push(position);
        self.chunks.push(chunk);
    }

    fn insert(
        &mut self,
        session: &mut dyn ChunkSession,
        ids: &mut [Option<ChunkId>],
    ) -> Result<()> {
        let Pending { positions, chunks } = std::mem::take(self);
        if !chunks.is_empty() {
            for (at, id) in positions.into_iter().zip(session.insert(&chunks)?) {
                ids[at] = Some(id);
            }
        }
        Ok(())
    }
}
