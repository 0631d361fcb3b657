//! The adaptive chunker's matching: a block that is not stored is halved, and the halves again,
//! for as long as some part of them may be.
//!
//! New data is stored in the largest pieces that match nothing. The fine index has a tag for each
//! smallest part of such a piece, and a half that matches becomes an extent into the piece.

use super::batch::{Block, Piece, Source};
use super::session::ChunkSession;
use crate::base::ChunkId;
use crate::base::bytes::is_zero;
use crate::base::fingerprint::Hash;
use crate::store::Result;

/// A tag for each whole part of `bytes`.
pub(super) fn tags(bytes: &[u8], part: usize) -> Vec<[u8; 8]> {
    let tag = |part| Hash::Blake3.of(part).prefix().to_le_bytes();
    bytes.chunks_exact(part).map(tag).collect()
}

/// Adds what is stored already to `pieces`, and returns the rest of the block.
pub(super) fn match_halves<'a>(
    session: &mut dyn ChunkSession,
    block: Block<'a>,
    pieces: &mut Vec<Piece>,
) -> Result<Vec<Block<'a>>> {
    let part = session.settings().chunk_size;
    let tags = tags(block.bytes, part);
    let candidates = session.with_parts(&tags)?;
    let mut unmatched = Vec::new();
    let all_parts = 0..block.bytes.len().div_ceil(part).next_power_of_two();
    let mut halves = vec![all_parts];
    while let Some(parts) = halves.pop() {
        let range = parts.start * part..block.bytes.len().min(parts.end * part);
        let Some(bytes) = block
            .bytes
            .get(range.clone())
            .filter(|bytes| !bytes.is_empty())
        else {
            continue;
        };
        let half = Block {
            offset: block.offset + range.start as u64,
            bytes,
            claim: None,
        };
        let starting_here = candidates
            .iter()
            .filter(|(at, _)| *at == parts.start)
            .map(|&(_, id)| id);
        if is_zero(bytes) {
            pieces.push(half.piece(None));
        } else if let Some(source) = locate(session, bytes, tags.get(parts.start), starting_here)? {
            pieces.push(half.piece(Some(source)));
        } else if parts.len() > 1 && candidates.iter().any(|(at, _)| parts.contains(at)) {
            let middle = parts.start + parts.len() / 2;
            halves.extend([middle..parts.end, parts.start..middle]);
        } else {
            unmatched.push(half);
        }
    }
    Ok(unmatched)
}

/// A tag is only a hint, so the bytes are compared.
fn locate(
    session: &mut dyn ChunkSession,
    bytes: &[u8],
    first_tag: Option<&[u8; 8]>,
    candidates: impl Iterator<Item = ChunkId>,
) -> Result<Option<Source>> {
    let part = session.settings().chunk_size;
    for chunk in candidates.take(4) {
        let Some(descriptor) = session.describe(chunk)? else {
            continue;
        };
        let Some(stored) = session.read_sound(chunk, descriptor.kind)? else {
            continue;
        };
        let starts = descriptor
            .parts
            .iter()
            .enumerate()
            .filter(|(_, tag)| Some(*tag) == first_tag);
        let holds_bytes = |skip: &usize| {
            stored
                .get(*skip..)
                .is_some_and(|rest| rest.starts_with(bytes))
        };
        if let Some(skip) = starts.map(|(at, _)| at * part).find(holds_bytes) {
            return Ok(Some(Source {
                chunk,
                skip: skip as u32,
            }));
        }
    }
    Ok(None)
}
