//! Takes in leaves and their chunks. Each chunk is verified, stored and kept as it comes.

use std::collections::VecDeque;

use super::error::{Error, OUT_OF_TURN, Result, expect};
use super::message::{self, Bits, Chunk, Group, LARGEST_CHUNK, Window};
use crate::base::ChunkId;
use crate::base::fingerprint::Fingerprint;
use crate::fs::Fs;
use crate::fs::snapshot::leaf::{self, Portable};
use crate::fs::snapshot::partial::PartialReceive;
use crate::index::Sketch;
use crate::ingest::{ChunkSession, StoreSession, encode_like};
use crate::pack::Stream;
use crate::pack::codec::{self, Codec, Encoded};
use crate::pack::group::SMALL_GROUP;
use crate::store::chunks::{Frame, Trust};
use crate::store::descriptor::Digest;
use crate::store::{self, Class, Kind, MOST_BASES, NewChunk, Settings, Uses};

const MISMATCH: Error = Error::Malformed("a chunk that does not match its fingerprint");

/// Stores the leaves of one snapshot, in the order in which they are offered.
pub(super) struct LeafReceiver<'a> {
    fs: &'a Fs,
    partial: &'a PartialReceive<'a>,
    /// Those of the store that sends.
    source: Settings,
    trust: Trust,
    window: Window,
    open: VecDeque<OpenLeaf>,
}

/// A leaf that has been offered, and whose chunks may still come.
struct OpenLeaf {
    /// `None` for a table of loose chunks.
    leaf: Option<(Portable, Digest)>,
    /// The leaf's chunks and then their bases, each with its id and size once it is kept.
    table: Vec<(Fingerprint, Option<Kept>)>,
    has_stand_ins: bool,
    weight: usize,
}

/// A chunk that the transfer holds a reference to.
#[derive(Clone, Copy)]
struct Kept {
    id: ChunkId,
    size: u32,
}

