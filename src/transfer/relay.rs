//! The command's part in a transfer: it passes messages between the two ends, and learns from them
//! how it is going.

use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;

use parking_lot::Mutex;

use super::error::{Error, OUT_OF_TURN, Result};
use super::ledger::{Fates, Ledger};
use super::message::{Catalogue, Message, Opening, Role};
use super::wire::Link;
use crate::base::progress::Progress;
use crate::base::rate_limit::RateLimit;
use crate::base::text::printable_bytes;

type Socket<'a> = Link<&'a UnixStream, &'a UnixStream>;

/// The command's stream to one end, which has been told its part.
pub struct End<'a> {
    stream: &'a UnixStream,
    link: Socket<'a>,
}

/// One of the two ends.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Side {
    Source,
    Destination,
}

/// Why a transfer has stopped, and at which end.
pub struct Broken {
    pub side: Side,
    pub error: Error,
}

/// What a transfer has done.
pub struct Outcome {
    pub fates: Fates,
    pub source: Traffic,
    pub destination: Traffic,
}

/// The bytes that went to one end, and that came from it.
#[derive(Clone, Copy)]
pub struct Traffic {
    pub sent: u64,
    pub received: u64,
}

/// How the stream from the source is paced and watched.
pub struct Relay<'a> {
    pub limit: RateLimit,
    /// Has a stage for each snapshot.
    pub progress: &'a dyn Progress,
    /// Counts the bytes that have come from the source.
    pub streamed: &'a AtomicU64,
}

impl<'a> End<'a> {
    /// Asks the end to play `role` for the store at `path`.
    pub fn open(stream: &'a UnixStream, path: &Path, role: Role) -> End<'a> {
        let mut link = Link::new(stream, stream);
        // If the end has gone already, reading from it will tell why.
        let _ = link.open(Opening::new(path, role));
        End { stream, link }
    }

    /// What an end that was opened to send can offer.
    pub fn catalogue(&mut self) -> Result<Catalogue> {
        match unless_failed(self.link.receive()?)? {
            Message::Catalogue(catalogue) => Ok(catalogue),
            _ => Err(OUT_OF_TURN),
        }
    }
}

impl Relay<'_> {
    /// Gives the destination the source's first catalogue, and runs until both are done or one has failed.
    pub fn run(
        &self,
        source: End,
        mut destination: End,
        catalogue: Catalogue,
    ) -> Result<Outcome, Broken> {
        let catalogue = Message::Catalogue(catalogue);
        let ledger = Mutex::new(Ledger::default());
        ledger.lock().hear_source(&catalogue);
        // If that end has gone already, reading from it will tell why.
        let _ = destination.link.send(&catalogue);
        let mut forth = Link {
            input: source.link.input,
            output: destination.link.output,
        };
        let mut back = Link {
            input: destination.link.input,
            output: source.link.output,
        };
        let (sent, answered) = thread::scope(|scope| {
            let answers = scope.spawn(|| {
                let hear = |answer: &Message, _| ledger.lock().hear_destination(answer);
                pass(&mut back, Side::Destination, hear)
                    .inspect_err(|_| drop(source.stream.shutdown(Shutdown::Both)))
            });
            let sent = self.pass_snapshots(&mut forth, &ledger);
            let _ = destination.stream.shutdown(Shutdown::Write);
            let _ = source.stream.shutdown(Shutdown::Both);
            let panicked = Side::Destination.broken(crate::store::Error::Bug.into());
            (sent, answers.join().unwrap_or(Err(panicked)))
        });
        match (sent, answered) {
            (Ok(()), Ok(())) => Ok(Outcome {
                fates: ledger.into_inner().fates,
                source: Traffic {
                    sent: back.output.bytes,
                    received: forth.input.bytes,
                },
                destination: Traffic {
                    sent: forth.output.bytes,
                    received: back.input.bytes,
                },
            }),
            // One failure breaks all the streams, so an end's own word goes before a lost connection.
            (Err(sent), Err(answered)) if answered.error.is_link() && !sent.error.is_link() => {
                Err(sent)
            }
            (_, Err(broken)) | (Err(broken), _) => Err(broken),
        }
    }

    /// Passes the source's messages on.
    fn pass_snapshots(&self, link: &mut Socket, ledger: &Mutex<Ledger>) -> Result<(), Broken> {
        let mut shown = 0;
        pass(link, Side::Source, |message, bytes| {
            ledger.lock().hear_source(message);
            match message {
                Message::Begin(_) => {
                    let name = printable_bytes(ledger.lock().current());
                    self.progress.begin(&name, 1000);
                    shown = 0;
                }
                &Message::Progress(done) => {
                    let _ = self.progress.advance(done.saturating_sub(shown).into());
                    shown = done;
                }
                _ => {}
            }
            thread::sleep(self.limit.reserve(bytes));
            self.streamed.fetch_add(bytes, Relaxed);
            *message != Message::Done
        })
    }
}

/// Passes messages on, up to and including the one to which `watch` says false. That is also told
/// the bytes of each.
fn pass(
    link: &mut Socket,
    from: Side,
    mut watch: impl FnMut(&Message, u64) -> bool,
) -> Result<(), Broken> {
    let in_writing = |error| from.other().broken(error);
    loop {
        if !link.input.has_a_message() {
            link.output.flush().map_err(in_writing)?;
        }
        let before = link.input.bytes;
        let message = link.input.receive().and_then(unless_failed);
        let message = message.map_err(|error| from.broken(error))?;
        let goes_on = watch(&message, link.input.bytes - before);
        link.send(&message).map_err(in_writing)?;
        if !goes_on {
            return link.output.flush().map_err(in_writing);
        }
    }
}

/// What an end says of its failure is an error like any other.
fn unless_failed(message: Message) -> Result<Message> {
    match message {
        Message::Failed(failure) => Err(failure.into()),
        message => Ok(message),
    }
}

impl Side {
    fn other(self) -> Side {
        match self {
            Side::Source => Side::Destination,
            Side::Destination => Side::Source,
        }
    }

    /// Blames this end for an error.
    pub fn broken(self, error: Error) -> Broken {
        Broken { side: self, error }
    }
}
