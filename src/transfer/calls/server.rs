//! The store's end: runs the calls on a few threads.

use std::io::{Read, Write};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::thread;

use parking_lot::Mutex;
use serde::Serialize;
use serde_bytes::Bytes;

use super::Call;
use super::frame::{Frame, UNREADABLE};
use crate::base::{ChunkId, cores};
use crate::fs::Fs;
use crate::ingest::{Batch, Buffer, Piece, Span};
use crate::repository::{Local, Made, Repository};
use crate::store;
use crate::transfer::error::{Error, Result, expect};
use crate::transfer::message::{LARGEST_CHUNK, Message};
use crate::transfer::shape;
use crate::transfer::wire::Link;

/// The most bytes of a call: a batch of the largest chunks, and some to spare.
const LONGEST: usize = 8 << 20;

/// Serves until the command hangs up.
pub fn run(fs: &Fs, link: &mut Link<impl Read + Send, impl Write + Send>) -> Result<()> {
    link.send(&Message::Done)?;
    link.output.flush()?;
    let local = Local::new(fs);
    let input = Mutex::new(Some(link.input.stream()));
    let output = Mutex::new(link.output.stream());
    let work = || loop {
        let mut input = input.lock();
        let Some(Ok(call)) = input.as_mut().map(|stream| Frame::receive(stream, LONGEST)) else {
            return *input = None;
        };
        drop(input);
        let reply = Reply {
            number: call.number,
            packs: call.is_packed,
        };
        let answer = catch_unwind(AssertUnwindSafe(|| answer(fs, &local, call, reply)));
        let answer = answer.unwrap_or(Err(store::Error::Bug.into()));
        let answer = answer.or_else(|error| reply.frame(Err::<(), _>(error.to_string())));
        // If the command has gone, the next call cannot be read.
        let _ = answer.and_then(|answer| answer.send(&mut *output.lock()));
    };
    let affordable = fs.store().options().memory.write_buffers() / LONGEST;
    thread::scope(|scope| {
        for _ in 1..cores().min(affordable) {
            // With fewer threads, the calls only wait longer.
            let _ = thread::Builder::new()
                .name("calls".into())
                .spawn_scoped(scope, work);
        }
        work()
    });
    Ok(())
}

/// How a call is answered.
#[derive(Clone, Copy)]
struct Reply {
    number: u32,
    packs: bool,
}

impl Reply {
    fn frame(self, answer: Result<impl Serialize, String>) -> Result<Frame> {
        Frame::of(self.number, self.packs, &answer)
    }

    fn with(self, answer: impl Serialize) -> Result<Frame> {
        self.frame(Ok(answer))
    }
}

fn answer(fs: &Fs, local: &Local, call: Frame, reply: Reply) -> Result<Frame> {
    let body = call.into_body(LONGEST)?;
    match postcard::from_bytes(&body).map_err(|_| UNREADABLE)? {
        Call::Snapshots(series) => reply.with(local.snapshots(&series)?),
        Call::Open(name) => reply.with(local.open(name)?),
        Call::Read(ids) => {
            let chunks = local.read(&ids)?;
            let bytes = chunks
                .iter()
                .map(|chunk| chunk.as_ref().map(|it| Bytes::new(it)));
            reply.with(bytes.collect::<Vec<_>>())
        }
        Call::Locate(ids) => reply.with(local.locate(&ids)?),
        Call::Begin(plan) => reply.with(local.begin(&plan)?),
        Call::Find(wanted) => reply.with(local.find(&wanted)?),
        Call::Store(chunks) => reply.with(store(local, &chunks)?),
        Call::Edit(edits) => reply.with(local.edit(edits)?),
        Call::Finish => reply.with(finish(fs, local)?),
    }
}

fn store(local: &Local, chunks: &[(&Bytes, Option<ChunkId>)]) -> Result<Vec<Piece>> {
    let mut data = Vec::with_capacity(chunks.iter().map(|(bytes, _)| bytes.len()).sum());
    let mut spans = Vec::new();
    for (bytes, _) in chunks {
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
        data.extend_from_slice(bytes);
    }
    let batch = Batch {
        data: Buffer::Heap(data),
        spans,
        claimant: None,
    };
    let replaced: Vec<_> = chunks.iter().map(|(_, replaced)| *replaced).collect();
    Ok(local.store(&batch, &replaced)?)
}

/// The rows are another program's, so they are held to the rules of a tree first.
fn finish(fs: &Fs, local: &Local) -> Result<Made> {
    local.finish_if::<Error>(|new, previous| {
        shape::check(fs.store(), new.root, new.salt, previous).map(drop)
    })
}
