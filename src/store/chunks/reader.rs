//! From a chunk's id to its verified bytes.

use std::collections::HashSet;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use super::cache::{CacheKey, Chunk, ChunkCache, Loan};
use super::opened::{Access, Opened, damaged, is_head_of, payload_of};
use super::verified::VerifiedRuns;
use crate::base::fingerprint::Hash;
use crate::base::{ChunkId, Error, Result, text};
use crate::disk::is_bad_sector;
use crate::meta::{Meta, RowsExt};
use crate::pack::codec::{self, Codec, Compression, Encoded};
use crate::pack::group::SMALL_GROUP;
use crate::pack::record::{Head, Kind, Record};
use crate::pack::{Announced, Healer, Incidents, PackId, Packs, Position};
use crate::store::descriptor::{Descriptor, damaged_chunks, descriptors};
use crate::store::options::Options;

/// A base is plain. Only an old record of a chunk can name one that has become a delta since, and a
/// rebuild may fall back on such a record. It may even close a circle, which this ends.
const MOST_DEPTH: usize = 4;

/// What a check of records takes to be sound without reading it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Trust {
    /// The packs that a bucket lists as they were uploaded, since each read of them is costly.
    Bucket,
    Nothing,
}

/// What a chunk is loaded for.
#[derive(Clone, Copy)]
struct Purpose {
    access: Access,
    /// The number of deltas that are being decoded through it.
    depth: usize,
}

impl Purpose {
    const fn reading(access: Access) -> Purpose {
        Purpose { access, depth: 0 }
    }

    fn of_its_bases(self) -> Purpose {
        Purpose {
            access: match self.access {
                Access::InOrder => Access::InOrder,
                Access::Crowded | Access::Random => Access::Random,
            },
            depth: self.depth + 1,
        }
    }
}

const IN_ORDER: Purpose = Purpose::reading(Access::InOrder);

/// Reads, decodes and verifies chunks, and remembers those that are damaged.
pub struct ChunkReader {
    meta: Arc<Meta>,
    packs: Arc<Packs>,
    healer: Arc<Healer>,
    hash: Hash,
    is_writable: bool,
    cache: ChunkCache,
    verified: VerifiedRuns,
    /// Rises before descriptors or packs are removed.
    removals: AtomicU64,
}

impl ChunkReader {
    pub fn new(
        meta: Arc<Meta>,
        packs: Arc<Packs>,
        healer: Arc<Healer>,
        hash: Hash,
        options: &Options,
    ) -> Result<ChunkReader> {
        Ok(ChunkReader {
            meta,
            packs,
            healer,
            hash,
            is_writable: options.writable,
            cache: ChunkCache::new(options.memory.chunk_cache())?,
            verified: VerifiedRuns::default(),
            removals: AtomicU64::new(0),
        })
    }

    pub fn descriptor(&self, id: ChunkId) -> Result<Option<Descriptor>> {
        self.meta.read().get(&descriptors().at(id.0))
    }

    pub fn read(&self, id: ChunkId) -> Result<Arc<Chunk>> {
        self.read_for(id, Access::InOrder)
    }

    pub fn read_for(&self, id: ChunkId, access: Access) -> Result<Arc<Chunk>> {
        if let Some(chunk) = self.cache.get(id).filter(|chunk| chunk.is_hashed()) {
            return Ok(chunk);
        }
        let result = match self.read_verified(id, access) {
            Err(Error::Chunk(..)) if self.packs.storage.reads_from_others() => {
                self.forget_copies(id)?;
                self.read_verified(id, access)
            }
            result => result,
        };
        self.remembering_damage(result)
    }

    /// Tells the packs that these chunks are about to be read, each with its bases if `is_decoded` says so.
    /// Where that is of no use, it costs nothing.
    pub fn announce(&self, ids: &[ChunkId], is_decoded: impl Fn(&Descriptor) -> bool) -> Announced {
        // What cannot be found fails when it is read.
        let describe = |&id: &ChunkId| self.descriptor(id).ok().flatten();
        let with_bases = |own: Descriptor| {
            let bases = own.bases().iter().filter(|_| is_decoded(&own));
            let bases = bases.filter(|&&base| !self.cache.holds(CacheKey::Chunk(base)));
            let bases: Vec<_> = bases.filter_map(describe).map(|it| it.location).collect();
            bases.into_iter().chain([own.location])
        };
        let records = ids.iter().filter_map(describe).flat_map(with_bases);
        let mut records = records.filter(|it| !self.cache.holds(CacheKey::Group(it.at)));
        self.packs.storage.announce(&mut records)
    }

