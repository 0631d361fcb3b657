//! From a chunk's id to its verified bytes, through the chunk cache.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use quick_cache::sync::{Cache, DefaultLifecycle};
use quick_cache::{DefaultHashBuilder, OptionsBuilder, Weighter};

use super::descriptor::{Descriptor, descriptors};
use super::{Error, Result, Store};
use crate::base::ChunkId;
use crate::base::text;
use crate::meta::RowsExt;
use crate::pack::codec::{self, Codec};
use crate::pack::record::{Head, Kind, Record};

/// A chunk's decoded bytes.
pub struct Chunk {
    buffer: Vec<u8>,
    start: usize,
    /// A chunk that has only served as a base has passed its record's checksum, but has not been
    /// hashed: the fingerprint of what is decoded from it covers that.
    hashed: AtomicBool,
}

impl From<Vec<u8>> for Chunk {
    fn from(buffer: Vec<u8>) -> Chunk {
        Chunk {
            buffer,
            start: 0,
            hashed: AtomicBool::new(false),
        }
    }
}

impl Deref for Chunk {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.buffer[self.start..]
    }
}

pub(crate) type ChunkCache = Cache<ChunkId, Arc<Chunk>, Weight>;

#[derive(Clone)]
pub(crate) struct Weight;

impl Weighter<ChunkId, Arc<Chunk>> for Weight {
    fn weight(&self, _: &ChunkId, chunk: &Arc<Chunk>) -> u64 {
        chunk.buffer.capacity() as u64 + 200
    }
}

pub(crate) fn new_cache(memory: usize) -> Result<ChunkCache> {
    // Half stays cold, so that what was read ahead lasts until it is asked for.
    let options = OptionsBuilder::new()
        .shards(2)
        .estimated_items_capacity(memory >> 15)
        .weight_capacity(memory as u64)
        .hot_allocation(0.5)
        .build()
        .map_err(|_| Error::Bug)?;
    Ok(Cache::with_options(
        options,
        Weight,
        DefaultHashBuilder::default(),
        DefaultLifecycle::default(),
    ))
}

fn damaged(id: ChunkId, why: impl ToString) -> Error {
    Error::Chunk(id, why.to_string())
}

impl Store {
    pub fn descriptor(&self, id: ChunkId) -> Result<Option<Descriptor>> {
        self.meta.read().get(&descriptors().at(id.0))
    }

    pub fn read(&self, id: ChunkId) -> Result<Arc<Chunk>> {
        if let Some(chunk) = self
            .cache
            .get(&id)
            .filter(|chunk| chunk.hashed.load(Ordering::Relaxed))
        {
            return Ok(chunk);
        }
        match self.read_verified(id) {
            Err(Error::Chunk(..)) if self.bucket().is_some_and(|bucket| bucket.asks_peers()) => {
                self.forget_copies(id)?;
                self.read_verified(id)
            }
            result => result,
        }
    }

    /// Has the chunk and its bases fetched from the bucket itself, in case a peer's were wrong.
    fn forget_copies(&self, id: ChunkId) -> Result<()> {
        for id in self.required(id)?.uses.into_iter().chain([id]) {
            let place = self.required(id)?.place;
            self.cache.remove(&id);
            let _ = self
                .packs
                .file(place.at.pack)
                .map(|file| file.forget_cached(place.at.offset, place.len.into()));
        }
        Ok(())
    }

    fn read_verified(&self, id: ChunkId) -> Result<Arc<Chunk>> {
        self.despite_moves(|| {
            let descriptor = self.required(id)?;
            let chunk = self
                .cache
                .get_or_insert_with(&id, || self.load(id, &descriptor))?;
            self.verify(id, &descriptor, &chunk)
                .inspect_err(|_| drop(self.cache.remove(&id)))?;
            Ok(chunk)
        })
    }

    /// A plain chunk, for use as a base.
    pub fn read_base(&self, id: ChunkId) -> Result<Arc<Chunk>> {
        self.cache.get_or_insert_with(&id, || {
            self.despite_moves(|| self.load(id, &self.required_base(id)?))
        })
    }

