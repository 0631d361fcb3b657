//! What goes into the pipeline, and what comes out of it.

use std::ops::Range;

use super::cutter::Cut;
use crate::base::ChunkId;

/// Bytes of one file that have been cut.
#[derive(Default)]
pub struct Batch {
    pub data: Vec<u8>,
    pub spans: Vec<Span>,
}

/// A chunk or a hole: where it belongs in the file, and where it is in its batch's data.
pub struct Span {
    pub offset: u64,
    pub range: Range<usize>,
    pub is_hole: bool,
}

/// A range of a file, and where its bytes are stored. A hole has no source.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Piece {
    pub offset: u64,
    pub len: u64,
    pub source: Option<Source>,
}

/// A place in a chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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

impl From<Vec<u8>> for Batch {
    fn from(data: Vec<u8>) -> Batch {
        Batch {
            data,
            spans: Vec::new(),
        }
    }
}

impl Batch {
    /// Adds spans for cuts of the bytes at `start` in the data and `offset` in the file. Returns
    /// how many bytes they cover.
    pub fn describe(&mut self, start: usize, offset: u64, cuts: &[Cut]) -> usize {
        let mut done = 0;
        for &Cut { len, is_hole } in cuts {
            let range = start + done..start + done + len;
            self.spans.push(Span {
                offset: offset + done as u64,
                range,
                is_hole,
            });
            done += len;
        }
        done
    }
}
