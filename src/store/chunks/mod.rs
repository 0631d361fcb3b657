//! The chunks of a store: finding, adding, rewriting and removing them.

mod cache;
mod evacuation;
mod indexes;
mod nearby;
mod new;
mod opened;
mod pins;
mod reader;
mod rewriter;
mod verified;

use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::config_file::ConfigFile;
use super::counts::Counts;
use super::descriptor::{Descriptor, damaged_chunks, deltas_near, descriptors, next_id};
use super::ids::{Allocation, ChunkIds};
use super::options::Options;
use crate::base::fingerprint::Fingerprint;
use crate::base::{ChunkId, Error, Result};
use crate::disk::Disk;
use crate::index::Sketch;
use crate::meta::{ALL, Meta, RowsExt};
use crate::pack::codec::Compression;
use crate::pack::group::{NewRecord, SMALL_GROUP};
use crate::pack::record::Kind;
use crate::pack::{PackId, PackWriter, Stream, optimized};
pub use cache::{Chunk, Loan};
pub use evacuation::Evacuation;
pub use indexes::Indexes;
pub use new::{Frame, NewChunk, NewRecords};
pub use opened::Access;
use pins::PinTable;
pub use pins::Pins;
pub use reader::{ChunkReader, Trust};
pub use rewriter::{Destination, Origins, Rewriter};

/// What a chunk store works with.
pub struct Parts {
    pub disk: Arc<dyn Disk>,
    pub config: Arc<ConfigFile>,
    pub meta: Arc<Meta>,
    pub ids: Arc<ChunkIds>,
    pub reader: Arc<ChunkReader>,
    /// `None` if the store is open read-only.
    pub writer: Option<Arc<PackWriter>>,
    pub options: Options,
}

/// Stores each chunk once.
pub struct ChunkStore {
    parts: Parts,
    pins: Arc<PinTable>,
    /// They are opened by the first write, so a mount answers reads at once.
    indexes: OnceLock<Indexes>,
    opening_indexes: Mutex<()>,
    /// The first id that was given after the store was opened.
    first_new: ChunkId,
    pub rewriter: Rewriter,
}

impl ChunkStore {
    pub fn new(parts: Parts) -> ChunkStore {
        let memory = parts.options.memory;
        parts
            .reader
            .set_cache_size(memory.chunk_cache() + memory.index_filters());
        ChunkStore {
            first_new: parts.ids.next(),
            rewriter: Rewriter::new(parts.meta.clone(), parts.writer.clone()),
            parts,
            pins: Arc::default(),
            indexes: OnceLock::new(),
            opening_indexes: Mutex::default(),
        }
    }

    pub fn pins(&self) -> Pins {
        Pins::new(self.pins.clone())
    }

    /// Every chunk with a lower id can be found. Read it before [`Self::find`], and give it to
    /// [`Self::insert`].
    pub fn watermark(&self) -> ChunkId {
        self.parts.ids.watermark()
    }

    /// Uses up an id that no chunk will have.
    pub fn skip_id(&self) -> Result<()> {
        let Parts { ids, meta, .. } = &self.parts;
        let skipped = ids.lock().allocate(1)?;
        drop(skipped);
        meta.write(|txn| {
            txn.put(&next_id(), &ids.next());
            Ok(())
        })
    }

    /// The first call may take long, so a writer makes it before it takes any lock.
    pub fn indexes(&self) -> Result<&Indexes> {
        if let Some(indexes) = self.indexes.get() {
            return Ok(indexes);
        }
        let _opening = self.opening_indexes.lock();
        if self.indexes.get().is_none() {
            self.writer()?;
            let Parts {
                disk,
                meta,
                config,
                options,
                ..
            } = &self.parts;
            let opened = Indexes::open(
                disk.clone(),
                meta.clone(),
                &config.get().salt,
                self.first_new,
                options,
            )?;
            self.lend_spare_memory(self.indexes.get_or_init(|| opened));
        }
        self.indexes.get().ok_or(Error::Bug)
    }

    /// `None` until something has needed them.
    pub fn open_indexes(&self) -> Option<&Indexes> {
        self.indexes.get()
    }

    /// The chunk cache may use what the indexes do not need yet.
    pub fn lend_spare_memory(&self, indexes: &Indexes) {
        self.parts
            .reader
            .set_cache_size(self.parts.options.memory.chunk_cache() + indexes.spare_memory());
    }

