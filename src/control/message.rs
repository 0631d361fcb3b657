//! What a command and a mount say to each other: lines of JSON.

use std::io::{self, BufRead, Read, Write};
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::SnapshotRequest;
use crate::base::ChunkId;
use crate::base::progress::Progress;
use crate::check;
use crate::fs::{self, Ino, snapshot};
use crate::jobs::Effort;
use crate::store::{self, Setting};
use crate::volume::Volume;

/// Only a list of damage can come near this.
const LONGEST: u64 = 256 << 20;

/// What a command asks of a store.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Request {
    Ping,
    /// Answered once the mount has ended, all is durable and the store is free.
    AwaitEnd,
    Sync,
    Stats,
    Health {
        acknowledge: bool,
    },
    Usage(Ino),
    Layout {
        ino: Ino,
        from: u64,
    },
    Collect,
    /// Also the packs that are hardly worth rewriting.
    CollectAll,
    CheckData {
        from: check::DataCursor,
        #[serde(default)]
        most_bytes: Option<u64>,
    },
    Check {
        suspects: Vec<ChunkId>,
    },
    /// Once this is answered, the socket carries one end of a transfer of snapshots.
    Transfer,
    ListSnapshots,
    CreateSnapshot(Vec<u8>),
    DeleteSnapshots(Vec<Vec<u8>>),
    RestoreSnapshot(Vec<u8>),
    Snapshots(SnapshotRequest),
    Optimize {
        level: Option<i32>,
        max_duration: Option<Duration>,
    },
    /// With no changes, it only asks for the settings.
    Configure(Vec<Setting>),
}

/// What a mount sends back: any amount of progress, and then how the request ended.
#[derive(Debug, Serialize, Deserialize)]
pub enum Reply {
    Begin {
        stage: String,
        total: u64,
    },
    Advance(u64),
    Done(Value),
    /// The second half of a sentence about the store.
    Failed(String),
    /// The mount is ending. Ask again, or open the store once it is free.
    Closing,
}

impl Request {
    pub fn changes_the_store(&self) -> bool {
        use Request::*;
        match self {
            Collect | CollectAll | Optimize { .. } => true,
            CreateSnapshot(_) | DeleteSnapshots(_) | RestoreSnapshot(_) => true,
            Snapshots(request) => request.changes_the_store(),
            Health { acknowledge } => *acknowledge,
            Configure(changes) => !changes.is_empty(),
            _ => false,
        }
    }

    /// The same for a mount and for a store that the command has opened itself.
    pub fn run(&self, volume: &Volume, progress: &dyn Progress) -> fs::Result<Value> {
        let value = match self {
            Request::Ping | Request::AwaitEnd | Request::Transfer => Ok(Value::Null),
            Request::Sync => serde_json::to_value(volume.files.fsync(Ino::ROOT)?),
            Request::Stats => serde_json::to_value(volume.stats()?),
            Request::Health { acknowledge } => serde_json::to_value(volume.health(*acknowledge)?),
            Request::Usage(ino) => serde_json::to_value(volume.usage(*ino, progress)?),
            Request::Layout { ino, from } => {
                serde_json::to_value(volume.files.layout(*ino, *from)?)
            }
            Request::Collect => serde_json::to_value(volume.collect(Effort::Thorough, progress)?),
            Request::CollectAll => {
                serde_json::to_value(volume.collect(Effort::Exhaustive, progress)?)
            }
            Request::Optimize {
                level,
                max_duration,
            } => serde_json::to_value(volume.optimize(*level, *max_duration, progress)?),
            Request::Configure(changes) => {
                serde_json::to_value(volume.configure(changes)?.to_text()?)
            }
            Request::ListSnapshots => {
                serde_json::to_value(snapshot::all(&volume.store.meta.read())?)
            }
            Request::CreateSnapshot(name) => {
                serde_json::to_value(volume.snapshots.create(name, progress)?)
            }
            Request::DeleteSnapshots(names) => {
                serde_json::to_value(volume.snapshots.delete(names)?)
            }
            Request::RestoreSnapshot(name) => {
                serde_json::to_value(volume.snapshots.restore(name, progress)?)
            }
            Request::Snapshots(request) => return request.run(volume, progress),
            Request::CheckData { from, most_bytes } => {
                serde_json::to_value(check::data_slice(&volume.store, from.clone(), *most_bytes)?)
            }
            Request::Check { suspects } => {
                serde_json::to_value(check::check(&volume.store, suspects, progress)?)
            }
        };
        Ok(value.map_err(|_| store::Error::Bug)?)
    }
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
