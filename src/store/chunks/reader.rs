//! From a chunk's id to its verified bytes.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use super::cache::{Chunk, ChunkCache, new_cache};
use super::verified::VerifiedRuns;
use crate::base::fingerprint::Hash;
use crate::base::{ChunkId, Error, Result, text};
use crate::meta::{Meta, RowsExt};
use crate::pack::codec::{self, Codec};
use crate::pack::record::{Head, Kind, Record};
use crate::pack::{Packs, Position};
use crate::store::descriptor::{Descriptor, damaged_chunks, descriptors};
use crate::store::options::Options;

/// Reads, decodes and verifies chunks, and remembers those that are damaged.
pub struct ChunkReader {
    meta: Arc<Meta>,
    packs: Arc<Packs>,
    hash: Hash,
    is_writable: bool,
    cache: ChunkCache,
    verified: VerifiedRuns,
    /// Rises before descriptors or packs are removed.
    removals: AtomicU64,
}

fn damaged(id: ChunkId, why: impl ToString) -> Error {
    Error::Chunk(id, why.to_string())
}

impl ChunkReader {
    pub fn new(
        meta: Arc<Meta>,
        packs: Arc<Packs>,
        hash: Hash,
        options: &Options,
    ) -> Result<ChunkReader> {
        Ok(ChunkReader {
            meta,
            packs,
            hash,
            is_writable: options.writable,
            cache: new_cache(options.memory.chunk_cache())?,
            verified: VerifiedRuns::default(),
            removals: AtomicU64::new(0),
        })
    }

    pub fn descriptor(&self, id: ChunkId) -> Result<Option<Descriptor>> {
        self.meta.read().get(&descriptors().at(id.0))
    }

    pub fn read(&self, id: ChunkId) -> Result<Arc<Chunk>> {
        if let Some(chunk) = self.cache.get(&id).filter(|chunk| chunk.is_hashed()) {
            return Ok(chunk);
        }
        let result = match self.read_verified(id) {
            Err(Error::Chunk(..)) if self.packs.storage.reads_from_others() => {
                self.forget_copies(id)?;
                self.read_verified(id)
            }
            result => result,
        };
        self.remembering_damage(result)
    }

    /// A plain chunk, for use as a base.
    pub fn read_base(&self, id: ChunkId) -> Result<Arc<Chunk>> {
        self.cache.get_or_insert_with(&id, || {
            self.despite_moves(|| self.load(id, &self.required_base(id)?))
        })
    }

    /// A chunk's payload as it is stored. Reclaiming may move it while it is read.
    pub fn read_encoded(&self, id: ChunkId) -> Result<(Descriptor, Codec, Vec<u8>)> {
        self.remembering_damage(self.despite_moves(|| {
            let descriptor = self.required(id)?;
            self.refuse_known_damage(id)?;
            let (codec, record) = self.record(id, &descriptor)?;
            Ok((descriptor, codec, record.payload().to_vec()))
        }))
    }

    /// Checks that the records which the chunk needs are sound on the disk, whatever is cached, and
    /// that no read has found one of them damaged.
    pub fn check_records(&self, id: ChunkId) -> Result<()> {
        self.remembering_damage(self.despite_moves(|| {
            let descriptor = self.required(id)?;
            self.check_record(id, &descriptor)?;
            for &base in descriptor.bases() {
                self.check_record(base, &self.required_base(base)?)?;
            }
            Ok(())
        }))
    }

    /// Decodes and hashes the chunk's own record, even if the chunk is cached. One that has been
    /// reclaimed passes.
    pub fn check_data(&self, id: ChunkId) -> Result<()> {
        self.remembering_damage(self.despite_moves(|| match self.descriptor(id)? {
            Some(descriptor) => self.verify(id, &descriptor, &*self.load(id, &descriptor)?),
            None => Ok(()),
        }))?;
        if self.is_writable && self.is_known_damaged(id)? {
            self.set_damaged(id, false)?;
        }
        Ok(())
    }

    /// Decodes and hashes a record that the caller has read from the place in `descriptor`. The
    /// chunk may have moved since, so a failure is only a reason for [`Self::check_data`].
    pub fn check_scanned(
        &self,
        id: ChunkId,
        descriptor: &Descriptor,
        record: Record,
    ) -> Result<()> {
        let codec = match &record.head {
            Head::Chunk(head) if head.fingerprint == descriptor.fingerprint => head.codec,
            _ => return Err(damaged(id, "another record is there")),
        };
        self.verify(
            id,
            descriptor,
            &*self.decode(id, descriptor, codec, record)?,
        )
    }

    /// The result of `read`, for callers who can do without the chunk and will not wait out an outage.
    pub fn read_if_available<T>(
        &self,
        id: ChunkId,
        read: impl FnOnce() -> Result<T>,
    ) -> Result<Option<T>> {
        let is_away = |found: Descriptor| !self.packs.storage.is_at_hand(found.location.at.pack);
        if self.descriptor(id)?.is_some_and(is_away) {
            return Ok(None);
        }
        match read() {
            Err(Error::Remote(_)) => Ok(None),
            result => result.map(Some),
        }
    }

    /// If this is the same before and after a read that failed, nothing was taken from under it.
    pub fn removals(&self) -> u64 {
        self.removals.load(SeqCst)
    }

    pub fn note_removals(&self) {
        self.removals.fetch_add(1, SeqCst);
    }

    pub(super) fn evict(&self, id: ChunkId) {
        self.cache.remove(&id);
    }

    pub(super) fn set_cache_size(&self, bytes: usize) {
        self.cache.set_capacity(bytes as u64);
    }