    fn writer(&self) -> Result<&PackWriter> {
        self.parts.writer.as_deref().ok_or(Error::ReadOnly)
    }

    /// For each chunk, the stored one with the same bytes, which is then pinned and sound: a
    /// damaged copy is replaced. The fingerprints may be a GPU's claims, so they alone are not enough
    /// to match another size, or to replace anything.
    pub fn find(
        &self,
        chunks: &[&[u8]],
        fingerprints: &[Fingerprint],
        pins: &mut Pins,
    ) -> Result<Vec<Option<ChunkId>>> {
        self.indexes()?.find(fingerprints, |at, id| {
            let stored = self.pin_if_equal(id, &fingerprints[at], pins)?;
            if stored.is_none_or(|stored| stored.size as usize != chunks[at].len()) {
                return Ok(false);
            }
            let is_genuine =
                || self.parts.config.settings().hash.of(chunks[at]) == fingerprints[at];
            match self.parts.reader.check_records(id, Trust::Bucket) {
                Ok(()) => {}
                Err(error) if error.is_about_a_chunk() && !is_genuine() => return Ok(false),
                Err(error) if error.is_about_a_chunk() => self.heal(id, chunks[at], &error)?,
                Err(Error::Remote(_) | Error::Metadata(_)) => return Ok(false),
                Err(error) => return Err(error),
            }
            self.has_bytes(id, chunks[at])
        })
    }

    /// For each fingerprint, the id and size of a sound chunk that has it, which is then pinned.
    pub fn find_sound(
        &self,
        fingerprints: &[Fingerprint],
        trust: Trust,
        pins: &mut Pins,
    ) -> Result<Vec<Option<(ChunkId, u32)>>> {
        let mut found = vec![None; fingerprints.len()];
        self.indexes()?.find(fingerprints, |at, id| {
            let Some(stored) = self.pin_if_equal(id, &fingerprints[at], pins)? else {
                return Ok(false);
            };
            match self.parts.reader.check_records(id, trust) {
                Ok(()) => found[at] = Some((id, stored.size)),
                Err(error) if error.is_about_a_chunk() => {}
                Err(error) => return Err(error),
            }
            Ok(found[at].is_some())
        })?;
        Ok(found)
    }

    /// A descriptor on a damaged page counts as missing, so that the content is stored anew.
    fn pin_if_equal(
        &self,
        id: ChunkId,
        fingerprint: &Fingerprint,
        pins: &mut Pins,
    ) -> Result<Option<Descriptor>> {
        pins.add([id]);
        match self.parts.reader.descriptor(id) {
            Err(Error::Metadata(_)) => Ok(None),
            found => {
                Ok(found?
                    .filter(|stored| stored.fingerprint == *fingerprint && stored.kind.is_data()))
            }
        }
    }

    /// For a chunk whose fingerprint matches.
    fn has_bytes(&self, id: ChunkId, bytes: &[u8]) -> Result<bool> {
        if self.parts.config.settings().hash.is_trusted() {
            return Ok(true);
        }
        let reader = &self.parts.reader;
        match reader.read_if_available(id, || reader.read(id)) {
            Err(error) if error.is_about_a_chunk() => self.heal(id, bytes, &error).map(|()| true),
            stored => Ok(stored?.is_some_and(|stored| stored[..] == *bytes)),
        }
    }

