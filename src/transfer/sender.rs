//! Sends one snapshot: lists its pages, and sends the pages and chunks that are wanted.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::io::{Read, Write};

use smallvec::SmallVec;

use super::bases::{self, HeldChunks};
use super::error::{Error, OUT_OF_TURN, Result, expect};
use super::message::{self, Chunk, Group, Message, SnapshotHeader, Window};
use super::pack_order::PackOrder;
use super::wire::Link;
use crate::base::ChunkId;
use crate::base::fingerprint::Fingerprint;
use crate::fs::snapshot::Snapshot;
use crate::fs::snapshot::leaf::Portable;
use crate::fs::snapshot::references::PageSummary;
use crate::ingest::Delta;
use crate::ingest::bases::LoadedBase;
use crate::pack::codec::{self, Codec, Encoded};
use crate::pack::record::ChunkHead;
use crate::pack::{Announced, Location};
use crate::store::{self, Pins, Store, Uses, image};

/// The most stand-ins that are offered for one leaf, so that they fit in a message.
const MOST_OFFERED: usize = message::LONGEST / size_of::<Fingerprint>() / 2;
/// The chunks that a bucket is asked for at a time.
const ANNOUNCED: usize = 128;

/// Sends one snapshot.
pub(super) struct Sender<'a, R, W: Write> {
    store: &'a Store,
    link: &'a mut Link<R, W>,
    held: &'a HeldChunks<'a>,
    window: Window,
    /// The chunks in the window's tables. An answer cannot know of those sent since its offer.
    in_flight: HashMap<ChunkId, InFlight>,
    /// The last record that was looked at for sending it whole.
    last_record: Option<Location>,
    /// The thousandths that were last reported.
    progress: u16,
}

#[derive(Default)]
struct InFlight {
    /// How many tables name the chunk.
    tables: usize,
    is_sent: bool,
}

/// The chunks of a leaf that has been offered, or some loose ones.
struct Table {
    ids: Vec<ChunkId>,
    positions: HashMap<ChunkId, u32>,
    /// This many are the leaf's own chunks. The rest are needed only as bases.
    own: usize,
    /// The bases of those of its own that are deltas.
    uses: HashMap<ChunkId, Uses>,
    /// For the bases that may not be sent: chunks of this table that resemble them.
    stand_ins: BTreeMap<ChunkId, VecDeque<ChunkId>>,
    /// Which chunks the other end lacks. `None` until its answer has been read.
    wants: Option<Vec<bool>>,
    /// Whether it belongs to no leaf, so that a chunk may be left out.
    is_loose: bool,
    weight: usize,
    pins: Pins,
}

impl Table {
    /// Also returns the fingerprints of the bases that it adds to `ids`.
    fn new(
        held: &HeldChunks,
        ids: Vec<ChunkId>,
        uses: HashMap<ChunkId, Uses>,
    ) -> store::Result<(Table, Vec<Fingerprint>)> {
        let used = ids.iter().filter_map(|id| uses.get(id));
        let used: Vec<_> = used.flatten().copied().collect();
        let mut table = Table {
            positions: ids.iter().copied().zip(0..).collect(),
            own: ids.len(),
            ids,
            uses,
            stand_ins: BTreeMap::new(),
            wants: None,
            is_loose: false,
            weight: 0,
            pins: held.store.pins(),
        };
        let mut bases = Vec::new();
        for base in used {
            bases.extend(table.add_base(held, base)?);
        }
        Ok((table, bases))
    }

    fn is_wanted(&self, position: usize) -> bool {
        self.wants.as_ref().is_some_and(|wants| wants[position])
    }

    /// Adds a chunk that may serve as a base, and returns its fingerprint if it is new here.
    fn add_base(&mut self, held: &HeldChunks, id: ChunkId) -> store::Result<Option<Fingerprint>> {
        if !held.may_name(id)? {
            return Ok(None);
        }
        let Entry::Vacant(position) = self.positions.entry(id) else {
            return Ok(None);
        };
        self.pins.add([id]);
        // One that has just gone is no base any more: its deltas were materialized.
        let Some(descriptor) = held.store.reader().descriptor(id)? else {
            return Ok(None);
        };
        position.insert(self.ids.len() as u32);
        self.ids.push(id);
        Ok(Some(descriptor.fingerprint))
    }
}

