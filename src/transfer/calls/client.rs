//! The command's end: any thread makes a call, and waits for its answer.

use std::collections::{HashMap, HashSet};
use std::io::{BufWriter, Read};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::thread;

use crossbeam::channel::{self, Sender};
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use serde_bytes::{ByteBuf, Bytes};

use super::frame::{Frame, UNREADABLE};
use super::{Call, MOST_ITEMS};
use crate::base::ChunkId;
use crate::base::fingerprint::Hash;
use crate::fs::{self, snapshot::listing::Listed};
use crate::ingest::{self, Batch, Piece, Source, Span};
use crate::pack::Position;
use crate::repository::{Made, Opened, Origin, Outset, Plan, Repository};
use crate::store::image::Edit;
use crate::store::{self, Chunk};
use crate::transfer::error::{Error, OUT_OF_TURN, Result, expect};
use crate::transfer::message::{Message, Opening, Role};
use crate::transfer::wire::Link;

/// The most bytes of an answer. The list of a large snapshot's leaves is the longest.
const LONGEST: usize = 1 << 30;

/// A repository at the other end of a stream. Shutting that down ends it.
pub struct Remote {
    output: Mutex<BufWriter<UnixStream>>,
    waiting: Arc<Waiting>,
    next_number: AtomicU32,
    is_far: bool,
    /// The store's, once a backup has begun.
    hash: OnceLock<Hash>,
}

/// By number, the calls that have no answer yet. Once the stream has ended, why it has.
type Waiting = Mutex<Result<HashMap<u32, Sender<Frame>>, String>>;

impl Remote {
    /// Asks the end to take calls for the store at `path`.
    pub fn open(stream: &UnixStream, path: &Path, role: Role, is_far: bool) -> Result<Remote> {
        let mut link = Link::new(stream.try_clone()?, stream);
        // If the end has gone already, reading from it will tell why.
        let _ = link.open(Opening::new(path, role));
        match link.input.receive()? {
            Message::Done => {}
            Message::Failed(failure) => return Err(failure.into()),
            _ => return Err(OUT_OF_TURN),
        }
        let waiting = Arc::new(Mutex::new(Ok(HashMap::new())));
        let (input, answered) = (link.input.into_rest(), waiting.clone());
        let thread = thread::Builder::new().name("answers".into());
        thread.spawn(move || pass_answers(input, &answered))?;
        Ok(Remote {
            output: Mutex::new(BufWriter::new(stream.try_clone()?)),
            waiting,
            next_number: AtomicU32::new(0),
            is_far,
            hash: OnceLock::new(),
        })
    }

    /// A failure comes in the other end's own words.
    fn call<T: DeserializeOwned>(&self, call: &Call) -> store::Result<T> {
        let exchanged = self
            .exchange(call)
            .unwrap_or_else(|error| Err(error.to_string()));
        exchanged.map_err(|why| store::Error::Refused(why.replace(char::is_control, " ")))
    }

    fn exchange<T: DeserializeOwned>(&self, call: &Call) -> Result<Result<T, String>> {
        let number = self.next_number.fetch_add(1, Relaxed);
        let frame = Frame::of(number, self.is_far, call)?;
        let (sender, answer) = channel::bounded(1);
        match &mut *self.waiting.lock() {
            Ok(waiting) => waiting.insert(number, sender),
            Err(why) => return Ok(Err(why.clone())),
        };
        frame.send(&mut *self.output.lock())?;
        drop(frame);
        match answer.recv() {
            Ok(answer) => postcard::from_bytes(&answer.into_body(LONGEST)?).map_err(|_| UNREADABLE),
            Err(_) => Ok(Err(self.waiting.lock().clone().err().unwrap_or_default())),
        }
    }

    /// For a call whose answer has one item for each of `count` in the question.
    fn call_for_each<T: DeserializeOwned>(
        &self,
        count: usize,
        call: &Call,
    ) -> store::Result<Vec<T>> {
        let answers: Vec<T> = if count == 0 {
            Vec::new()
        } else {
            self.call(call)?
        };
        expect(answers.len() == count, "an answer of the wrong length").map_err(refusal)?;
        Ok(answers)
    }

    /// Sends the chunks that the store lacks, and returns their pieces at their places in the batch.
    fn send_missing(
        &self,
        batch: &Batch,
        missing: &[(&Span, Option<ChunkId>)],
        origin: Origin,
    ) -> store::Result<Vec<Piece>> {
        let chunk = |&(span, replaced): &(&Span, _)| {
            (Bytes::new(&batch.data[span.range.clone()]), replaced)
        };
        let mut pieces: Vec<Piece> =
            self.call(&Call::Store(missing.iter().map(chunk).collect(), origin))?;
        let mut unplaced = pieces.iter_mut();
        for (span, _) in missing {
            let mut at = span.range.start as u64;
            while at < span.range.end as u64 {
                let piece = unplaced
                    .next()
                    .filter(|piece| piece.len <= span.range.end as u64 - at);
                let piece = piece.ok_or(UNREADABLE).map_err(refusal)?;
                piece.offset = at;
                at += piece.len;
            }
        }
        expect(unplaced.next().is_none(), "an answer of the wrong length").map_err(refusal)?;
        Ok(pieces)
    }
}