    /// Stores data chunks and pins them. Those that another writer has stored since `watermark`
    /// are shared instead. Returns their ids, and the bytes that the new ones take.
    pub fn insert(
        &self,
        stream: Stream,
        chunks: &[NewChunk],
        mut watermark: ChunkId,
        pins: &mut Pins,
    ) -> Result<(Vec<ChunkId>, u64)> {
        let indexes = self.indexes()?;
        let mut ids = vec![None; chunks.len()];
        let (allocation, missing) = loop {
            let missing: Vec<usize> = (0..chunks.len()).filter(|&at| ids[at].is_none()).collect();
            let fingerprints: Vec<_> = missing.iter().map(|&at| chunks[at].fingerprint).collect();

            let mut allocator = self.parts.ids.lock();
            let rivals = indexes.recent.candidates(&fingerprints, watermark);
            if rivals.is_empty() {
                let allocation = allocator.allocate(missing.len())?;
                let indexed = fingerprints
                    .iter()
                    .zip(allocation.ids())
                    .try_for_each(|(fingerprint, id)| indexes.recent.insert(fingerprint, id));
                drop(allocator);
                indexed?;
                break (allocation, missing);
            }
            watermark = allocator.next();
            allocator.wait_for(&rivals.iter().map(|&(_, id)| id).collect::<Vec<_>>());

            for (position, id) in rivals {
                let chunk = &chunks[missing[position]];
                if self.pin_if_equal(id, &chunk.fingerprint, pins)?.is_some()
                    && self.has_bytes(id, chunk.bytes)?
                {
                    ids[missing[position]] = Some(id);
                }
            }
        };
        let new: Vec<&NewChunk> = missing.iter().map(|&at| &chunks[at]).collect();
        let compression = self.parts.config.settings().compression;
        let added = self.add(stream, &allocation, &new, compression, pins)?;
        for (at, &(id, ref descriptor)) in missing.into_iter().zip(&added) {
            indexes.add_details(id, descriptor);
            ids[at] = Some(id);
        }
        let bytes = added.iter().map(|(_, it)| it.stored()).sum();
        Ok((ids.into_iter().flatten().collect(), bytes))
    }

    /// Stores a page of a tree image and pins it. Pages are in no index.
    pub fn insert_page(&self, page: &NewChunk, pins: &mut Pins) -> Result<(ChunkId, Descriptor)> {
        let allocation = self.parts.ids.lock().allocate(1)?;
        let compression = Compression::Zstd(Compression::DEFAULT_LEVEL);
        let mut added = self.add(Stream::Pages, &allocation, &[page], compression, pins)?;
        added.pop().ok_or(Error::Bug)
    }

    /// Appends the chunks' records, and then describes them.
    fn add(
        &self,
        stream: Stream,
        allocation: &Allocation,
        chunks: &[&NewChunk],
        compression: Compression,
        pins: &mut Pins,
    ) -> Result<Vec<(ChunkId, Descriptor)>> {
        let Some(first) = allocation.ids().next() else {
            return Ok(Vec::new());
        };
        pins.add(allocation.ids());
        let group_size = self.parts.config.group_size(SMALL_GROUP);
        let new = NewRecords::of(first, chunks, compression, group_size)?;
        let parts: Vec<_> = new.records.iter().map(NewRecord::parts).collect();
        let appended = self.writer()?.append(stream, PackId(0), &parts)?;
        let added = new.describe(&appended.locations);
        self.parts.meta.write(|txn| {
            for &(id, ref descriptor) in &added {
                txn.replace_descriptor(id, None, Some(descriptor))?;
                txn.adjust_dependents(&descriptor.uses, 1)?;
                if let Some(&closest) = descriptor.bases().last() {
                    txn.change_descriptor(closest, |base| {
                        base.series.deltas += 1;
                        base.series.bytes += descriptor.stored();
                        Ok(())
                    })?;
                }
            }
            Ok::<_, Error>(())
        })?;
        Ok(added)
    }

    /// Replaces a damaged chunk with its right bytes.
    fn heal(&self, id: ChunkId, bytes: &[u8], damage: &Error) -> Result<()> {
        // A delta that was made against the wrong bytes decodes only against those.
        let reader = &self.parts.reader;
        if reader
            .read_base(id)
            .is_ok_and(|stored| stored[..] != *bytes)
        {
            for delta in self
                .parts
                .meta
                .read()
                .first_numbers(&deltas_near(id), ALL, usize::MAX)?
            {
                let delta = ChunkId(delta);
                let uses_it = reader
                    .descriptor(delta)?
                    .is_some_and(|found| found.bases().contains(&id));
                if uses_it && let Ok(chunk) = reader.read(delta) {
                    self.rewrite_plain(delta, &chunk)?;
                }
            }
        }
        self.rewrite_plain(id, bytes)?;
        reader.evict(id);
        tracing::warn!(
            "chunk {id} is whole again, as its content was written anew; before, {damage}"
        );
        Ok(())
    }

