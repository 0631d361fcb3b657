//! Runs one end of a transfer.

use std::io::{Read, Write};

use serde_bytes::ByteBuf;

use super::error::{Failure, Result};
use super::message::{Message, Role};
use super::wire::Link;
use super::{calls, receive, send};
use crate::fs::snapshot::listing::Catalog;
use crate::fs::snapshot::series;
use crate::fs::{Fs, snapshot};

/// Plays the part that the command asks for. A failure is also told to the other end.
pub fn serve(fs: &Fs, input: impl Read + Send, output: impl Write + Send) -> Result<()> {
    let mut link = Link::new(input, output);
    let result = link.receive_opening().and_then(|open| match open.role {
        Role::Send { names } => send::run(fs, &mut link, &resolve(fs, &names)?),
        Role::Receive {
            heals,
            needs_encryption,
            ..
        } => receive::run(fs, &mut link, heals, needs_encryption),
        Role::List => list(fs, &mut link),
        Role::Backup {
            needs_encryption: true,
            ..
        } if !fs.store().packs().is_encrypted() => Err(Failure::PlainBackup.into()),
        Role::Read | Role::Backup { .. } => calls::server::run(fs, &mut link),
    });
    if let Err(error) = &result {
        link.output.tell(error);
    }
    result.and(link.output.flush())
}

/// The names that were meant by those that were typed.
fn resolve(fs: &Fs, typed: &[ByteBuf]) -> Result<Vec<ByteBuf>> {
    let all = snapshot::all(&fs.store().rows())?;
    let resolve = |name: &ByteBuf| series::resolve_name(&all, Some(fs.store().salt()), name).into();
    Ok(typed.iter().map(resolve).collect())
}

fn list(fs: &Fs, link: &mut Link<impl Read, impl Write>) -> Result<()> {
    let catalog = Catalog::read(&fs.store().rows())?;
    for listed in catalog.describe(Some(fs.store().salt())) {
        link.send(&Message::Listed(listed))?;
    }
    link.send(&Message::Done)
}