impl<'a, R: Read, W: Write> Sender<'a, R, W> {
    pub fn new(store: &'a Store, link: &'a mut Link<R, W>, held: &'a HeldChunks<'a>) -> Self {
        Sender {
            store,
            link,
            held,
            window: Window::default(),
            in_flight: HashMap::new(),
            last_record: None,
            progress: 0,
        }
    }

    /// With an `order`, the chunks go ahead of their leaves.
    pub fn send(&mut self, snapshot: &Snapshot, order: Option<&mut PackOrder>) -> Result<()> {
        let (branches, summaries) = self.pages_below(snapshot.root)?;
        self.link.send(&Message::Begin(SnapshotHeader {
            time: snapshot.time,
            salt: snapshot.salt,
            logical_bytes: snapshot.tree_stats.logical_bytes,
            branches: summaries,
        }))?;
        let mut leaves = Vec::new();
        for branch in self.wanted_among(branches)? {
            let (pages, summaries) = self.pages_below(branch)?;
            leaves.extend(pages);
            self.link.send(&Message::Branch(summaries))?;
        }
        if !leaves.is_empty() {
            leaves = self.wanted_among(leaves)?;
        }
        if let Some(order) = order.filter(|_| !leaves.is_empty()) {
            let mut slices = order.slices(snapshot, &leaves)?;
            self.exchange(slices.count, |this| this.offer_loose(slices.take_next()?))?;
        }
        let mut waiting = leaves.iter();
        self.exchange(leaves.len(), |this| {
            this.offer(*waiting.next().ok_or(store::Error::Bug)?)
        })?;
        expect(
            self.link.receive()? == Message::Stored,
            "a message out of turn",
        )
    }

    /// Offers `count` tables, as far ahead as the window allows, and delivers what is wanted of each.
    fn exchange(
        &mut self,
        count: usize,
        mut offer: impl FnMut(&mut Self) -> Result<Table>,
    ) -> Result<()> {
        let mut offered = VecDeque::new();
        for done in 0..count {
            while self.window.is_open() && done + offered.len() < count {
                let table = offer(self)?;
                self.window.add(table.weight);
                self.note_offered(&table.ids);
                offered.push_back(table);
            }
            let mut table = offered.pop_front().ok_or(store::Error::Bug)?;
            self.hear_wants(&mut table)?;
            self.offer_stand_ins(&mut table, &mut offered)?;
            self.deliver(&table, |part| (done as f64 + part) / count as f64)?;
        }
        Ok(())
    }

    /// The pages below one, and what they are to the other end.
    fn pages_below(&self, page: ChunkId) -> Result<(Vec<ChunkId>, Vec<PageSummary>)> {
        let mut pages = Vec::new();
        let mut summaries = Vec::new();
        for child in image::children(self.store.reader(), page)? {
            let descriptor = self.store.reader().descriptor(child.page)?;
            let digest = descriptor.and_then(|found| found.digest);
            pages.push(child.page);
            summaries.push(PageSummary {
                start: child.start,
                end: child.end,
                digest: digest.ok_or_else(|| lost(child.page))?,
            });
        }
        Ok((pages, summaries))
    }

    fn wants(&mut self, count: usize) -> Result<Vec<bool>> {
        let Message::Wants(bits) = self.link.receive()? else {
            return Err(OUT_OF_TURN);
        };
        bits.unpack(count)
    }

    fn wanted_among(&mut self, pages: Vec<ChunkId>) -> Result<Vec<ChunkId>> {
        let wants = self.wants(pages.len())?;
        Ok(pages
            .into_iter()
            .zip(wants)
            .filter_map(|(page, wanted)| wanted.then_some(page))
            .collect())
    }

    fn offer(&mut self, leaf: ChunkId) -> Result<Table> {
        let store = self.store;
        let mut uses = HashMap::new();
        let (portable, ids) = Portable::of(&store.reader().read(leaf)?, |extent| {
            let id = extent.source.chunk;
            let descriptor = store.reader().descriptor(id)?.ok_or_else(|| lost(id))?;
            if !descriptor.uses.is_empty() {
                uses.insert(id, descriptor.uses);
            }
            Ok(descriptor.fingerprint)
        })?;
        let (mut table, bases) = Table::new(self.held, ids, uses)?;
        table.weight = message::weight(&portable, bases.len());
        self.link.send(&Message::Leaf {
            packed: message::pack_leaf(&portable)?,
            bases,
        })?;
        Ok(table)
    }