    /// Gives a data chunk a new record that needs no base. `bytes` must be the chunk's own.
    pub fn rewrite_plain(&self, id: ChunkId, bytes: &[u8]) -> Result<()> {
        let settings = self.parts.config.settings();
        let chunks = [&NewChunk::plain(bytes, settings.hash.of(bytes))];
        let records = NewRecords::of(id, &chunks, settings.compression, 0)?.records;
        let sketch = Sketch::of(bytes).filter(|_| settings.delta);
        let mut rewriting = self.rewriter.lock();
        let Some(old) = self.parts.reader.descriptor(id)? else {
            return Ok(());
        };
        rewriting.replace(
            Destination::Rewritten,
            records,
            &Origins::from([(id, old.location)]),
        )?;
        self.parts.meta.write(|txn| {
            if txn.get(&damaged_chunks().at(id.0))?.is_some() {
                txn.delete(&damaged_chunks().at(id.0));
            }
            Ok::<_, Error>(())
        })?;
        self.set_sketch(id, sketch)
    }

    /// Has the optimizer keep the chunk and its bases in small groups.
    pub fn note_random_read(&self, id: ChunkId) -> Result<()> {
        let Parts { meta, reader, .. } = &self.parts;
        let Some(descriptor) = reader.descriptor(id)? else {
            return Ok(());
        };
        let mut packs = vec![descriptor.location.at.pack];
        for &base in descriptor.bases() {
            packs.extend(reader.descriptor(base)?.map(|base| base.location.at.pack));
        }
        meta.write(|txn| {
            packs
                .iter()
                .try_for_each(|&pack| optimized::note_random_read(txn, pack))
        })
    }

    /// Lets a plain chunk be found as a base.
    pub fn set_sketch(&self, id: ChunkId, sketch: Option<Sketch>) -> Result<()> {
        self.parts.meta.write(|txn| {
            txn.change_descriptor(id, |descriptor| {
                descriptor.sketch = sketch.filter(|_| descriptor.kind == Kind::Plain);
                Ok(())
            })
        })?;
        if let Some((indexes, sketch)) = self.open_indexes().zip(sketch) {
            indexes.add_late_sketch(id, &sketch);
        }
        Ok(())
    }

    /// Gives chunks new records of their own, which are deltas. One that is or may become a base
    /// stays as it is. The new bases must be pinned, plain and durable.
    pub fn rebase(
        &self,
        to: Destination,
        mut deltas: Vec<NewRecord>,
        origins: &Origins,
    ) -> Result<()> {
        let id_of = |record: &NewRecord| record.head.chunks()[0].id;
        let ids: Vec<ChunkId> = deltas.iter().map(id_of).collect();
        let mut rewriting = self.rewriter.lock();
        // Whoever makes a delta pins its bases before it looks at them.
        self.pins.while_unpinned(&ids, |unpinned| {
            let mut free = Vec::new();
            for &id in unpinned {
                let descriptor = self.parts.reader.descriptor(id)?;
                free.extend(
                    descriptor
                        .is_some_and(|it| it.dependents == 0)
                        .then_some(id),
                );
            }
            deltas.retain(|record| free.contains(&id_of(record)));
            rewriting.replace(to, deltas, origins).map(drop)
        })
    }

    /// Runs `change` unless the chunk is pinned. Whoever pins it meanwhile waits for that to end.
    pub fn unless_pinned<T>(&self, id: ChunkId, change: impl FnOnce() -> T) -> Option<T> {
        (self.pins).while_unpinned(&[id], |unpinned| (!unpinned.is_empty()).then(change))
    }

    /// Removes those of these descriptors that nothing refers to and that nobody has pinned.
    /// Returns the chunks that they used.
    pub fn sweep(&self, ids: &[ChunkId]) -> Result<Vec<ChunkId>> {
        let _rewriting = self.rewriter.lock();
        self.parts.reader.note_removals();
        let swept = self.pins.while_unpinned(ids, |ids| {
            self.parts.meta.write(|txn| {
                let mut swept = Vec::new();
                for &id in ids {
                    let descriptor = txn.get(&descriptors().at(id.0))?;
                    if let Some(descriptor) =
                        descriptor.filter(|found| found.count == 0 && !found.is_unreferenced_page())
                    {
                        txn.replace_descriptor(id, Some(&descriptor), None)?;
                        txn.adjust_dependents(&descriptor.uses, -1)?;
                        swept.push((id, descriptor));
                    }
                }
                Ok::<_, Error>(swept)
            })
        })?;
        self.parts.reader.note_removals();
        for (id, descriptor) in &swept {
            self.parts.reader.evict(*id);
            if let Some(indexes) = self.open_indexes() {
                indexes.remove(*id, descriptor);
            }
        }
        Ok(swept
            .into_iter()
            .flat_map(|(_, descriptor)| descriptor.uses)
            .collect())
    }
}