impl<'a> LeafReceiver<'a> {
    pub fn new(
        fs: &'a Fs,
        partial: &'a PartialReceive<'a>,
        source: Settings,
        trust: Trust,
    ) -> LeafReceiver<'a> {
        LeafReceiver {
            fs,
            partial,
            source,
            trust,
            window: Window::default(),
            open: VecDeque::new(),
        }
    }

    /// Returns which chunks of the leaf's table are wanted.
    pub fn open_leaf(
        &mut self,
        digest: Digest,
        packed: &[u8],
        bases: Vec<Fingerprint>,
    ) -> Result<Bits> {
        let leaf = message::unpack_leaf(packed)?;
        expect(leaf.digest() == digest, "a page that is not the snapshot's")?;
        let weight = message::weight(&leaf, bases.len());
        let fingerprints = [&leaf.chunks[..], &bases].concat();
        self.open_table(Some((leaf, digest)), fingerprints, weight)
    }

    /// Returns which of these chunks, which belong to no leaf yet, are wanted.
    pub fn open_loose(&mut self, fingerprints: Vec<Fingerprint>) -> Result<Bits> {
        let weight = size_of_val(&fingerprints[..]);
        self.open_table(None, fingerprints, weight)
    }

    fn open_table(
        &mut self,
        leaf: Option<(Portable, Digest)>,
        fingerprints: Vec<Fingerprint>,
        weight: usize,
    ) -> Result<Bits> {
        expect(self.window.is_open(), "too many pages at once")?;
        let kept = self.keep_sound(&fingerprints)?;
        let wants = Bits::pack(kept.iter().map(Option::is_none));
        self.window.add(weight);
        let table = fingerprints.into_iter().zip(kept).collect();
        self.open.push_back(OpenLeaf {
            leaf,
            table,
            has_stand_ins: false,
            weight,
        });
        Ok(wants)
    }

    /// Adds chunks to the oldest table, and returns which of them are missing.
    pub fn add_stand_ins(&mut self, fingerprints: Vec<Fingerprint>) -> Result<Bits> {
        let kept = self.keep_sound(&fingerprints)?;
        let wants = Bits::pack(kept.iter().map(Option::is_none));
        let leaf = self.open.front_mut().filter(|leaf| !leaf.has_stand_ins);
        let leaf = leaf.ok_or(OUT_OF_TURN)?;
        leaf.has_stand_ins = true;
        leaf.table.extend(fingerprints.into_iter().zip(kept));
        Ok(wants)
    }

    fn keep_sound(&self, fingerprints: &[Fingerprint]) -> Result<Vec<Option<Kept>>> {
        let found = self.partial.keep_sound(fingerprints, self.trust)?;
        Ok(found
            .into_iter()
            .map(|found| found.map(|(id, size)| Kept { id, size }))
            .collect())
    }

    fn fingerprint_at(&self, position: usize) -> Result<Fingerprint> {
        let slot = self.open.front().ok_or(OUT_OF_TURN)?.table.get(position);
        Ok(slot
            .ok_or(Error::Malformed("a chunk that no page names"))?
            .0)
    }

    /// A chunk of the oldest table, which may have come with an earlier leaf since it was asked for.
    fn kept_at(&mut self, position: usize) -> Result<Kept> {
        let fingerprint = self.fingerprint_at(position)?;
        if self.open[0].table[position].1.is_none() {
            self.open[0].table[position].1 = self.keep_sound(&[fingerprint])?[0];
        }
        self.open[0].table[position]
            .1
            .ok_or(Error::Malformed("too few chunks"))
    }

    pub fn add_chunk(&mut self, chunk: Chunk) -> Result<()> {
        let store = self.fs.store();
        let position = chunk.position as usize;
        let size = chunk.size;
        let fingerprint = self.fingerprint_at(position)?;
        let most_bases = match chunk.codec {
            Codec::Raw => 0,
            _ => MOST_BASES,
        };
        let is_bounded = (1..=LARGEST_CHUNK).contains(&size)
            && chunk.payload.len() <= size as usize + 1024
            && chunk.bases.len() <= most_bases;
        expect(is_bounded, "a chunk beyond the limits")?;
        let uses = chunk
            .bases
            .iter()
            .map(|&base| Ok(self.kept_at(base as usize)?.id));
        let uses: Uses = uses.collect::<Result<_>>()?;
        let bases = uses
            .iter()
            .map(|&base| store.reader().read(base))
            .collect::<store::Result<Vec<_>>>()?;
        let bases: Vec<&[u8]> = bases.iter().map(|base| &base[..]).collect();
        let bytes = codec::decode(chunk.codec, &chunk.payload, &bases, size as usize);
        let bytes = bytes.filter(|bytes| store.settings().hash.of(bytes) == fingerprint);
        let bytes = bytes.ok_or(MISMATCH)?;

        let permit = store.admit(Class::Data, chunk.payload.len() as u64)?;
        let session = &mut StoreSession::new(store, &permit, Stream::Data(0));
        let id = match session.find(&[&bytes], &[fingerprint])?[0] {
            Some(id) => id,
            None => {
                let encoded = Encoded {
                    codec: chunk.codec,
                    bytes: chunk.payload.into_vec(),
                };
                let new = self.encode(session, &bytes, fingerprint, encoded, uses)?;
                session.insert(&[new])?[0]
            }
        };
        store.write(&permit, |txn| self.partial.keep(txn, [id]))?;
        self.open[0].table[position].1 = Some(Kept { id, size });
        Ok(())
    }

    pub fn add_group(&mut self, Group { members, frame }: &Group) -> Result<()> {
        let (store, settings) = (self.fs.store(), self.fs.store().settings());
        let size: usize = members.iter().map(|&(_, size)| size as usize).sum();
        let is_bounded = size <= SMALL_GROUP && frame.len() <= size;
        expect(is_bounded, "a group beyond the limits")?;
        let all = codec::decode(Codec::Zstd, frame, &[], size).ok_or(MISMATCH)?;
        let (mut chunks, mut fingerprints, mut rest) = (Vec::new(), Vec::new(), &all[..]);
        for &(position, size) in members {
            let fingerprint = self.fingerprint_at(position as usize)?;
            let is_it = |bytes: &&[u8]| size > 0 && settings.hash.of(bytes) == fingerprint;
            chunks.push((rest.split_off(..size as usize).filter(is_it)).ok_or(MISMATCH)?);
            fingerprints.push(fingerprint);
        }

        let permit = store.admit(Class::Data, frame.len() as u64)?;
        let session = &mut StoreSession::new(store, &permit, Stream::Data(0));
        let firsts = session.first_equal(&fingerprints)?;
        let mut ids = session.find(&chunks, &fingerprints)?;
        let frame = (settings.compression == self.source.compression).then_some(Frame {
            bytes: frame,
            members: members.len(),
        });
        let is_new = |&at: &usize| ids[at].is_none() && firsts[at] == at;
        let new = Vec::from_iter((0..members.len()).filter(is_new));
        let chunk = |&at: &usize| NewChunk {
            frame,
            sketch: settings.delta.then(|| Sketch::of(chunks[at])).flatten(),
            ..NewChunk::plain(chunks[at], fingerprints[at])
        };
        let added = session.insert(&Vec::from_iter(new.iter().map(chunk)))?;
        for (at, id) in new.into_iter().zip(added) {
            ids[at] = Some(id);
        }
        let ids = Vec::from_iter(firsts.into_iter().filter_map(|first| ids[first]));
        store.write(&permit, |txn| self.partial.keep(txn, ids.iter().copied()))?;
        for (&(position, size), id) in members.iter().zip(ids) {
            self.open[0].table[position as usize].1 = Some(Kept { id, size });
        }
        Ok(())
    }

    /// As it came, if this store's settings and its form of the bases allow that.
    fn encode<'b>(
        &self,
        session: &mut StoreSession,
        bytes: &'b [u8],
        fingerprint: Fingerprint,
        encoded: Encoded,
        uses: Uses,
    ) -> Result<NewChunk<'b>> {
        let settings = session.settings();
        let as_it_came = NewChunk {
            uses,
            encoded: Some(encoded),
            ..NewChunk::plain(bytes, fingerprint)
        };
        let is_delta = !as_it_came.uses.is_empty();
        if is_delta && settings.delta {
            // Only a plain chunk may be a base, and this store may have one of them as a delta.
            for &id in as_it_came.uses.iter().rev() {
                let base = session.describe(id)?.ok_or(store::Error::Bug)?;
                if let Some(&relative) = base.bases().last() {
                    return Ok(encode_like(session, bytes, fingerprint, relative)?);
                }
            }
            return Ok(NewChunk {
                kind: Kind::Delta,
                ..as_it_came
            });
        }
        let mut plain = if is_delta || settings.compression != self.source.compression {
            NewChunk::plain(bytes, fingerprint)
        } else {
            as_it_came
        };
        if settings.delta {
            plain.sketch = Sketch::of(bytes);
        }
        Ok(plain)
    }

    /// Stores the oldest open leaf, and returns its page. Loose chunks have none.
    pub fn end_leaf(&mut self) -> Result<Option<ChunkId>> {
        let store = self.fs.store();
        let leaf = self.open.front_mut().ok_or(OUT_OF_TURN)?.leaf.take();
        let own = leaf.as_ref().map_or(0, |(leaf, _)| leaf.chunks.len());
        let chunks = (0..own)
            .map(|position| self.kept_at(position))
            .collect::<Result<Vec<_>>>()?;
        let ended = self.open.pop_front().ok_or(OUT_OF_TURN)?;
        self.window.remove(ended.weight);
        let Some((leaf, digest)) = leaf else {
            return Ok(None);
        };
        let rows = leaf.rows.iter().map(|(key, value)| (&key[..], &value[..]));
        let rows = leaf::renumber(rows, |extent| {
            let end = u64::from(extent.source.skip) + extent.len;
            let chunk = chunks
                .get(extent.source.chunk.0 as usize)
                .filter(|it| end <= it.size.into());
            Ok(chunk.ok_or(store::Error::Bug)?.id)
        });
        let rows = rows.map_err(|_| Error::Malformed("an extent that lies in no chunk"))?;
        let size = rows.iter().map(|(key, value)| key.len() + value.len());
        let permit = store.admit(Class::Data, size.sum::<usize>() as u64)?;
        let mut pages = store.page_writer(&permit);
        let page = pages.leaf(&rows)?;
        let bytes = store.reader().read(page)?;
        store.write(&permit, |txn| {
            expect(
                self.partial.keep_leaf(txn, page, &bytes)? == digest,
                "a page in a form that no store gives",
            )?;
            Ok(Some(page))
        })
    }
}
