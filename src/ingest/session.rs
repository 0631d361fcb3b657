//! Where the pipeline looks chunks up and puts them: a store, or a stand-in that only counts.

use std::collections::HashSet;
use std::sync::Arc;

use crate::base::ChunkId;
use crate::base::fingerprint::{Fingerprint, Hasher};
use crate::chunk::Algorithm;
use crate::index::Sketch;
use crate::pack::Stream;
use crate::store::chunks::{ChunkReader, ChunkStore, Trust};
use crate::store::descriptor::Descriptor;
use crate::store::{Chunk, Error, Kind, NewChunk, Permit, Pins, Result, Settings, Store};

/// Whatever chunk a session finds, describes or inserts stays until the session is dropped.
pub trait ChunkSession {
    fn settings(&self) -> Settings;
    fn hasher(&self) -> Hasher {
        self.settings().hash.hasher()
    }
    /// For each chunk, a sound one with the same bytes.
    fn find(
        &mut self,
        chunks: &[&[u8]],
        fingerprints: &[Fingerprint],
    ) -> Result<Vec<Option<ChunkId>>>;
    /// For each fingerprint, the position of the first one that equals it.
    fn first_equal(&self, fingerprints: &[Fingerprint]) -> Result<Vec<usize>>;
    /// Chunks that may resemble one with this sketch, other than that one `itself`.
    fn similar(&self, sketch: &Sketch, itself: Option<ChunkId>) -> Result<Vec<ChunkId>>;
    /// Pairs of a position in `tags` and a chunk that may have such a part.
    fn with_parts(&self, tags: &[[u8; 8]]) -> Result<Vec<(usize, ChunkId)>>;
    fn describe(&mut self, id: ChunkId) -> Result<Option<Descriptor>>;
    /// The bytes of a described chunk, unless it is damaged.
    fn read_sound(&mut self, id: ChunkId, kind: Kind) -> Result<Option<Arc<Chunk>>>;
    fn insert(&mut self, chunks: &[NewChunk]) -> Result<Vec<ChunkId>>;
    /// Whether a chunk that is inserted now can be a base of the next ones.
    fn has_new_bases(&self) -> bool {
        true
    }
}

/// A session with a real store.
pub struct StoreSession<'a> {
    reader: &'a ChunkReader,
    chunks: &'a ChunkStore,
    settings: Settings,
    stream: Stream,
    pins: Pins,
    /// As of the last search.
    watermark: ChunkId,
    /// The chunks from this one on are not described, and so are no bases.
    past_bases: Option<ChunkId>,
    sound: HashSet<ChunkId>,
    /// What the chunks that it has inserted take in their packs.
    pub added_bytes: u64,
}

impl<'a> StoreSession<'a> {
    pub fn new(store: &'a Store, permit: &Permit, stream: Stream) -> StoreSession<'a> {
        let chunks = store.chunks(permit);
        StoreSession {
            reader: store.reader(),
            chunks,
            settings: store.settings(),
            stream,
            pins: chunks.pins(),
            watermark: chunks.watermark(),
            past_bases: None,
            sound: HashSet::new(),
            added_bytes: 0,
        }
    }

    pub fn without_deltas(mut self) -> Self {
        self.settings.delta = false;
        self
    }

    pub fn with_bases_before(mut self, id: ChunkId) -> Self {
        self.past_bases = Some(id);
        self
    }

    /// Keeps the adaptive chunker from matching a part of a stored chunk.
    pub fn matching_whole_chunks(mut self) -> Self {
        self.settings.chunker = Algorithm::Fixed;
        self
    }

    /// Keep these until the chunks are counted.
    pub fn into_pins(self) -> Pins {
        self.pins
    }
}

impl ChunkSession for StoreSession<'_> {
    fn settings(&self) -> Settings {
        self.settings
    }

    fn find(
        &mut self,
        chunks: &[&[u8]],
        fingerprints: &[Fingerprint],
    ) -> Result<Vec<Option<ChunkId>>> {
        self.watermark = self.chunks.watermark();
        self.chunks.find(chunks, fingerprints, &mut self.pins)
    }

    fn first_equal(&self, fingerprints: &[Fingerprint]) -> Result<Vec<usize>> {
        Ok(self.chunks.indexes()?.recent.first_equal(fingerprints))
    }

    fn similar(&self, sketch: &Sketch, itself: Option<ChunkId>) -> Result<Vec<ChunkId>> {
        self.chunks.indexes()?.similar(sketch, itself)
    }

    fn with_parts(&self, tags: &[[u8; 8]]) -> Result<Vec<(usize, ChunkId)>> {
        self.chunks.indexes()?.with_parts(tags)
    }

    fn describe(&mut self, id: ChunkId) -> Result<Option<Descriptor>> {
        if self.past_bases.is_some_and(|past| id >= past) {
            return Ok(None);
        }
        self.pins.add([id]);
        match self.reader.descriptor(id) {
            Err(Error::Metadata(_)) => Ok(None),
            found => found,
        }
    }

    fn read_sound(&mut self, id: ChunkId, kind: Kind) -> Result<Option<Arc<Chunk>>> {
        let check = || {
            if self.sound.contains(&id) {
                Ok(())
            } else {
                self.reader.check_records(id, Trust::Bucket)
            }
        };
        let read = |()| {
            if kind == Kind::Plain {
                self.reader.read_base(id)
            } else {
                self.reader.read(id)
            }
        };
        match self.reader.read_if_available(id, || check().and_then(read)) {
            Ok(Some(chunk)) => {
                self.sound.insert(id);
                Ok(Some(chunk))
            }
            Ok(None) | Err(Error::Chunk(..) | Error::Unreadable(..) | Error::Metadata(_)) => {
                Ok(None)
            }
            Err(error) => Err(error),
        }
    }

    fn insert(&mut self, chunks: &[NewChunk]) -> Result<Vec<ChunkId>> {
        let (ids, bytes) =
            (self.chunks).insert(self.stream, chunks, self.watermark, &mut self.pins)?;
        self.added_bytes += bytes;
        Ok(ids)
    }

    fn has_new_bases(&self) -> bool {
        self.past_bases.is_none()
    }
}