    /// Those that have gone were of a snapshot that has been deleted.
    fn offer_loose(&mut self, chunks: Vec<ChunkId>) -> Result<Table> {
        let (mut ids, mut uses, mut fingerprints) = (Vec::new(), HashMap::new(), Vec::new());
        for id in chunks {
            if let Some(descriptor) = self.store.reader().descriptor(id)? {
                ids.push(id);
                uses.insert(id, descriptor.uses);
                fingerprints.push(descriptor.fingerprint);
            }
        }
        let (table, bases) = Table::new(self.held, ids, uses)?;
        fingerprints.extend(bases);
        let weight = size_of_val(&fingerprints[..]);
        self.link.send(&Message::Loose(fingerprints))?;
        Ok(Table {
            is_loose: true,
            weight,
            ..table
        })
    }

    fn note_offered(&mut self, ids: &[ChunkId]) {
        for &id in ids {
            self.in_flight.entry(id).or_default().tables += 1;
        }
    }

    /// Reads the answer to a leaf, unless that has been done. Answers come in the order of the offers.
    fn hear_wants(&mut self, table: &mut Table) -> Result<()> {
        if table.wants.is_none() {
            table.wants = Some(self.wants(table.ids.len())?);
        }
        Ok(())
    }

    /// Asks what the other end has in place of the bases that it lacks and may not be sent. `later`
    /// are the leaves that have been offered since this one.
    fn offer_stand_ins(&mut self, table: &mut Table, later: &mut VecDeque<Table>) -> Result<()> {
        let wanted = (0..table.own).filter(|&position| table.is_wanted(position));
        let bases = wanted.filter_map(|position| table.uses.get(&table.ids[position]));
        let barred = bases
            .flatten()
            .filter(|&&base| !self.is_usable(table, base));
        table.stand_ins = bases::stand_ins(self.store, &barred.copied().collect::<BTreeSet<_>>())?;
        let all = table.stand_ins.values().flatten().copied();
        let first = table.ids.len();
        let mut fingerprints = Vec::new();
        for id in all.take(MOST_OFFERED).collect::<Vec<_>>() {
            fingerprints.extend(table.add_base(self.held, id)?);
        }
        if fingerprints.is_empty() {
            return Ok(());
        }
        self.link.send(&Message::StandIns(fingerprints))?;
        self.note_offered(&table.ids[first..]);
        for table in later {
            self.hear_wants(table)?;
        }
        let wants = self.wants(table.ids.len() - first)?;
        table.wants.get_or_insert_default().extend(wants);
        Ok(())
    }

    /// Whether the other end has this chunk of the table by now.
    fn has_arrived(&self, table: &Table, id: ChunkId) -> bool {
        let is_sent = self.in_flight.get(&id).is_some_and(|chunk| chunk.is_sent);
        (table.positions.get(&id)).is_some_and(|&at| is_sent || !table.is_wanted(at as usize))
    }

    /// Whether a chunk can be a base: the other end has it, or is to get it anyway.
    fn is_usable(&self, table: &Table, id: ChunkId) -> bool {
        table.positions.get(&id).is_some_and(|&position| {
            (position as usize) < table.own || self.has_arrived(table, id) || self.held.contains(id)
        })
    }

    /// What `delta` can be sent against for one of its bases: that, or else the newest stand-in that
    /// has arrived, or else the oldest that may be sent.
    fn base_for(&self, table: &Table, delta: ChunkId, base: ChunkId) -> Option<ChunkId> {
        if self.is_usable(table, base) {
            return Some(base);
        }
        let mut others = table.stand_ins.get(&base)?.iter().copied();
        let arrived = (others.clone()).rfind(|&id| id != delta && self.has_arrived(table, id));
        let sendable = || others.find(|&id| self.is_usable(table, id));
        arrived.or_else(sendable).filter(|&id| id != delta)
    }

    /// `overall` turns the share of this leaf that is done into that of the snapshot.
    fn deliver(&mut self, table: &Table, overall: impl Fn(f64) -> f64) -> Result<()> {
        let wanted: Vec<_> = (0..table.own).filter(|&at| table.is_wanted(at)).collect();
        for positions in wanted.chunks(ANNOUNCED) {
            let _at_hand = self.announce(table, positions);
            for &position in positions {
                match self.send_if_wanted(table, position, false) {
                    // It fails the snapshot that needs it, which may be a later one.
                    Err(error) if table.is_loose && is_about_a_chunk(&error) => {}
                    sent => sent?,
                }
                let progress = (overall(position as f64 / table.own as f64) * 1000.0) as u16;
                if progress > self.progress {
                    self.progress = progress;
                    self.link.send(&Message::Progress(progress))?;
                }
            }
        }
        for id in &table.ids {
            if let Entry::Occupied(mut chunk) = self.in_flight.entry(*id) {
                chunk.get_mut().tables -= 1;
                if chunk.get().tables == 0 {
                    chunk.remove();
                }
            }
        }
        self.window.remove(table.weight);
        self.link.send(&Message::EndOfLeaf)
    }