    fn is_known_damaged(&self, id: ChunkId) -> Result<bool> {
        Ok(self.meta.read().get(&damaged_chunks().at(id.0))?.is_some())
    }

    fn refuse_known_damage(&self, id: ChunkId) -> Result<()> {
        match self.is_known_damaged(id)? {
            true => Err(damaged(id, "an earlier read found it so")),
            false => Ok(()),
        }
    }

    fn remembering_damage<T>(&self, result: Result<T>) -> Result<T> {
        if let Err(Error::Chunk(id, _)) = result
            && self.is_writable
            && !self.is_known_damaged(id)?
        {
            self.set_damaged(id, true)?;
        }
        result
    }

    fn set_damaged(&self, id: ChunkId, is_damaged: bool) -> Result<()> {
        self.meta.write(|txn| {
            if txn.get(&descriptors().at(id.0))?.is_some() {
                txn.set(&damaged_chunks().at(id.0), is_damaged.then_some(&()));
            }
            Ok(())
        })
    }

    /// Has the chunk and its bases read from the packs themselves, in case a copy was wrong.
    fn forget_copies(&self, id: ChunkId) -> Result<()> {
        for id in self.required(id)?.uses.into_iter().chain([id]) {
            let location = self.required(id)?.location;
            self.evict(id);
            if let Ok(file) = self.packs.file(location.at.pack) {
                file.forget_cached(location.at.offset, location.len.into());
            }
        }
        Ok(())
    }

    fn read_verified(&self, id: ChunkId) -> Result<Arc<Chunk>> {
        self.despite_moves(|| {
            let descriptor = self.required(id)?;
            let chunk = self
                .cache
                .get_or_insert_with(&id, || self.load(id, &descriptor))?;
            self.verify(id, &descriptor, &chunk)?;
            Ok(chunk)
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
        let base = Some(self.required(id)?).filter(|base| base.kind == Kind::Plain);
        base.ok_or_else(|| damaged(id, "it is used as a base, and is not plain"))
    }

    fn check_record(&self, id: ChunkId, descriptor: &Descriptor) -> Result<()> {
        self.refuse_known_damage(id)?;
        let location = descriptor.location;
        if !self.packs.storage.vouches_for(location.at.pack)
            && !self.verified.covers(&self.packs, location)
        {
            self.record(id, descriptor)?;
            self.verified.add(location);
        }
        Ok(())
    }

    fn record(&self, id: ChunkId, descriptor: &Descriptor) -> Result<(Codec, Record)> {
        let at = descriptor.location.at;
        let record = self.packs.read(descriptor.location);
        let record = record.map_err(|error| self.failed_read(id, at, error))?;
        let record = record.ok_or_else(|| self.damaged_record(id, at, "wrong checksum"))?;
        match &record.head {
            Head::Chunk(head) if head.id == id && head.fingerprint == descriptor.fingerprint => {
                Ok((head.codec, record))
            }
            _ => Err(self.damaged_record(id, at, "another record is there")),
        }
    }

    fn damaged_record(&self, id: ChunkId, at: Position, why: &str) -> Error {
        self.packs.storage.report_damage(at.pack);
        damaged(id, format!("{} at {}: {why}", at.pack, at.offset))
    }

    /// Only a pack that is missing or short is damage. Other failures say nothing of its bytes.
    fn failed_read(&self, id: ChunkId, at: Position, error: io::Error) -> Error {
        let cause = text::cause(&error);
        match (error.kind(), error.raw_os_error()) {
            (io::ErrorKind::NotFound | io::ErrorKind::UnexpectedEof, _) => {
                self.damaged_record(id, at, &cause)
            }
            // The last two are what XFS and ext4 say of their own damage.
            (_, Some(libc::EIO | libc::EUCLEAN | libc::EBADMSG)) => {
                Error::Unreadable(id, format!("{} at {}: {cause}", at.pack, at.offset))
            }
            _ => error.into(),
        }
    }

    fn load(&self, id: ChunkId, descriptor: &Descriptor) -> Result<Arc<Chunk>> {
        let (codec, record) = self.record(id, descriptor)?;
        self.decode(id, descriptor, codec, record)
    }

    fn decode(
        &self,
        id: ChunkId,
        descriptor: &Descriptor,
        codec: Codec,
        record: Record,
    ) -> Result<Arc<Chunk>> {
        if codec == Codec::Raw {
            let (buffer, start) = record.into_payload();
            return Ok(Arc::new(Chunk::within(buffer, start)));
        }
        let bases = descriptor.bases().iter().map(|&base| self.read_base(base));
        let bases = bases.collect::<Result<Vec<_>>>()?;
        let bases: Vec<&[u8]> = bases.iter().map(|base| &base[..]).collect();
        let bytes = codec::decode(codec, record.payload(), &bases, descriptor.size as usize);
        Ok(Arc::new(
            bytes
                .ok_or_else(|| damaged(id, "it does not decode"))?
                .into(),
        ))
    }

    /// If the bytes are wrong because those of a base are, the error names that base.
    fn verify(&self, id: ChunkId, descriptor: &Descriptor, chunk: &Chunk) -> Result<()> {
        if chunk.is_hashed() || self.hash.of(chunk) == descriptor.fingerprint {
            chunk.set_hashed();
            return Ok(());
        }
        self.evict(id);
        for &base in descriptor.bases() {
            self.verify(base, &self.required_base(base)?, &*self.read_base(base)?)?;
        }
        Err(damaged(id, "its bytes do not match its fingerprint"))
    }
}