    /// Checks that the records which the chunk needs are sound on the disk, whatever is cached. Those
    /// in a bucket are taken to be, until a read shows otherwise: each would cost a request.
    pub fn check_records(&self, id: ChunkId) -> Result<()> {
        let check = |id, descriptor: &Descriptor| match self.bucket() {
            Some(bucket) if bucket.vouches_for(descriptor.place.at.pack) => Ok(()),
            _ => self.record(id, descriptor).map(drop),
        };
        self.despite_moves(|| {
            let descriptor = self.required(id)?;
            check(id, &descriptor)?;
            descriptor
                .uses
                .iter()
                .try_for_each(|&base| check(base, &self.required_base(base)?))
        })
    }

    /// The result of `read`, for callers who can do without the chunk and will not wait out an outage.
    pub fn unless_away<T>(
        &self,
        id: ChunkId,
        read: impl FnOnce() -> Result<T>,
    ) -> Result<Option<T>> {
        if let Some(bucket) = self.bucket().filter(|bucket| bucket.is_down())
            && self
                .descriptor(id)?
                .is_some_and(|found| bucket.has(found.place.at.pack))
        {
            return Ok(None);
        }
        match read() {
            Err(Error::Bucket(_)) => Ok(None),
            result => result.map(Some),
        }
    }

    /// Decodes and hashes the chunk's own record, even if the chunk is cached. One that has been
    /// reclaimed passes.
    pub fn check_data(&self, id: ChunkId) -> Result<()> {
        self.despite_moves(|| match self.descriptor(id)? {
            Some(descriptor) => self.verify(id, &descriptor, &*self.load(id, &descriptor)?),
            None => Ok(()),
        })
    }

    /// Reclaiming may take away a record or a base after its descriptor was read. Readers take no
    /// lock against that, and look again instead.
    fn despite_moves<T>(&self, attempt: impl Fn() -> Result<T>) -> Result<T> {
        loop {
            let before = self.removals();
            match attempt() {
                Err(Error::Chunk(..)) if self.removals() != before => {}
                result => return result,
            }
        }
    }

    fn required(&self, id: ChunkId) -> Result<Descriptor> {
        self.descriptor(id)?
            .ok_or_else(|| damaged(id, "it has no descriptor"))
    }

    fn required_base(&self, id: ChunkId) -> Result<Descriptor> {
        Some(self.required(id)?)
            .filter(|base| base.kind == Kind::Plain)
            .ok_or_else(|| damaged(id, "it is used as a base, and is not plain"))
    }

    fn record(&self, id: ChunkId, descriptor: &Descriptor) -> Result<(Codec, Record)> {
        let at = descriptor.place.at;
        let wrong = |why: &str| {
            self.bucket().inspect(|bucket| bucket.note_damage(at.pack));
            damaged(id, format!("{} at {}: {why}", at.pack, at.offset))
        };
        let record = self.packs.read(descriptor.place).map_err(|error| {
            match crate::s3::Error::inside(&error) {
                Some(_) => error.into(),
                None => wrong(&text::cause(&error)),
            }
        })?;
        let record = record.ok_or_else(|| wrong("wrong checksum"))?;
        match &record.head {
            Head::Chunk(head) if head.id == id && head.fingerprint == descriptor.fingerprint => {
                Ok((head.codec, record))
            }
            _ => Err(wrong("another record is there")),
        }
    }

    fn load(&self, id: ChunkId, descriptor: &Descriptor) -> Result<Arc<Chunk>> {
        let (codec, record) = self.record(id, descriptor)?;
        let (buffer, start) = match codec {
            Codec::Raw => record.into_payload(),
            _ => {
                let bases = descriptor
                    .uses
                    .iter()
                    .filter(|_| descriptor.kind == Kind::Delta);
                let bases = bases
                    .map(|&base| self.read_base(base))
                    .collect::<Result<Vec<_>>>()?;
                let bases: Vec<&[u8]> = bases.iter().map(|base| &base[..]).collect();
                let bytes =
                    codec::decode(codec, record.payload(), &bases, descriptor.size as usize);
                (bytes.ok_or_else(|| damaged(id, "it does not decode"))?, 0)
            }
        };
        Ok(Arc::new(Chunk {
            buffer,
            start,
            hashed: AtomicBool::new(false),
        }))
    }

    fn verify(&self, id: ChunkId, descriptor: &Descriptor, chunk: &Chunk) -> Result<()> {
        if !chunk.hashed.load(Ordering::Relaxed) {
            if self.settings().hash.of(chunk) != descriptor.fingerprint {
                return Err(damaged(id, "its bytes do not match its fingerprint"));
            }
            chunk.hashed.store(true, Ordering::Relaxed);
        }
        Ok(())
    }
}
