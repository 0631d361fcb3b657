//! A chunk on its way into the store.

use crate::base::fingerprint::Fingerprint;
use crate::base::{ChunkId, Result};
use crate::index::Sketch;
use crate::pack::Location;
use crate::pack::codec::{Codec, Compression, Encoded};
use crate::pack::group::{self, Loose, NewRecord};
use crate::pack::record::{ChunkHead, Kind, Uses};
use crate::store::descriptor::Descriptor;

/// A chunk that is ready to store.
pub struct NewChunk<'a> {
    pub bytes: &'a [u8],
    pub fingerprint: Fingerprint,
    pub kind: Kind,
    /// The caller keeps these pinned.
    pub uses: Uses,
    /// `None` to have the bytes compressed together with their neighbours.
    pub encoded: Option<Encoded>,
    /// For one that has been compressed with its neighbours already.
    pub frame: Option<Frame<'a>>,
    pub sketch: Option<Sketch>,
    pub parts: Vec<[u8; 8]>,
}

/// A zstd frame that decodes to so many chunks. It is used if just those are stored, in order.
#[derive(Clone, Copy)]
pub struct Frame<'a> {
    pub bytes: &'a [u8],
    pub members: usize,
}

impl<'a> NewChunk<'a> {
    pub fn plain(bytes: &'a [u8], fingerprint: Fingerprint) -> Self {
        NewChunk {
            bytes,
            fingerprint,
            kind: Kind::Plain,
            uses: Uses::new(),
            encoded: None,
            frame: None,
            sketch: None,
            parts: Vec::new(),
        }
    }

    fn head(&self, id: ChunkId, codec: Codec) -> ChunkHead {
        ChunkHead {
            id,
            fingerprint: self.fingerprint,
            size: self.bytes.len() as u32,
            kind: self.kind,
            uses: self.uses.clone(),
            codec,
        }
    }
}

/// Chunks with consecutive ids, and the records that hold them.
pub struct NewRecords<'a> {
    first: ChunkId,
    chunks: &'a [&'a NewChunk<'a>],
    pub records: Vec<NewRecord<'a>>,
}

impl<'a> NewRecords<'a> {
    /// A group has up to `group_size` bytes.
    pub fn of(
        first: ChunkId,
        chunks: &'a [&'a NewChunk<'a>],
        compression: Compression,
        group_size: usize,
    ) -> Result<Self> {
        let mut records = Vec::new();
        let mut loose = Vec::new();
        for (id, chunk) in (first.0..).map(ChunkId).zip(chunks) {
            match &chunk.encoded {
                Some(Encoded { codec, bytes }) => {
                    records.push(NewRecord::single(chunk.head(id, *codec), bytes))
                }
                None => loose.push(Loose {
                    head: chunk.head(id, Codec::Raw),
                    payload: chunk.bytes,
                }),
            }
        }
        let frame = chunks.first().and_then(|first| first.frame);
        for run in group::runs(&loose, group_size) {
            match (frame, compression) {
                (Some(frame), Compression::Zstd(level)) if frame.members == run.len() => {
                    records.push(NewRecord::group(run, level, frame.bytes))
                }
                _ => records.extend(group::compress(run, compression)?),
            }
        }
        records.sort_by_key(|record| record.head.chunks()[0].id);
        Ok(NewRecords {
            first,
            chunks,
            records,
        })
    }

    /// The chunks' descriptors in the order of their ids, given where the records are.
    pub fn describe(&self, locations: &[Location]) -> Vec<(ChunkId, Descriptor)> {
        let placed = self.records.iter().zip(locations);
        let mut all: Vec<_> = placed
            .flat_map(|(record, &location)| Descriptor::of_record(&record.head, location))
            .collect();
        all.sort_by_key(|(id, _)| *id);
        for (id, descriptor) in &mut all {
            let chunk = self.chunks[(id.0 - self.first.0) as usize];
            descriptor.sketch = chunk.sketch;
            descriptor.parts.clone_from(&chunk.parts);
        }
        all
    }
}
