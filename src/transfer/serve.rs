//! Runs one end of a transfer.

use std::io::{Read, Write};

use serde_bytes::ByteBuf;

use super::error::{Error, OUT_OF_TURN, Result};
use super::message::{Message, Role};
use super::wire::Link;
use super::{listing, receive, send};
use crate::fs::{Fs, snapshot};

/// Plays the part that the first message asks for. A failure is also told to the other end.
pub fn serve(fs: &Fs, input: impl Read, output: impl Write) -> Result<()> {
    let mut link = Link::new(input, output);
    let result = link.receive().and_then(|first| match first {
        Message::Open {
            role: Role::Send { names },
            ..
        } if listing::is_asked_for(&names) => listing::send(fs, &mut link),
        Message::Open {
            role: Role::Send { names },
            ..
        } => send::run(fs, &mut link, &resolve(fs, &names)?),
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

/// The names that were meant by those that were typed.
fn resolve(fs: &Fs, typed: &[ByteBuf]) -> Result<Vec<ByteBuf>> {
    let all = snapshot::all(&fs.store.meta.read())?;
    let resolve = |name: &ByteBuf| snapshot::resolve_name(&all, name).into();
    Ok(typed.iter().map(resolve).collect())
}
