//! From extents to the bytes that they stand for.

use std::io::IoSlice;
use std::ops::Range;
use std::sync::Arc;

use crate::fs::error::Result;
use crate::fs::extents::Extent;
use crate::store::chunks::{Access, ChunkReader};
use crate::store::{Chunk, Error};

static ZEROS: [u8; 64 << 10] = [0; _];

/// Bytes of a file, left in the chunks that hold them so that a read copies nothing.
#[derive(Default)]
pub struct Assembled(Vec<Part>);

enum Part {
    Data(Arc<Chunk>, Range<usize>),
    Hole(usize),
}

impl Assembled {
    /// The bytes of `range`, whose extents these are.
    pub(super) fn of(
        reader: &ChunkReader,
        extents: &[Extent],
        range: &Range<u64>,
    ) -> Result<Assembled> {
        Assembled::read_for(reader, extents, range, Access::InOrder)
    }

    pub(super) fn read_for(
        reader: &ChunkReader,
        extents: &[Extent],
        range: &Range<u64>,
        access: Access,
    ) -> Result<Assembled> {
        let mut parts = Vec::new();
        let mut done = range.start;
        for extent in extents {
            let chunk = reader.read_for(extent.source.chunk, access)?;
            let skip = extent.source.skip as usize;
            let within = skip..skip + extent.len as usize;
            if within.end > chunk.len() {
                return Err(Error::metadata("an extent is longer than its chunk").into());
            }
            parts.push(Part::Hole((extent.offset - done) as usize));
            parts.push(Part::Data(chunk, within));
            done = extent.end();
        }
        parts.push(Part::Hole((range.end - done) as usize));
        Ok(Assembled(parts))
    }

    pub fn slices(&self) -> Vec<IoSlice<'_>> {
        let mut slices = Vec::new();
        for part in &self.0 {
            match *part {
                Part::Data(ref chunk, ref within) => {
                    slices.push(IoSlice::new(&chunk[within.clone()]))
                }
                Part::Hole(len) => {
                    let zeros = |done: usize| IoSlice::new(&ZEROS[..ZEROS.len().min(len - done)]);
                    slices.extend((0..len).step_by(ZEROS.len()).map(zeros));
                }
            }
        }
        slices
    }

    pub fn to_vec(&self) -> Vec<u8> {
        let slices = self.slices();
        let mut bytes = Vec::with_capacity(slices.iter().map(|slice| slice.len()).sum());
        slices
            .iter()
            .for_each(|slice| bytes.extend_from_slice(slice));
        bytes
    }
}

impl From<Vec<u8>> for Assembled {
    fn from(bytes: Vec<u8>) -> Assembled {
        let all = 0..bytes.len();
        Assembled(vec![Part::Data(Arc::new(bytes.into()), all)])
    }
}
