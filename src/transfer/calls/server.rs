//! The store's end: runs the calls on a few threads. A malformed one ends the connection.

use std::io::{Read, Write};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use parking_lot::Mutex;

use super::LONGEST_CALL;
use super::answers::{Answers, Reply};
use super::frame::Frame;
use crate::base::cores;
use crate::fs::Fs;
use crate::fs::snapshot::access::Access;
use crate::store;
use crate::transfer::error::{Error, Result};
use crate::transfer::message::Message;
use crate::transfer::wire::Link;

/// Serves until the command hangs up. Only a part that `writes` may make a backup.
pub fn run(
    fs: &Fs,
    link: &mut Link<impl Read + Send, impl Write + Send>,
    access: Access,
    writes: bool,
) -> Result<()> {
    let answers = Answers::new(fs, access, writes)?;
    link.send(&Message::Done)?;
    link.output.flush()?;
    let input = Mutex::new(link.input.stream());
    let output = Mutex::new(link.output.stream());
    let has_ended = AtomicBool::new(false);
    let next_call = || {
        let mut input = input.lock();
        let call =
            (!has_ended.load(SeqCst)).then(|| Frame::receive(&mut *input, LONGEST_CALL).ok());
        // The thread that was waiting for a call must not take one that follows a malformed one.
        let call = call.flatten().filter(|_| !has_ended.load(SeqCst));
        has_ended.fetch_or(call.is_none(), SeqCst);
        call
    };
    let work = || {
        while let Some(call) = next_call() {
            let reply = Reply::to(&call);
            let answer = catch_unwind(AssertUnwindSafe(|| answers.answer(call, reply)));
            let answer = answer.unwrap_or(Err(store::Error::Bug.into()));
            has_ended.fetch_or(matches!(answer, Err(Error::Malformed(_))), SeqCst);
            let answer = answer.or_else(|error| reply.failed(&error));
            // If the command has gone, the next call cannot be read.
            let _ = answer.and_then(|answer| answer.send(&mut *output.lock()));
        }
    };
    let affordable = fs.store().options().memory.write_buffers() / LONGEST_CALL;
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
