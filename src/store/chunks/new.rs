//! A chunk on its way into the store.

use crate::base::fingerprint::Fingerprint;
use crate::base::{ChunkId, Result};
use crate::index::Sketch;
use crate::pack::codec::{self, Codec, Compression, Encoded};
use crate::pack::record::{ChunkHead, Kind, Uses};

/// A chunk that is encoded and ready to store.
pub struct NewChunk<'a> {
    pub bytes: &'a [u8],
    pub fingerprint: Fingerprint,
    pub kind: Kind,
    /// The caller keeps these pinned.
    pub uses: Uses,
    /// `None` to store the bytes as they are.
    pub encoded: Option<Encoded>,
    pub sketch: Option<Sketch>,
    pub parts: Vec<[u8; 8]>,
}

impl<'a> NewChunk<'a> {
    /// Compresses a chunk by itself.
    pub fn compress(
        bytes: &'a [u8],
        fingerprint: Fingerprint,
        compression: Compression,
    ) -> Result<Self> {
        Ok(NewChunk {
            bytes,
            fingerprint,
            kind: Kind::Plain,
            uses: Uses::new(),
            encoded: codec::compress(bytes, compression)?,
            sketch: None,
            parts: Vec::new(),
        })
    }

    pub fn payload(&self) -> &[u8] {
        self.encoded
            .as_ref()
            .map_or(self.bytes, |encoded| &encoded.bytes)
    }

    pub fn head(&self, id: ChunkId) -> ChunkHead {
        ChunkHead {
            id,
            fingerprint: self.fingerprint,
            size: self.bytes.len() as u32,
            kind: self.kind,
            uses: self.uses.clone(),
            codec: self
                .encoded
                .as_ref()
                .map_or(Codec::Raw, |encoded| encoded.codec),
        }
    }
}