    /// A chunk for use as a base. It need not be hashed.
    pub fn read_base(&self, id: ChunkId) -> Result<Arc<Chunk>> {
        self.despite_moves(|| self.base(id, IN_ORDER.of_its_bases()))
    }

    /// A chunk's payload as a record of its own holds it, or would hold it. Reclaiming may move the
    /// chunk while it is read.
    pub fn read_encoded(
        &self,
        id: ChunkId,
        compression: Compression,
    ) -> Result<(Descriptor, Encoded)> {
        self.remembering_damage(self.despite_moves(|| {
            let descriptor = self.required(id)?;
            if self.is_known_damaged(id)? {
                // The disk's failure may have passed.
                self.check_data(id)?;
            }
            let (codec, payload) = self.payload(id, &descriptor, Access::InOrder)?;
            let encoded = match descriptor.share {
                Some(_) => codec::alone(codec, &payload, compression)?,
                None => Encoded {
                    codec,
                    bytes: payload.to_vec(),
                },
            };
            Ok((descriptor, encoded))
        }))
    }

    /// The record of a small group of plain chunks, if all of them are still there and sound.
    pub fn read_group(&self, id: ChunkId, descriptor: &Descriptor) -> Result<Option<Record>> {
        // A larger one would be read in vain.
        if descriptor.share.is_none() || descriptor.location.len as usize > SMALL_GROUP {
            return Ok(None);
        }
        let record = self.record(id, descriptor)?;
        if !matches!(&record.head, Head::Group(group) if group.size() <= SMALL_GROUP) {
            return Ok(None);
        }
        for head in record.head.chunks() {
            let is_there = |it: Descriptor| it.location == descriptor.location;
            if head.kind != Kind::Plain
                || !self.descriptor(head.id)?.is_some_and(is_there)
                || self.is_known_damaged(head.id)?
            {
                return Ok(None);
            }
        }
        Ok(Some(record))
    }

    /// A delta's payload if that is a patch, with no compression of its own.
    pub fn read_patch(&self, id: ChunkId, descriptor: &Descriptor) -> Result<Option<Vec<u8>>> {
        let (codec, payload) = self.payload(id, descriptor, Access::InOrder)?;
        Ok(codec::unpacked_patch(
            codec,
            &payload,
            descriptor.size as usize,
        ))
    }

    /// Checks that the records which the chunk needs are sound on the disk, whatever is cached, and
    /// that no read has found one of them damaged.
    pub fn check_records(&self, id: ChunkId, trust: Trust) -> Result<()> {
        self.remembering_damage(self.despite_moves(|| self.check_with_bases(id, trust, 0)))
    }

    /// The packs that are needed and are no longer as they were stored. From now on
    /// [`Self::check_records`] reads each record in them.
    pub fn survey_packs(&self) -> Result<HashSet<PackId>> {
        let in_doubt = self.packs.survey(&self.meta.read())?;
        self.verified.forget(&in_doubt);
        Ok(in_doubt)
    }

    /// `depth` is the number of deltas that need the chunk.
    fn check_with_bases(&self, id: ChunkId, trust: Trust, depth: usize) -> Result<()> {
        let descriptor = self.required(id)?;
        self.check_record(id, &descriptor, trust)?;
        if depth == MOST_DEPTH && !descriptor.bases().is_empty() {
            return Err(damaged(id, "its bases lead to no plain chunk"));
        }
        (descriptor.bases().iter())
            .try_for_each(|&base| self.check_with_bases(base, trust, depth + 1))
    }

    /// Decodes and hashes the chunk's own record, even if the chunk is cached. One that has been
    /// reclaimed passes.
    pub fn check_data(&self, id: ChunkId) -> Result<()> {
        self.remembering_damage(self.despite_moves(|| match self.descriptor(id)? {
            Some(descriptor) => {
                let opened = Opened::of(id, self.record(id, &descriptor)?, Access::InOrder)?;
                self.check_opened(id, &descriptor, &opened)
            }
            None => Ok(()),
        }))?;
        if self.is_writable && self.is_known_damaged(id)? {
            self.set_damaged(id, false)?;
        }
        Ok(())
    }

