//! Runs one end of a transfer.

use std::io::{Read, Write};

use super::error::{Failure, Result};
use super::message::Role;
use super::wire::Link;
use super::{calls, receive, send};
use crate::fs::Fs;

/// Plays the part that the command asks for. A failure is also told to the other end.
pub fn serve(fs: &Fs, input: impl Read + Send, output: impl Write + Send) -> Result<()> {
    let mut link = Link::new(input, output);
    let result = link.receive_opening().and_then(|open| match open.role {
        Role::Send(choice) => send::run(fs, &mut link, &choice, &open.access),
        Role::Receive {
            heals,
            needs_encryption,
            ..
        } => receive::run(fs, &mut link, heals, needs_encryption, &open.access),
        Role::Backup {
            needs_encryption: true,
            ..
        } if !fs.store().packs().is_encrypted() => Err(Failure::PlainBackup.into()),
        Role::Backup { .. } => calls::server::run(fs, &mut link, open.access, true),
        Role::Read => calls::server::run(fs, &mut link, open.access, false),
    });
    if let Err(error) = &result {
        link.output.tell(error);
    }
    result.and(link.output.flush())
}
