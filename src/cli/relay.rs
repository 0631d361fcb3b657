//! Passes messages between the two ends of a transfer, and learns from them how it is going.

use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::thread;
use std::time::{Duration, Instant};

use crossbeam::channel::{self, Sender};

use crate::base::progress::Progress;
use crate::base::text::printable_bytes;
use crate::transfer::message::{Message, Offer, Role, Verdict};
use crate::transfer::wire::Link;
use crate::transfer::{Error, Result};

type Socket<'a> = Link<&'a UnixStream, &'a UnixStream>;

/// One end, which has been told its part.
pub struct End<'a> {
    pub stream: &'a UnixStream,
    pub link: Socket<'a>,
}

/// One of the two ends.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Side {
    Source,
    Destination,
}

/// How a transfer went.
#[derive(Default)]
pub struct Outcome {
    pub verdicts: Vec<Verdict>,
    pub logical_bytes: u64,
    pub source: Traffic,
    pub destination: Traffic,
    pub failure: Option<(Side, Error)>,
}

/// The bytes that went to one end, and that came from it.
#[derive(Default)]
pub struct Traffic {
    pub sent: u64,
    pub received: u64,
}

impl End<'_> {
    pub fn open<'a>(stream: &'a UnixStream, path: &[u8], role: Role) -> End<'a> {
        let mut link = Link::new(stream, stream);
        // If the end has gone already, reading from it will tell why.
        let _ = link.send(&Message::Open {
            path: path.to_vec().into(),
            role,
        });
        let _ = link.output.flush();
        End { stream, link }
    }
}

/// What an end says of its failure is an error like any other.
pub fn unless_failed(message: Result<Message>) -> Result<Message> {
    match message? {
        Message::Failed(why) => Err(Error::refused_by_peer(&why)),
        message => Ok(message),
    }
}

/// Runs until both ends are done, or one has failed. The catalogue has been passed on already.
pub fn relay(
    source: End,
    destination: End,
    offers: &[Offer],
    bytes_per_second: Option<u64>,
    progress: &dyn Progress,
    on_bytes: &dyn Fn(u64),
) -> Outcome {
    let mut forth = Link {
        input: source.link.input,
        output: destination.link.output,
    };
    let mut back = Link {
        input: destination.link.input,
        output: source.link.output,
    };
    let mut outcome = Outcome::default();
    let (wanted, names) = channel::unbounded();
    let (sent, answered) = thread::scope(|scope| {
        let answers = scope.spawn(|| {
            let result = pass_answers(&mut back, offers, &wanted, &mut outcome.verdicts);
            if result.is_err() {
                let _ = source.stream.shutdown(Shutdown::Both);
            }
            result
        });
        let mut throttle = Throttle::new(bytes_per_second);
        let mut shown = 0;
        let sent = pass(&mut forth, |message, bytes| {
            match message {
                Message::Begin(heading) => {
                    outcome.logical_bytes =
                        outcome.logical_bytes.saturating_add(heading.logical_bytes);
                    progress.begin(&names.try_recv().unwrap_or_default(), 1000);
                    shown = 0;
                }
                &Message::Progress(done) => {
                    let _ = progress.advance(done.saturating_sub(shown).into());
                    shown = done;
                }
                _ => {}
            }
            throttle.wait_for(message);
            on_bytes(bytes);
            *message != Message::Done
        });
        let _ = destination.stream.shutdown(Shutdown::Write);
        let _ = source.stream.shutdown(Shutdown::Both);
        let panicked = Err(Broken::Reading(crate::store::Error::Bug.into()));
        (sent, answers.join().unwrap_or(panicked))
    });
    outcome.source = Traffic {
        sent: back.output.bytes,
        received: forth.input.bytes,
    };
    outcome.destination = Traffic {
        sent: forth.output.bytes,
        received: back.input.bytes,
    };
    let failures = [
        answered.map_err(|broken| broken.blame(Side::Destination, Side::Source)),
        sent.map_err(|broken| broken.blame(Side::Source, Side::Destination)),
    ];
    // One failure breaks all the streams, so an end's own word goes before a lost connection.
    let failures = failures.into_iter().filter_map(Result::err);
    outcome.failure = failures.min_by_key(|(_, error)| matches!(error, Error::Link(_)));
    outcome
}

/// Passes the destination's messages on, until it has stored all that it wants. The names of those
/// snapshots go to `wanted`, in the order in which they will be sent.
fn pass_answers(
    link: &mut Socket,
    offers: &[Offer],
    wanted: &Sender<String>,
    verdicts: &mut Vec<Verdict>,
) -> Result<(), Broken> {
    let mut unstored = 0;
    pass(link, |message, _| {
        match message {
            Message::Verdicts(all) => {
                verdicts.clone_from(all);
                for (offer, &verdict) in offers.iter().zip(all) {
                    if verdict == Verdict::Wanted {
                        let _ = wanted.send(printable_bytes(&offer.name));
                        unstored += 1;
                    }
                }
            }
            Message::Stored => unstored -= 1,
            _ => {}
        }
        unstored > 0
    })
}

/// Why the messages in one direction stopped.
enum Broken {
    Reading(Error),
    Writing(Error),
}

impl Broken {
    fn blame(self, from: Side, to: Side) -> (Side, Error) {
        match self {
            Broken::Reading(error) => (from, error),
            Broken::Writing(error) => (to, error),
        }
    }
}

/// Passes messages on, up to and including the one to which `watch` says false. It is also told
/// the bytes that have come in so far.
fn pass(link: &mut Socket, mut watch: impl FnMut(&Message, u64) -> bool) -> Result<(), Broken> {
    loop {
        if !link.input.has_a_message() {
            link.output.flush().map_err(Broken::Writing)?;
        }
        let message = unless_failed(link.input.receive()).map_err(Broken::Reading)?;
        let goes_on = watch(&message, link.input.bytes);
        link.send(&message).map_err(Broken::Writing)?;
        if !goes_on {
            return link.output.flush().map_err(Broken::Writing);
        }
    }
}

struct Throttle {
    bytes_per_second: Option<u64>,
    /// When all that has passed so far was due.
    due: Instant,
}

impl Throttle {
    /// A pause earns no more credit than this.
    const BURST: Duration = Duration::from_millis(100);

    fn new(bytes_per_second: Option<u64>) -> Throttle {
        Throttle {
            bytes_per_second,
            due: Instant::now(),
        }
    }

    fn wait_for(&mut self, message: &Message) {
        let Some(rate) = self.bytes_per_second else {
            return;
        };
        let bytes = 4 + crate::meta::encode(message).len();
        let earliest = Instant::now()
            .checked_sub(Throttle::BURST)
            .unwrap_or(self.due);
        self.due = self.due.max(earliest) + Duration::from_secs_f64(bytes as f64 / rate as f64);
        thread::sleep(self.due.saturating_duration_since(Instant::now()));
    }
}