    /// Decodes and hashes these chunks of a record that the caller has read, and returns those that
    /// fail. They may have moved since, so that is only a reason for [`Self::check_data`].
    pub fn check_scanned(
        &self,
        record: Record,
        chunks: &[(ChunkId, Descriptor)],
    ) -> Result<Vec<ChunkId>> {
        let Ok(opened) = Opened::of(ChunkId(0), record, Access::InOrder) else {
            return Ok(chunks.iter().map(|(id, _)| *id).collect());
        };
        let mut failed = Vec::new();
        for (id, descriptor) in chunks {
            match self.check_opened(*id, descriptor, &opened) {
                Ok(()) => {}
                Err(Error::Chunk(..) | Error::Unreadable(..) | Error::Metadata(_)) => {
                    failed.push(*id)
                }
                Err(error) => return Err(error),
            }
        }
        Ok(failed)
    }

    fn check_opened(&self, id: ChunkId, descriptor: &Descriptor, opened: &Opened) -> Result<()> {
        let (codec, payload) = opened.payload(id, descriptor)?;
        self.verify(
            id,
            descriptor,
            &*self.decode(id, descriptor, codec, payload, IN_ORDER)?,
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

    /// Drops a delta that a stream has passed, so that it does not push out the groups which streams
    /// still need. A plain chunk stays, since it may be a base.
    pub fn leave_behind(&self, id: ChunkId) {
        if self.cache.holds(CacheKey::Chunk(id))
            && let Ok(Some(descriptor)) = self.descriptor(id)
            && descriptor.kind == Kind::Delta
        {
            self.evict(id);
        }
    }

    pub(super) fn evict(&self, id: ChunkId) {
        self.cache.remove(CacheKey::Chunk(id));
    }

    pub(super) fn set_cache_size(&self, bytes: usize) {
        self.cache.set_capacity(bytes);
    }

    /// The most memory that the cache can lend.
    pub fn spare_memory(&self) -> usize {
        self.cache.spare()
    }

    /// Has the cache do with up to so much less for a while.
    pub fn borrow_memory(&self, bytes: usize) -> Loan<'_> {
        self.cache.lend(bytes)
    }

    fn is_known_damaged(&self, id: ChunkId) -> Result<bool> {
        Ok(self.meta.read().get(&damaged_chunks().at(id.0))?.is_some())
    }

    fn remembering_damage<T>(&self, result: Result<T>) -> Result<T> {
        // A chunk that has just been reclaimed is no damage.
        if let Err(Error::Chunk(id, _) | Error::Unreadable(id, _)) = &result
            && self.descriptor(*id)?.is_some()
            && !self.is_known_damaged(*id)?
        {
            self.healer.note(Incidents::ONE_READ_ERROR);
            if self.is_writable {
                self.set_damaged(*id, true)?;
            }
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
            self.cache.remove(CacheKey::Group(location.at));
            if let Ok(file) = self.packs.file(location.at.pack) {
                file.forget_cached(location.at.offset, location.len.into());
            }
        }
        Ok(())
    }

    fn read_verified(&self, id: ChunkId, access: Access) -> Result<Arc<Chunk>> {
        self.despite_moves(|| {
            let descriptor = self.required(id)?;
            let chunk = self.cached(id, &descriptor, Purpose::reading(access))?;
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

    fn check_record(&self, id: ChunkId, descriptor: &Descriptor, trust: Trust) -> Result<()> {
        if self.is_known_damaged(id)? {
            return Err(damaged(id, "an earlier read found it so"));
        }
        let location = descriptor.location;
        let is_trusted = trust == Trust::Bucket && self.packs.is_vouched_for(location.at.pack);
        if !is_trusted && !self.verified.covers(&self.packs, location) {
            self.record(id, descriptor)?;
            self.verified.add(location);
        }
        Ok(())
    }

    fn record(&self, id: ChunkId, descriptor: &Descriptor) -> Result<Record> {
        let at = descriptor.location.at;
        let record = self.healer.read(descriptor.location);
        let record = record.map_err(|error| self.failed_read(id, at, error))?;
        let record = record.ok_or_else(|| self.damaged_record(id, at, "wrong checksum"))?;
        if !record
            .head
            .chunks()
            .iter()
            .any(|head| is_head_of(head, id, descriptor))
        {
            return Err(self.damaged_record(id, at, "another record is there"));
        }
        Ok(record)
    }

    fn damaged_record(&self, id: ChunkId, at: Position, why: &str) -> Error {
        self.packs.storage.report_damage(at.pack);
        damaged(id, format!("{} at {}: {why}", at.pack, at.offset))
    }

    /// Only a pack that is missing or short is damage. Other failures say nothing of its bytes.
    fn failed_read(&self, id: ChunkId, at: Position, error: io::Error) -> Error {
        let cause = text::cause(&error);
        match error.kind() {
            io::ErrorKind::NotFound | io::ErrorKind::UnexpectedEof => {
                self.damaged_record(id, at, &cause)
            }
            _ if is_bad_sector(&error) => {
                Error::Unreadable(id, format!("{} at {}: {cause}", at.pack, at.offset))
            }
            _ => error.into(),
        }
    }

    fn base(&self, id: ChunkId, purpose: Purpose) -> Result<Arc<Chunk>> {
        if let Some(chunk) = self.cache.get(id) {
            return Ok(chunk);
        }
        let descriptor = self.required(id)?;
        match (descriptor.kind, purpose.depth) {
            (Kind::Plain, 1) => self.cached(id, &descriptor, purpose),
            // Waiting for another thread's load could close a circle here.
            (Kind::Plain | Kind::Delta, ..=MOST_DEPTH) => self.load(id, &descriptor, purpose),
            _ => Err(damaged(id, "it is used as a base, and is not plain")),
        }
    }

    fn cached(&self, id: ChunkId, descriptor: &Descriptor, purpose: Purpose) -> Result<Arc<Chunk>> {
        let load = || self.load(id, descriptor, purpose);
        if descriptor.share.is_some() && descriptor.kind == Kind::Plain {
            load()
        } else {
            self.cache.chunk(id, load)
        }
    }

    fn load(&self, id: ChunkId, descriptor: &Descriptor, purpose: Purpose) -> Result<Arc<Chunk>> {
        let (codec, payload) = self.payload(id, descriptor, purpose.access)?;
        self.decode(id, descriptor, codec, payload, purpose)
    }

    fn payload(
        &self,
        id: ChunkId,
        descriptor: &Descriptor,
        access: Access,
    ) -> Result<(Codec, Arc<Chunk>)> {
        let open = |access| Opened::of(id, self.record(id, descriptor)?, access);
        if descriptor.share.is_none() {
            return open(access)?.payload(id, descriptor);
        }
        let open_group = |access| match open(access)? {
            Opened::Group(group) => Ok(group),
            Opened::Single(..) => Err(damaged(id, "another record is there")),
        };
        let at = descriptor.location.at;
        let mut group = self.cache.group(at, || open_group(access))?;
        while group.is_a_front && group.member(id).is_none() {
            // A group that is wanted twice is worth having whole.
            self.cache.remove_front(at, &group);
            group = self.cache.group(at, || open_group(Access::InOrder))?;
        }
        payload_of(group.member(id), id, descriptor)
    }

    fn decode(
        &self,
        id: ChunkId,
        descriptor: &Descriptor,
        codec: Codec,
        payload: Arc<Chunk>,
        purpose: Purpose,
    ) -> Result<Arc<Chunk>> {
        if codec == Codec::Raw {
            return Ok(payload);
        }
        let bases = descriptor
            .bases()
            .iter()
            .map(|&base| self.base(base, purpose.of_its_bases()));
        let bases = bases.collect::<Result<Vec<_>>>()?;
        let bases: Vec<&[u8]> = bases.iter().map(|base| &base[..]).collect();
        let bytes = codec::decode(codec, &payload, &bases, descriptor.size as usize);
        let bytes = bytes.ok_or_else(|| damaged(id, "it does not decode"))?;
        Ok(Arc::new(bytes.into()))
    }

    /// If the bytes are wrong because those of a base are, the error names that base.
    fn verify(&self, id: ChunkId, descriptor: &Descriptor, chunk: &Chunk) -> Result<()> {
        if chunk.is_hashed() || self.hash.of(chunk) == descriptor.fingerprint {
            chunk.set_hashed();
            return Ok(());
        }
        self.evict(id);
        self.cache.remove(CacheKey::Group(descriptor.location.at));
        for &base in descriptor.bases() {
            let descriptor = self.required(base)?;
            if descriptor.kind == Kind::Plain {
                self.verify(base, &descriptor, &*self.read_base(base)?)?;
            }
        }
        Err(damaged(id, "its bytes do not match its fingerprint"))
    }
}
