//! The source's end: lists each snapshot's pages, and sends the pages and chunks that are wanted.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};
use std::io::{Read, Write};

use serde_bytes::ByteBuf;
use smallvec::SmallVec;

use super::error::{Failure, OUT_OF_TURN, Result, expect};
use super::message::{
    self, Catalogue, Chunk, Message, Offer, SnapshotHeader, Template, Verdict, Window,
};
use super::wire::Link;
use crate::base::ChunkId;
use crate::fs::Fs;
use crate::fs::snapshot::leaf::Portable;
use crate::fs::snapshot::references::PageSummary;
use crate::fs::snapshot::{self, Snapshot, holds, snapshots};
use crate::meta::RowsExt;
use crate::pack::codec::{self, Codec};
use crate::store::{self, Pins, Store, image};

pub(super) fn run(
    fs: &Fs,
    link: &mut Link<impl Read, impl Write>,
    names: &[ByteBuf],
) -> Result<()> {
    let store = fs.store();
    let mut chosen = snapshot::all(&store.rows())?;
    for name in names {
        snapshot::require(&store.rows(), name)?;
    }
    chosen.retain(|(_, it)| names.is_empty() || names.iter().any(|name| name[..] == it.name));
    // The newest is worth most, and must not wait behind one that is large or damaged.
    chosen.reverse();
    let held = holds::all(&store.rows())?;
    let offer = |(number, it): &(u64, Snapshot)| Offer {
        name: it.name.clone().into(),
        digest: it.digest,
        is_held: held.contains(number),
    };
    link.send(&Message::Catalogue(Catalogue {
        template: Template {
            settings: store.settings(),
            parity: store.config().chosen_parity(),
        },
        is_encrypted: store.packs().is_encrypted(),
        offers: chosen.iter().map(offer).collect(),
    }))?;
    let Message::Verdicts(verdicts) = link.receive()? else {
        return Err(OUT_OF_TURN);
    };
    expect(
        verdicts.len() == chosen.len(),
        "an answer of the wrong length",
    )?;
    for ((number, snapshot), verdict) in chosen.iter().zip(verdicts) {
        if verdict != Verdict::Wanted {
            continue;
        }
        let Err(error) = Sender::new(store, link).send(snapshot) else {
            continue;
        };
        let name = snapshot.name.clone();
        return Err(if store.rows().get(&snapshots().at(*number))?.is_none() {
            Failure::Deleted(name).into()
        } else if matches!(error.in_store(), Some(store::Error::Chunk(..))) {
            Failure::Damaged(name).into()
        } else {
            error
        });
    }
    link.send(&Message::Done)
}

/// Sends one snapshot.
struct Sender<'a, R, W: Write> {
    store: &'a Store,
    link: &'a mut Link<R, W>,
    window: Window,
    /// The chunks in the window's tables. An answer cannot know of those sent since its offer.
    in_flight: HashMap<ChunkId, InFlight>,
    /// The thousandths that were last reported.
    progress: u16,
}

#[derive(Default)]
struct InFlight {
    /// How many tables name the chunk.
    tables: usize,
    is_sent: bool,
}

/// The chunks of a leaf that has been offered.
struct Table {
    ids: Vec<ChunkId>,
    positions: HashMap<ChunkId, u32>,
    /// This many are the leaf's own chunks. The rest are needed only as bases.
    own: usize,
    weight: usize,
    _pins: Pins,
}

impl<'a, R: Read, W: Write> Sender<'a, R, W> {
    fn new(store: &'a Store, link: &'a mut Link<R, W>) -> Self {
        Sender {
            store,
            link,
            window: Window::default(),
            in_flight: HashMap::new(),
            progress: 0,
        }
    }

    fn send(&mut self, snapshot: &Snapshot) -> Result<()> {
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
        let mut waiting = leaves.iter();
        let mut offered = VecDeque::new();
        for done in 0.. {
            while self.window.is_open()
                && let Some(&leaf) = waiting.next()
            {
                offered.push_back(self.offer(leaf)?);
            }
            let Some(table) = offered.pop_front() else {
                break;
            };
            self.deliver(&table, |part| (done as f64 + part) / leaves.len() as f64)?;
        }
        expect(
            self.link.receive()? == Message::Stored,
            "a message out of turn",
        )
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
        let mut used = Vec::new();
        let (portable, mut ids) = Portable::of(&store.reader().read(leaf)?, |id| {
            let descriptor = store.reader().descriptor(id)?.ok_or_else(|| lost(id))?;
            used.extend(descriptor.uses);
            Ok(descriptor.fingerprint)
        })?;
        let mut pins = store.pins();
        pins.add(used.iter().copied());
        let own = ids.len();
        let mut bases = Vec::new();
        let mut positions: HashMap<_, _> = ids.iter().copied().zip(0..).collect();
        for base in used {
            // One that has just gone is no base any more: its deltas were materialized.
            if let Entry::Vacant(position) = positions.entry(base)
                && let Some(descriptor) = store.reader().descriptor(base)?
            {
                position.insert(ids.len() as u32);
                ids.push(base);
                bases.push(descriptor.fingerprint);
            }
        }
        let weight = message::weight(&portable, bases.len());
        self.link.send(&Message::Leaf {
            packed: message::pack_leaf(&portable)?,
            bases,
        })?;
        self.window.add(weight);
        for &id in &ids {
            self.in_flight.entry(id).or_default().tables += 1;
        }
        Ok(Table {
            ids,
            positions,
            own,
            weight,
            _pins: pins,
        })
    }

    /// `overall` turns the share of this leaf that is done into that of the snapshot.
    fn deliver(&mut self, table: &Table, overall: impl Fn(f64) -> f64) -> Result<()> {
        let wants = self.wants(table.ids.len())?;
        for position in 0..table.own {
            self.send_if_wanted(table, &wants, position, false)?;
            let progress = (overall(position as f64 / table.own as f64) * 1000.0) as u16;
            if wants[position] && progress != self.progress {
                self.progress = progress;
                self.link.send(&Message::Progress(progress))?;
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

    /// A delta follows the bases that the other end lacks. They cost about what the chunk
    /// would in full, and its neighbours and later versions use them too.
    fn send_if_wanted(
        &mut self,
        table: &Table,
        wants: &[bool],
        position: usize,
        is_a_base: bool,
    ) -> Result<()> {
        let id = table.ids[position];
        let state = self.in_flight.entry(id).or_default();
        if !wants[position] || state.is_sent {
            return Ok(());
        }
        state.is_sent = true;
        let reader = self.store.reader();
        let compression = self.store.settings().compression;
        let (descriptor, mut encoded) = reader.read_encoded(id, compression)?;
        let bases = descriptor
            .uses
            .iter()
            .map(|base| table.positions.get(base).copied());
        let mut bases: Option<SmallVec<_>> = bases.collect();
        // The chunk may have got other bases since its leaf was offered.
        if bases.is_none() || (is_a_base && !descriptor.uses.is_empty()) {
            encoded = codec::alone(Codec::Raw, &reader.read(id)?, compression)?;
            bases = None;
        }
        let bases = bases.unwrap_or_default();
        for &base in &bases {
            self.send_if_wanted(table, wants, base as usize, true)?;
        }
        self.link.send(&Message::Chunk(Chunk {
            position: position as u32,
            size: descriptor.size,
            codec: encoded.codec,
            bases,
            payload: encoded.bytes.into(),
        }))
    }
}

fn lost(id: ChunkId) -> store::Error {
    store::Error::Chunk(id, "it is lost".into())
}
