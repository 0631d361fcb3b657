//! Copies snapshots from one store to another, sending only what the other lacks.
//!
//! Each store has one end of a stream, and the command relays between the two. The protocol is in
//! `docs/protocol.md`.

mod full;
mod inbox;
pub mod message;
mod receive;
mod send;
pub mod shape;
pub mod wire;

use std::io::{self, Read, Write};

use crate::base::text;
use crate::fs::{self, Fs};
use crate::store;
use message::{Message, Role};
use wire::Link;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Each message is the second half of a sentence that starts with a store's path.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the connection was lost ({}); run this again to resume", lost_because(.0))]
    Link(#[from] io::Error),
    #[error("what answered is not dedupfs; see that logging in there prints nothing")]
    Stranger,
    #[error("it was sent {0}; run `dedupfs fsck --data` on the source, and check the connection")]
    Malformed(&'static str),
    #[error("{0}")]
    Refused(String),
    #[error(transparent)]
    Fs(#[from] fs::Error),
}

fn lost_because(error: &io::Error) -> String {
    match error.kind() {
        io::ErrorKind::UnexpectedEof => "the other end closed it".into(),
        _ => text::cause(error),
    }
}

impl From<store::Error> for Error {
    fn from(error: store::Error) -> Error {
        Error::Fs(error.into())
    }
}

/// `Ok` if `is_fine`. Otherwise the other end has sent `what`.
fn expect(is_fine: bool, what: &'static str) -> Result<()> {
    if is_fine {
        Ok(())
    } else {
        Err(Error::Malformed(what))
    }
}

const OUT_OF_TURN: Error = Error::Malformed("a message out of turn");

/// Plays the part that the first message asks for. A failure is also told to the other end.
pub fn serve(fs: &Fs, input: impl Read, output: impl Write) -> Result<()> {
    let mut link = Link::new(input, output);
    let result = link.receive().and_then(|first| match first {
        Message::Open {
            role: Role::Send { names },
            ..
        } => send::run(fs, &mut link, &names),
        Message::Open {
            role: Role::Receive { heals, .. },
            ..
        } => receive::run(fs, &mut link, heals),
        _ => Err(OUT_OF_TURN),
    });
    if let Err(error) = &result
        && !matches!(error, Error::Link(_))
    {
        let _ = link.output.send(&Message::Failed(error.to_string()));
    }
    result.and(link.output.flush())
}
