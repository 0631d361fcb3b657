//! What a command and a mount say to each other: lines of JSON.

use std::io::{self, BufRead, Read, Write};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::request::AnyRequest;

/// Only a list of damage can come near this.
const LONGEST: u64 = 256 << 20;

/// The one line that a command sends.
///
/// A mount outlives an upgrade of the program. The first three calls never change, so that any
/// version can find and unmount any other.
#[derive(Debug, Serialize, Deserialize)]
pub enum Call {
    Ping,
    /// Makes all that has been written durable.
    Sync,
    /// Answered once the mount has ended, all is durable and the store is free.
    AwaitEnd,
    /// Its name is the version, which rises when a request or a reply changes. A mount refuses a
    /// call that it cannot read, and says why.
    V2(Work),
}

/// What only a mount of the command's own version can do for it.
#[derive(Debug, Serialize, Deserialize)]
pub enum Work {
    /// Its reply is the line that follows [`Reply::Done`].
    Request(AnyRequest),
    /// Once this is done, the socket carries one end of a transfer of snapshots.
    Transfer,
    /// Done only by a host, which is no mount.
    FindHost,
}

/// What a mount sends back: any amount of progress, and then how the call ended. It is the same in
/// every version.
#[derive(Debug, Serialize, Deserialize)]
pub enum Reply {
    Begin {
        stage: String,
        total: u64,
    },
    Advance(u64),
    Done(()),
    /// The second half of a sentence about the store.
    Failed(String),
    /// The mount is ending. Ask again, or open the store once it is free.
    Closing,
}

pub fn send(mut stream: impl Write, message: &impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    stream.write_all(&line)
}

pub fn receive<T: DeserializeOwned>(stream: &mut impl BufRead) -> io::Result<T> {
    let mut line = Vec::new();
    if stream.take(LONGEST).read_until(b'\n', &mut line)? == 0 {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    Ok(serde_json::from_slice(&line)?)
}
