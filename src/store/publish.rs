//! Finds chunks that are stored, and stores those that are not.

use std::sync::atomic::Ordering;

use super::descriptor::{Descriptor, descriptors, next_id};
use super::{Compression, Error, Pins, Result, Store};
use crate::base::ChunkId;
use crate::base::fingerprint::Fingerprint;
use crate::index::Sketch;
use crate::meta::RowsExt;
use crate::pack::codec::{self, Codec, Encoded};
use crate::pack::record::{ChunkHead, Head, Kind, Payload, Uses};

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
    pub fn plain(
        bytes: &'a [u8],
        fingerprint: Fingerprint,
        compression: Compression,
    ) -> Result<Self> {
        let encoded = codec::compress(bytes, compression)?;
        let (kind, uses) = (Kind::Plain, Uses::new());
        Ok(NewChunk {
            bytes,
            fingerprint,
            kind,
            uses,
            encoded,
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

impl Store {
    pub fn pins(&self) -> Pins {
        Pins::new(self.pin_counts.clone())
    }

    /// Every chunk with a lower id is in the index. Read it before [`Self::find`], and give it to
    /// [`Self::publish`].
    pub fn watermark(&self) -> ChunkId {
        ChunkId(self.indexed.load(Ordering::SeqCst))
    }

    /// For each chunk, the stored one with the same bytes, which is then pinned and sound: a
    /// damaged copy is replaced.
    pub fn find(
        &self,
        chunks: &[&[u8]],
        fingerprints: &[Fingerprint],
        pins: &mut Pins,
    ) -> Result<Vec<Option<ChunkId>>> {
        let candidates = self.indexes()?.exact.candidates(fingerprints, ChunkId(0))?;
        pins.add(candidates.iter().map(|&(_, id)| id));
        let mut found = vec![None; chunks.len()];
        for (at, id) in candidates {
            if found[at].is_some() || !self.has_fingerprint(id, &fingerprints[at])? {
                continue;
            }
            let checked = self.check_records(id);
            if let Err(Error::Bucket(_)) = checked {
                continue;
            }
            if let Err(error @ Error::Chunk(..)) = checked {
                self.rewrite_plain(id, chunks[at])?;
                tracing::warn!(
                    "chunk {id} is whole again, as its content was written anew; before, {error}"
                );
            }
            found[at] = self.has_bytes(id, chunks[at])?.then_some(id);
        }
        Ok(found)
    }

    /// For each fingerprint, the id and size of a sound chunk that has it, which is then pinned.
    pub fn find_sound(
        &self,
        fingerprints: &[Fingerprint],
        pins: &mut Pins,
    ) -> Result<Vec<Option<(ChunkId, u32)>>> {
        let candidates = self.indexes()?.exact.candidates(fingerprints, ChunkId(0))?;
        pins.add(candidates.iter().map(|&(_, id)| id));
        let mut found = vec![None; fingerprints.len()];
        for (at, id) in candidates {
            let stored = self
                .descriptor(id)?
                .filter(|it| it.fingerprint == fingerprints[at]);
            match stored.map(|stored| self.check_records(id).map(|()| stored.size)) {
                None | Some(Err(Error::Chunk(..))) => {}
                Some(size) => found[at] = Some((id, size?)),
            }
        }
        Ok(found)
    }

    fn has_fingerprint(&self, id: ChunkId, fingerprint: &Fingerprint) -> Result<bool> {
        Ok(self
            .descriptor(id)?
            .is_some_and(|stored| stored.fingerprint == *fingerprint))
    }

    /// For a chunk whose fingerprint matches.
    fn has_bytes(&self, id: ChunkId, bytes: &[u8]) -> Result<bool> {
        Ok(self.settings().hash.is_trusted()
            || self
                .unless_away(id, || self.read(id))?
                .is_some_and(|stored| stored[..] == *bytes))
    }

    /// Stores data chunks and pins them. Those that another writer has stored since `watermark`
    /// are shared instead.
    pub fn publish(
        &self,
        chunks: &[NewChunk],
        watermark: ChunkId,
        pins: &mut Pins,
    ) -> Result<Vec<ChunkId>> {
        let indexes = self.indexes()?;
        let fingerprints: Vec<_> = chunks.iter().map(|chunk| chunk.fingerprint).collect();
        let payloads: Vec<_> = chunks
            .iter()
            .map(|chunk| Payload::new(chunk.payload()))
            .collect();
        let mut next = self.publishing.lock();

        let mut ids = vec![None; chunks.len()];
        for (at, id) in indexes.exact.candidates(&fingerprints, watermark)? {
            pins.add([id]);
            if self.has_fingerprint(id, &fingerprints[at])?
                && self.has_bytes(id, chunks[at].bytes)?
            {
                ids[at] = Some(id);
            }
        }
        let missing = chunks
            .iter()
            .zip(payloads)
            .zip(&ids)
            .filter(|(_, id)| id.is_none());
        let added = self.add(&mut next, missing.map(|(chunk, _)| chunk).collect(), pins)?;
        for (id, descriptor) in &added {
            indexes.add(*id, descriptor)?;
        }
        if self.indexed.swap(next.0, Ordering::SeqCst) / 1024 != next.0 / 1024 {
            self.lend_index_memory(indexes);
        }
        let mut added = added.into_iter().map(|(id, _)| id);
        ids.into_iter()
            .map(|id| id.or_else(|| added.next()).ok_or(Error::Bug))
            .collect()
    }

    /// Stores a page of a tree image and pins it. Pages are in no index.
    pub(crate) fn publish_page(&self, page: &NewChunk, pins: &mut Pins) -> Result<ChunkId> {
        let payload = Payload::new(page.payload());
        let added = self.add(&mut self.publishing.lock(), vec![(page, payload)], pins)?;
        Ok(added.first().ok_or(Error::Bug)?.0)
    }

    fn add(
        &self,
        next: &mut ChunkId,
        chunks: Vec<(&NewChunk, Payload)>,
        pins: &mut Pins,
    ) -> Result<Vec<(ChunkId, Descriptor)>> {
        if chunks.is_empty() {
            return Ok(Vec::new());
        }
        let ids = (next.0..next.0 + chunks.len() as u64).map(ChunkId);
        next.0 += chunks.len() as u64;
        if *next > ChunkId::MAX {
            return Err(Error::NoSpace);
        }
        pins.add(ids.clone());
        let numbered = || ids.clone().zip(&chunks);
        let records: Vec<_> = numbered()
            .map(|(id, (chunk, payload))| (Head::Chunk(chunk.head(id)), *payload))
            .collect();
        let places = self.writer()?.append(&records)?;
        self.meta.write(|txn| {
            txn.put(&next_id(), next);
            let add = |((id, (chunk, _)), place): ((ChunkId, &(&NewChunk, Payload)), _)| {
                let descriptor = Descriptor {
                    sketch: chunk.sketch,
                    parts: chunk.parts.clone(),
                    ..Descriptor::new(&chunk.head(id), place)
                };
                txn.replace_descriptor(id, None, Some(&descriptor))?;
                txn.count_uses(&chunk.uses, 1)?;
                if let (Kind::Delta, Some(&closest)) = (chunk.kind, chunk.uses.last()) {
                    txn.change_descriptor(closest, |base| {
                        base.series.deltas += 1;
                        base.series.bytes += u64::from(place.len);
                        Ok(())
                    })?;
                }
                Ok((id, descriptor))
            };
            numbered().zip(places).map(add).collect()
        })
    }

    /// Gives a data chunk a new record that needs no base. `bytes` must be the chunk's own.
    pub fn rewrite_plain(&self, id: ChunkId, bytes: &[u8]) -> Result<()> {
        let (settings, indexes) = (self.settings(), self.indexes()?);
        let chunk = NewChunk::plain(bytes, settings.hash.of(bytes), settings.compression)?;
        let sketch = Sketch::of(bytes).filter(|_| settings.delta);
        let head = Head::Chunk(chunk.head(id));
        let _publishing = self.publishing.lock();
        let place = self
            .writer()?
            .append(&[(head, Payload::new(chunk.payload()))])?[0];
        self.meta.write(|txn| {
            let old = txn.get(&descriptors().at(id.0))?.ok_or(Error::Bug)?;
            let new = Descriptor {
                kind: Kind::Plain,
                uses: Uses::new(),
                place,
                sketch,
                ..old.clone()
            };
            txn.replace_descriptor(id, Some(&old), Some(&new))?;
            txn.count_uses(&old.uses, -1)
        })?;
        sketch.inspect(|sketch| indexes.similar.insert(sketch, id));
        Ok(())
    }
}
