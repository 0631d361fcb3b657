//! Answers one connection's calls. It trusts nothing that it is told, and tells a confined key nothing
//! of what others have stored.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use serde::Serialize;
use serde_bytes::{ByteBuf, Bytes};

use super::frame::{Frame, UNREADABLE};
use super::veil::Veil;
use super::{Call, LONGEST_CALL, MOST_ITEMS};
use crate::base::ChunkId;
use crate::fs::snapshot::access::Access;
use crate::fs::{self, Fs, Ino};
use crate::ingest::{Batch, Buffer, Piece, Span};
use crate::pack::{PackId, Position};
use crate::repository::{Local, Made, Origin, Outset, Plan, Repository};
use crate::store::image::{Content, Edit};
use crate::transfer::error::{Error, Result, expect};
use crate::transfer::message::LARGEST_CHUNK;
use crate::transfer::shape;

/// The longest key is that of an extended attribute. The longest value is a segment of tiny chunks.
const LONGEST_KEY: usize = 300;
const LONGEST_VALUE: usize = 1 << 20;

/// How a call is answered.
#[derive(Clone, Copy)]
pub struct Reply {
    number: u32,
    packs: bool,
}

impl Reply {
    pub fn to(call: &Frame) -> Reply {
        Reply {
            number: call.number,
            packs: call.is_packed,
        }
    }

    pub fn failed(self, error: &Error) -> Result<Frame> {
        Frame::of(self.number, self.packs, &Err::<(), _>(error.to_string()))
    }

    fn with(self, answer: impl Serialize) -> Result<Frame> {
        Frame::of(self.number, self.packs, &Ok::<_, String>(answer))
    }
}

/// The state of a connection.
pub struct Answers<'a> {
    fs: &'a Fs,
    local: Local<'a>,
    access: Access,
    writes: bool,
    veil: Veil,
    /// The bytes of the chunks that have come.
    received: AtomicU64,
}