    /// A delta needs its bases read too, unless the other end has them all.
    fn announce(&self, table: &Table, positions: &[usize]) -> Announced {
        let mut ids: Vec<_> = positions.iter().map(|&at| table.ids[at]).collect();
        ids.retain(|&id| !self.has_arrived(table, id));
        let is_there = |&base: &ChunkId| self.has_arrived(table, base);
        (self.store.reader()).announce(&ids, |delta| !delta.bases().iter().all(is_there))
    }

    /// A delta follows the bases that the other end lacks.
    fn send_if_wanted(&mut self, table: &Table, position: usize, is_a_base: bool) -> Result<()> {
        let id = table.ids[position];
        if self.has_arrived(table, id) {
            return Ok(());
        }
        if let Some(group) = self.group_with(table, id) {
            for &(position, _) in &group.members {
                let id = table.ids[position as usize];
                self.in_flight.entry(id).or_default().is_sent = true;
            }
            return self.link.send(&Message::Group(group));
        }
        let compression = self.store.settings().compression;
        let (descriptor, mut encoded) = self.store.reader().read_encoded(id, compression)?;
        let uses = descriptor.uses.iter().filter(|_| !is_a_base);
        let mut uses: Uses = uses
            .filter_map(|&base| self.base_for(table, id, base))
            .collect();
        if uses != descriptor.uses {
            (uses, encoded) = self.encode_against(id, uses)?;
        }
        let bases: SmallVec<_> = uses.iter().map(|base| table.positions[base]).collect();
        for &base in &bases {
            self.send_if_wanted(table, base as usize, true)?;
        }
        self.in_flight.entry(id).or_default().is_sent = true;
        self.link.send(&Message::Chunk(Chunk {
            position: position as u32,
            size: descriptor.size,
            codec: encoded.codec,
            bases,
            payload: encoded.bytes.into(),
        }))
    }

    /// The chunk's whole record, if the other end is to get all that is in it. Any failure is left for
    /// the chunk alone to meet.
    fn group_with(&mut self, table: &Table, id: ChunkId) -> Option<Group> {
        let reader = self.store.reader();
        let descriptor = reader.descriptor(id).ok()??;
        if self.last_record.replace(descriptor.location) == Some(descriptor.location) {
            return None;
        }
        let record = reader.read_group(id, &descriptor).ok()??;
        let member = |head: &ChunkHead| {
            let is_due = self.is_usable(table, head.id) && !self.has_arrived(table, head.id);
            is_due.then(|| (table.positions[&head.id], head.size))
        };
        let members = record.head.chunks().into_iter().map(member);
        Some(Group {
            members: members.collect::<Option<_>>()?,
            frame: record.payload().to_vec().into(),
        })
    }

    /// A chunk as a delta against some of these others, or alone if there are none.
    fn encode_against(&self, id: ChunkId, mut others: Uses) -> Result<(Uses, Encoded)> {
        let reader = self.store.reader();
        let compression = self.store.settings().compression;
        let bytes = reader.read(id)?;
        others.dedup();
        let mut candidates = Vec::new();
        for id in others {
            match reader.read(id) {
                Ok(bytes) => candidates.push(LoadedBase { id, bytes }),
                // It may be damaged, and no part of this snapshot.
                Err(error) if error.is_about_a_chunk() => {}
                Err(error) => return Err(error.into()),
            }
        }
        let longest_patch = Some(bytes.len() / 128);
        Ok(
            match Delta::choose(&bytes, candidates, longest_patch, compression)? {
                Some(delta) => (delta.uses(), delta.encoded),
                None => (Uses::new(), codec::alone(Codec::Raw, &bytes, compression)?),
            },
        )
    }
}

fn is_about_a_chunk(error: &Error) -> bool {
    error.in_store().is_some_and(store::Error::is_about_a_chunk)
}

fn lost(id: ChunkId) -> store::Error {
    store::Error::Chunk(id, "it is lost".into())
}
