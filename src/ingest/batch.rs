//! What goes into the pipeline, and what comes out of it.

use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::buffer::Buffer;
use crate::base::ChunkId;
use crate::base::fingerprint::Fingerprint;
use crate::gpu::Gpu;

/// Bytes that have been cut.
#[derive(Default)]
pub struct Batch {
    pub data: Buffer,
    pub spans: Vec<Span>,
    /// The GPU that made the spans' claims.
    pub claimant: Option<Arc<Gpu>>,
}

/// Adjacent bytes of one file that are to be cut. A batch may hold many.
#[derive(Clone, Debug)]
pub struct FilePart {
    /// Where they are in the batch's data.
    pub range: Range<usize>,
    /// Where they start in the file.
    pub offset: u64,
    /// Whether nothing follows them. If not, a tail is left whose cuts depend on what does.
    pub is_last: bool,
}

/// A chunk or a hole: where it belongs in the file, and where it is in its batch's data.
pub struct Span {
    pub offset: u64,
    pub range: Range<usize>,
    pub is_hole: bool,
    /// What a GPU says that its fingerprint is.
    pub claim: Option<Fingerprint>,
}

/// A range of a file, and where its bytes are stored. A hole has no source.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Piece {
    pub offset: u64,
    pub len: u64,
    pub source: Option<Source>,
}

/// A place in a chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Source {
    pub chunk: ChunkId,
    /// How far into the chunk the bytes start.
    pub skip: u32,
}

/// Bytes of a file that may become one chunk.
#[derive(Clone, Copy)]
pub(super) struct Block<'a> {
    pub offset: u64,
    pub bytes: &'a [u8],
    pub claim: Option<Fingerprint>,
}

impl Block<'_> {
    pub fn piece(&self, source: Option<Source>) -> Piece {
        Piece {
            offset: self.offset,
            len: self.bytes.len() as u64,
            source,
        }
    }
}

impl FilePart {
    /// All of `data`, which is at `offset` in its file.
    pub fn whole(data: &[u8], offset: u64, is_last: bool) -> FilePart {
        FilePart {
            range: 0..data.len(),
            offset,
            is_last,
        }
    }

    /// The place in the file of the byte that is `at` this place in the batch.
    pub fn offset_of(&self, at: usize) -> u64 {
        self.offset + (at - self.range.start) as u64
    }
}

impl Batch {
    pub(super) fn blocks_and_holes(&self) -> (Vec<Block<'_>>, Vec<Piece>) {
        let (mut blocks, mut holes) = (Vec::new(), Vec::new());
        for span in &self.spans {
            let block = Block {
                offset: span.offset,
                bytes: &self.data[span.range.clone()],
                claim: span.claim,
            };
            match span.is_hole {
                true => holes.push(block.piece(None)),
                false => blocks.push(block),
            }
        }
        (blocks, holes)
    }

    /// Where in the data the last span ends.
    pub fn covered(&self) -> usize {
        self.spans.last().map_or(0, |span| span.range.end)
    }
}
