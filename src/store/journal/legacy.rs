//! Reads the log of a store that kept it in its packs, which is one without the feature `log`.

use serde::{Deserialize, Serialize};

use crate::base::{ChunkId, Error, Result};
use crate::meta::{Changes, Key, State};
use crate::pack::record::Head;
use crate::pack::{Found, Packs, Position};

/// The last checkpoint of such a store.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Checkpoint {
    pub sequence: u64,
    /// Later commits are in the packs from here on.
    pub position: Position,
    pub backup_is_current: bool,
}

pub fn checkpoint_row() -> Key<Checkpoint> {
    Key::state(State::Checkpoint)
}

/// What the packs hold beyond the checkpoint.
pub struct PackLog {
    pub changes: Changes,
    pub sequence: u64,
    /// What follows this was never committed.
    pub end: Position,
    /// The highest id in the log, described or not.
    pub newest_chunk: ChunkId,
}

struct Commit {
    sequence: u64,
    end: Position,
    rows: Vec<u8>,
}

pub fn read_log(packs: &Packs, checkpoint: &Checkpoint) -> Result<PackLog> {
    let start = checkpoint.position;
    let mut log = PackLog {
        changes: Changes::default(),
        sequence: checkpoint.sequence,
        end: start,
        newest_chunk: ChunkId(0),
    };
    let mut commits = Vec::new();
    let mut gaps = Vec::new();
    let mut synced = start;
    for pack in packs.storage.list(start.pack)? {
        for found in packs.scan(start.max(pack.start()))? {
            match found? {
                Found::Gap(at) => gaps.push(at),
                Found::Record(location, record) => match &record.head {
                    Head::Chunk(head) => log.newest_chunk = log.newest_chunk.max(head.id),
                    // A store has its log files before it has a group.
                    Head::Group(_) => {}
                    &Head::LogRecord { sequence, durable } => {
                        synced = synced.max(durable);
                        commits.push(Commit {
                            sequence,
                            end: location.end(),
                            rows: record.payload().to_vec(),
                        });
                    }
                },
            }
        }
    }
    // A gap in what had been synced is rot, and spoils only its own chunks. A later gap is a torn
    // write, and no commit after it had been reported as done.
    let torn = gaps.into_iter().find(|&gap| gap >= synced);
    for commit in commits
        .into_iter()
        .filter(|commit| torn.is_none_or(|torn| commit.end <= torn))
    {
        if commit.sequence != log.sequence + 1 {
            return Err(Error::metadata("the packs show commits that it lacks"));
        }
        log.changes.absorb(Changes::from_bytes(&commit.rows)?);
        log.sequence = commit.sequence;
        log.end = commit.end;
    }
    Ok(log)
}