fn refusal(error: Error) -> store::Error {
    store::Error::Refused(error.to_string())
}

/// Gives each answer to the call that waits for it, until the stream ends.
fn pass_answers(mut input: impl Read, waiting: &Waiting) {
    let error = loop {
        let answer = match Frame::receive(&mut input, LONGEST) {
            Ok(answer) => answer,
            Err(error) => break error,
        };
        match waiting
            .lock()
            .as_mut()
            .ok()
            .and_then(|all| all.remove(&answer.number))
        {
            Some(call) => drop(call.send(answer)),
            None => break OUT_OF_TURN,
        }
    };
    *waiting.lock() = Err(error.to_string());
}

impl Repository for Remote {
    fn snapshots(&self, series: &[Vec<u8>]) -> fs::Result<Vec<Listed>> {
        Ok(self.call(&Call::Snapshots(series.to_vec()))?)
    }

    fn open(&self, name: &[u8]) -> fs::Result<Opened> {
        Ok(self.call(&Call::Open(Bytes::new(name)))?)
    }

    fn read(&self, ids: &[ChunkId]) -> fs::Result<Vec<Option<Arc<Chunk>>>> {
        // An aged file has many extents in one chunk.
        let mut distinct = ids.to_vec();
        let mut seen = HashSet::new();
        distinct.retain(|&id| seen.insert(id));
        let mut chunks = HashMap::new();
        while let rest @ [_, ..] = &distinct[chunks.len()..] {
            let asked = &rest[..rest.len().min(MOST_ITEMS)];
            let answer: Vec<Option<ByteBuf>> = self.call(&Call::Read(asked.to_vec()))?;
            expect(!answer.is_empty(), "an answer of the wrong length").map_err(refusal)?;
            let shared = |bytes: ByteBuf| Arc::new(Chunk::from(bytes.into_vec()));
            chunks.extend(
                asked
                    .iter()
                    .zip(answer)
                    .map(|(&id, it)| (id, it.map(shared))),
            );
        }
        Ok(ids.iter().map(|id| chunks[id].clone()).collect())
    }

    fn locate(&self, ids: &[ChunkId]) -> fs::Result<Vec<Position>> {
        let mut places = Vec::new();
        for ids in ids.chunks(MOST_ITEMS) {
            places.extend(self.call_for_each::<Position>(ids.len(), &Call::Locate(ids.to_vec()))?);
        }
        Ok(places)
    }

    fn begin(&self, plan: &Plan) -> fs::Result<Outset> {
        let outset: Outset = self.call(&Call::Begin(plan.clone()))?;
        self.hash.get_or_init(|| outset.settings.hash);
        Ok(outset)
    }

    fn store(
        &self,
        batch: &Batch,
        replaced: &[Option<ChunkId>],
        origin: Origin,
    ) -> fs::Result<Vec<Piece>> {
        let hash = *self.hash.get().ok_or(store::Error::Bug)?;
        let found = ingest::look_up(batch, hash, &mut |chunks, fingerprints| {
            let sizes = chunks.iter().map(|chunk| chunk.len() as u32);
            let wanted = fingerprints.iter().copied().zip(sizes).collect();
            self.call_for_each(chunks.len(), &Call::Find(wanted))
        })?;
        let (mut pieces, mut missing) = (Vec::new(), Vec::new());
        let chunks = batch
            .spans
            .iter()
            .zip(replaced)
            .filter(|(span, _)| !span.is_hole);
        for ((span, &replaced), found) in chunks.zip(found) {
            match found {
                Some(chunk) => pieces.push(Piece {
                    offset: span.offset,
                    len: span.range.len() as u64,
                    source: Some(Source { chunk, skip: 0 }),
                }),
                None => missing.push((span, replaced)),
            }
        }
        if !missing.is_empty() {
            pieces.extend(self.send_missing(batch, &missing, origin)?);
            pieces.sort_by_key(|piece| piece.offset);
        }
        Ok(pieces)
    }

    fn edit(&self, edits: Vec<Edit>) -> fs::Result<()> {
        Ok(self.call(&Call::Edit(edits))?)
    }

    fn finish(&self) -> fs::Result<Made> {
        Ok(self.call(&Call::Finish)?)
    }

    fn is_far(&self) -> bool {
        self.is_far
    }
}
