//! Opens a store that keeps its log in its packs, which is one without the feature `log`, and
//! converts it when it is first opened for writing.

use serde::{Deserialize, Serialize};

use super::log;
use crate::base::{ChunkId, Error, Result};
use crate::disk::if_present;
use crate::meta::{Changes, Key, Meta, RowsExt, State};
use crate::pack::catalog::{self, PackEntry};
use crate::pack::record::Head;
use crate::pack::{Found, PackId, Packs, Position};
use crate::store::backlog;
use crate::store::config_file::ConfigFile;
use crate::store::descriptor::{next_id, unlisted_ids};
use crate::store::options::Backend;

/// What a conversion may write beyond the rows of the old log, and for each pack.
const BASE_SPACE: usize = 128 << 10;
const SPACE_PER_PACK: usize = 64;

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
    changes: Changes,
    pub sequence: u64,
    /// What follows this was never committed.
    pub end: Position,
    /// The highest id in the log, described or not.
    newest_chunk: ChunkId,
    /// Whether the metadata backup was current at the checkpoint.
    backup_was_current: bool,
}

struct Commit {
    sequence: u64,
    end: Position,
    rows: Vec<u8>,
}

impl PackLog {
    /// Adds the commits that follow the checkpoint to the rows, in memory.
    pub(super) fn replay(backend: &Backend, meta: &Meta, salt: [u8; 16]) -> Result<PackLog> {
        let checkpoint = meta.read().get(&checkpoint_row())?;
        let checkpoint = checkpoint.ok_or_else(|| Error::metadata("it has no checkpoint"))?;
        let packs = Packs::new(backend.local_packs.clone(), salt, backend.disk.cipher());
        let log = read_log(&packs, &checkpoint)?;
        meta.replay(log.changes.clone());
        Ok(log)
    }

    /// Refuses a conversion that could not be saved. With the feature and without the save, no
    /// version could open the store for writing.
    pub(super) fn require_space(&self, backend: &Backend) -> Result<()> {
        let packs = backend.packs.list(PackId(0))?.len();
        let needed = BASE_SPACE + self.changes.memory() + packs * SPACE_PER_PACK;
        if backend.disk.capacity()?.free < needed as u64 {
            return Err(Error::NoSpace);
        }
        Ok(())
    }

    /// Gives the store log files and a catalog of its packs, and returns the number of the commit
    /// that does so. Until the caller saves the rows, the store is as it was but for its features.
    pub(super) fn convert(
        &self,
        backend: &Backend,
        meta: &Meta,
        config: &ConfigFile,
    ) -> Result<u64> {
        log::create(&*backend.disk)?;
        config.update(|config| {
            config.has_log = true;
            config.has_groups = true;
        })?;
        backend.disk.sync_dir("")?;

        let all = backend.packs.list(PackId(0))?;
        if !all.is_empty() {
            tracing::warn!(
                "the store now has the features \"log\" and \"groups\", so older versions of dedupfs cannot open it"
            );
        }
        for pack in all {
            if let Some(file) = if_present(backend.packs.open(pack))? {
                let entry = PackEntry {
                    size: file.size()?,
                    is_open: false,
                };
                meta.write(|txn| catalog::set_entry(txn, pack, Some(entry)))?;
            }
        }
        meta.write(|txn| {
            let past_the_log = if self.end.offset > 0 {
                self.end.pack.next()
            } else {
                self.end.pack
            };
            txn.update(&catalog::totals(), |totals| {
                totals.next_pack = totals.next_pack.max(past_the_log)
            })?;
            let next = txn
                .get(&next_id())?
                .unwrap_or_default()
                .max(ChunkId(self.newest_chunk.0.saturating_add(1)));
            txn.put(&next_id(), &next);
            txn.put(&unlisted_ids(), &(1..next.0));
            if !self.backup_was_current || !self.changes.is_empty() {
                backlog::record_everything(txn);
            }
            txn.delete(&checkpoint_row());
            Ok::<_, Error>(())
        })?;
        Ok(self.sequence + 1)
    }
}

fn read_log(packs: &Packs, checkpoint: &Checkpoint) -> Result<PackLog> {
    let start = checkpoint.position;
    let mut log = PackLog {
        changes: Changes::default(),
        sequence: checkpoint.sequence,
        end: start,
        newest_chunk: ChunkId(0),
        backup_was_current: checkpoint.backup_is_current,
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
                    // A store has its log files before it has either.
                    Head::Group(_) | Head::Padding => {}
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