impl<'a> Answers<'a> {
    pub fn new(fs: &'a Fs, access: Access, writes: bool) -> Result<Answers<'a>> {
        Ok(Answers {
            fs,
            local: Local::limited_to(fs, access.clone()),
            veil: Veil::new(access.is_partial())?,
            access,
            writes,
            received: AtomicU64::new(0),
        })
    }

    pub fn answer(&self, call: Frame, reply: Reply) -> Result<Frame> {
        let (local, veil) = (&self.local, &self.veil);
        let body = call.into_body(LONGEST_CALL)?;
        // A call's list starts with its length, which is checked before memory is taken for it.
        let items = postcard::from_bytes::<(u32, usize)>(&body).map_or(0, |(_, items)| items);
        expect(items <= MOST_ITEMS, "a list that is too long")?;
        match postcard::from_bytes(&body).map_err(|_| UNREADABLE)? {
            Call::Snapshots(series) => reply.with(local.snapshots(&series)?),
            Call::Open(name) => {
                let mut opened = local.open(name)?;
                veil.hide_opened(&mut opened);
                reply.with(opened)
            }
            Call::Read(ids) => reply.with(self.read(&ids)?),
            Call::Locate(ids) => reply.with(self.locate(&ids)?),
            Call::Begin(plan) => reply.with(self.begin(&plan)?),
            Call::Find(wanted) => {
                let found = local.find(&wanted)?.into_iter();
                reply.with(Vec::from_iter(found.map(|id| Some(veil.hide(id?)))))
            }
            Call::Store(chunks, origin) => reply.with(self.store(&chunks, origin)?),
            Call::Edit(edits) => reply.with(self.edit(edits)?),
            Call::Finish => reply.with(self.finish()?),
        }
    }

    /// It stops once the answer is as long as a call may be.
    fn read(&self, ids: &[ChunkId]) -> Result<Vec<Option<ByteBuf>>> {
        let (mut chunks, mut size) = (Vec::new(), 0);
        let ids = ids.iter().map(|&id| self.veil.reveal(id));
        let ids = ids.collect::<Result<Vec<_>>>()?;
        for (&id, read) in ids.iter().zip(self.local.read_each(&ids)) {
            let chunk = read?.map_or(Ok(None), |bytes| self.as_shown(id, &bytes))?;
            size += chunk.as_ref().map_or(0, Vec::len);
            chunks.push(chunk.map(ByteBuf::from));
            if size >= LONGEST_CALL {
                break;
            }
        }
        Ok(chunks)
    }

    /// What the key may see of a chunk.
    fn as_shown(&self, id: ChunkId, bytes: &[u8]) -> Result<Option<Vec<u8>>> {
        if !self.access.is_partial() {
            return Ok(Some(bytes.to_vec()));
        }
        Ok(match self.fs.store().reader().descriptor(id)? {
            Some(chunk) if chunk.kind.is_data() => {
                self.access.require_reading().map_err(fs::Error::from)?;
                Some(bytes.to_vec())
            }
            Some(_) => self.veil.hide_leaf(bytes).ok(),
            None => None,
        })
    }

    /// A chunk's place would tell whether another series had it first.
    fn locate(&self, ids: &[ChunkId]) -> Result<Vec<Position>> {
        match self.access.is_partial() {
            true => Ok(vec![PackId(0).start(); ids.len()]),
            false => Ok(self.local.locate(ids)?),
        }
    }

    fn begin(&self, plan: &Plan) -> Result<Outset> {
        expect(self.writes || plan.is_dry_run, "a message out of turn")?;
        expect(
            plan.time.is_none_or(|it| it.nanos < 1_000_000_000),
            "a time that cannot be",
        )?;
        let mut outset = self.local.begin(plan)?;
        outset
            .previous
            .iter_mut()
            .for_each(|it| self.veil.hide_opened(it));
        Ok(outset)
    }

    fn store(&self, chunks: &[(&Bytes, Option<ChunkId>)], origin: Origin) -> Result<Vec<Piece>> {
        let mut data = Vec::with_capacity(chunks.iter().map(|(bytes, _)| bytes.len()).sum());
        let (mut spans, mut replaced) = (Vec::new(), Vec::new());
        for (bytes, old) in chunks {
            expect(
                (1..=LARGEST_CHUNK as usize).contains(&bytes.len()),
                "a chunk beyond the limits",
            )?;
            spans.push(Span {
                offset: data.len() as u64,
                range: data.len()..data.len() + bytes.len(),
                is_hole: false,
                claim: None,
            });
            replaced.push(old.map(|id| self.veil.reveal(id)).transpose()?);
            data.extend_from_slice(bytes);
        }
        self.received.fetch_add(data.len() as u64, Relaxed);
        let batch = Batch {
            data: Buffer::Heap(data),
            spans,
            claimant: None,
        };
        let mut pieces = self.local.store(&batch, &replaced, origin)?;
        for source in pieces.iter_mut().filter_map(|piece| piece.source.as_mut()) {
            source.chunk = self.veil.hide(source.chunk);
        }
        Ok(pieces)
    }

    fn edit(&self, mut edits: Vec<Edit>) -> Result<()> {
        for edit in &mut edits {
            let is_bounded = match &edit.content {
                Content::Row(value) => value.len() <= LONGEST_VALUE,
                Content::OldUntil(end) => end.len() <= LONGEST_KEY,
            };
            let is_of_a_file =
                Ino::parse_key(&edit.key).is_some_and(|(ino, ..)| ino != Ino::COMMON);
            expect(
                is_bounded && is_of_a_file && edit.key.len() <= LONGEST_KEY,
                "a malformed row",
            )?;
            self.veil.reveal_edit(edit)?;
        }
        Ok(self.local.edit(edits)?)
    }

    /// The rows are another program's, so they are held to the rules of a tree first.
    fn finish(&self) -> Result<Made> {
        let store = self.fs.store();
        let mut made = (self.local).finish_if::<Error>(|new, previous| {
            shape::check(store, new.root, new.salt, previous).map(drop)
        })?;
        made.snapshot.root = ChunkId(0);
        if self.access.is_partial() {
            // What they take in the packs would tell what others had.
            made.added_bytes = self.received.load(Relaxed);
        }
        Ok(made)
    }
}
