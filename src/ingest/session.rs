//! Where the pipeline looks chunks up and puts them: a store, or a stand-in that only counts.

use std::collections::HashSet;
use std::sync::Arc;

use crate::base::ChunkId;
use crate::base::fingerprint::Fingerprint;
use crate::index::Sketch;
use crate::store::descriptor::Descriptor;
use crate::store::{Chunk, Error, Kind, NewChunk, Pins, Result, Settings, Store};

/// Whatever chunk a session finds, describes or publishes stays until the session is dropped.
pub trait ChunkSession {
    fn settings(&self) -> Settings;
    /// For each chunk, a sound one with the same bytes.
    fn find(
        &mut self,
        chunks: &[&[u8]],
        fingerprints: &[Fingerprint],
    ) -> Result<Vec<Option<ChunkId>>>;
    /// For each fingerprint, the position of the first one that equals it.
    fn first_equal(&self, fingerprints: &[Fingerprint]) -> Result<Vec<usize>>;
    fn similar(&self, sketch: &Sketch) -> Result<Vec<ChunkId>>;
    /// Pairs of a position in `tags` and a chunk that may have such a part.
    fn with_parts(&self, tags: &[[u8; 8]]) -> Result<Vec<(usize, ChunkId)>>;
    fn describe(&mut self, id: ChunkId) -> Result<Option<Descriptor>>;
    /// The bytes of a described chunk, unless it is damaged.
    fn read_sound(&mut self, id: ChunkId, kind: Kind) -> Result<Option<Arc<Chunk>>>;
    fn publish(&mut self, chunks: &[NewChunk]) -> Result<Vec<ChunkId>>;
}

pub struct StoreSession<'a> {
    store: &'a Store,
    pins: Pins,
    /// As of the last search.
    watermark: ChunkId,
    sound: HashSet<ChunkId>,
}

impl<'a> StoreSession<'a> {
    pub fn new(store: &'a Store) -> StoreSession<'a> {
        StoreSession {
            store,
            pins: store.pins(),
            watermark: store.watermark(),
            sound: HashSet::new(),
        }
    }

    /// Keep these until the chunks are counted.
    pub fn into_pins(self) -> Pins {
        self.pins
    }
}

impl ChunkSession for StoreSession<'_> {
    fn settings(&self) -> Settings {
        *self.store.settings()
    }

    fn find(
        &mut self,
        chunks: &[&[u8]],
        fingerprints: &[Fingerprint],
    ) -> Result<Vec<Option<ChunkId>>> {
        self.watermark = self.store.watermark();
        self.store.find(chunks, fingerprints, &mut self.pins)
    }

    fn first_equal(&self, fingerprints: &[Fingerprint]) -> Result<Vec<usize>> {
        Ok(self.store.indexes()?.exact.first_equal(fingerprints))
    }

    fn similar(&self, sketch: &Sketch) -> Result<Vec<ChunkId>> {
        Ok(self.store.indexes()?.similar.candidates(sketch).collect())
    }

    fn with_parts(&self, tags: &[[u8; 8]]) -> Result<Vec<(usize, ChunkId)>> {
        Ok(self.store.indexes()?.with_parts(tags)?)
    }

    fn describe(&mut self, id: ChunkId) -> Result<Option<Descriptor>> {
        self.pins.add([id]);
        self.store.descriptor(id)
    }

    fn read_sound(&mut self, id: ChunkId, kind: Kind) -> Result<Option<Arc<Chunk>>> {
        let check = || {
            if self.sound.contains(&id) {
                Ok(())
            } else {
                self.store.check_records(id)
            }
        };
        let read = |()| {
            if kind == Kind::Plain {
                self.store.read_base(id)
            } else {
                self.store.read(id)
            }
        };
        match self.store.unless_away(id, || check().and_then(read)) {
            Ok(Some(chunk)) => {
                self.sound.insert(id);
                Ok(Some(chunk))
            }
            Ok(None) | Err(Error::Chunk(..)) => Ok(None),
            Err(error) => Err(error),
        }
    }

    fn publish(&mut self, chunks: &[NewChunk]) -> Result<Vec<ChunkId>> {
        self.store.publish(chunks, self.watermark, &mut self.pins)
    }
}
