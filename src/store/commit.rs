//! Makes changes durable.
//!
//! A commit is either a log record, which is one record in the open pack and one sync, or a
//! checkpoint, which moves all rows since the last one into the database. Both make the packs'
//! bytes durable no later than the rows that point at them.

use serde::{Deserialize, Serialize};

use super::descriptor::next_id;
use super::image::Stale;
use super::{Error, Result, Store};
use crate::meta::{Changes, Key, RowsExt, State, encode};
use crate::pack::{PackId, Position};

/// Changes that take more memory than this go to the database at once.
const MOST_IN_AN_INTENT: usize = 4 << 20;
/// Recovery reads the packs from the last checkpoint on, so this bounds its time.
const MOST_BETWEEN_CHECKPOINTS: u64 = 256 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Commit {
    Log,
    Checkpoint,
}

/// The layer above the store, which knows when its rows are a state that may outlive a crash.
pub trait Quiesce: Sync {
    /// Stores what is buffered, and runs `work` while no operation is under way.
    fn pause(&self, work: &mut dyn FnMut());
}

/// For a store that nothing else is using.
pub struct NoWriters;

impl Quiesce for NoWriters {
    fn pause(&self, work: &mut dyn FnMut()) {
        work();
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Checkpoint {
    pub sequence: u64,
    /// Later commits are in the packs from here on.
    pub position: Position,
    pub metadata_backup_is_current: bool,
}

pub(crate) fn checkpoint_row() -> Key<Checkpoint> {
    Key::state(State::Checkpoint)
}

/// Whoever holds this is the one committer.
pub(crate) struct Log {
    pub sequence: u64,
    pub checkpoint: Checkpoint,
    /// False while some sealed rows are in neither the log nor the database.
    pub is_complete: bool,
    /// The keys of the tree that changed since its second copy was made.
    pub stale: Stale,
    /// True while the second copy is being brought up to date.
    pub is_copying: bool,
}

impl Log {
    fn metadata_backup_is_current(&self) -> bool {
        self.stale.is_empty() && !self.is_copying
    }
}

impl Store {
    /// When this returns, all that was done before it is durable.
    pub fn commit(&self, commit: Commit, above: &dyn Quiesce) -> Result<()> {
        match self.writer {
            Some(_) => self.commit_in(&mut self.log.lock(), commit, above),
            None => Ok(()),
        }
    }

    /// A checkpoint, which leaves no dead rows in the packs, unless its space is better kept for deleting.
    pub fn routine_commit(&self) -> Result<Commit> {
        Ok(if self.space.is_exhausted()? {
            Commit::Log
        } else {
            Commit::Checkpoint
        })
    }

    /// How urgently a checkpoint is needed: from 1 it is due, and from 2 writers should wait.
    pub fn checkpoint_pressure(&self) -> u64 {
        let appended = self.writer.as_ref().map_or(0, |writer| writer.appended());
        let unscanned = appended.saturating_sub(self.appended_at_checkpoint.load());
        let rows = self.meta.unsaved() / self.options.memory.unsaved_rows().max(1);
        (unscanned / MOST_BETWEEN_CHECKPOINTS).max(rows as u64)
    }

    pub(crate) fn commit_in(
        &self,
        log: &mut Log,
        commit: Commit,
        above: &dyn Quiesce,
    ) -> Result<()> {
        let writer = self.writer()?;
        let may_log = commit == Commit::Log && log.is_complete;
        let mut intent = None;
        above.pause(&mut || {
            self.meta.seal(|fresh| {
                log.stale.note(fresh);
                self.bucket().inspect(|bucket| bucket.note_commit(fresh));
                if !fresh.is_empty() {
                    log.is_complete = false;
                    intent =
                        (may_log && fresh.memory() <= MOST_IN_AN_INTENT).then(|| fresh.to_bytes());
                }
            });
        });
        if let Some(rows) = intent {
            let append = || writer.append_log_record(log.sequence + 1, &rows);
            let appended = match append() {
                Err(Error::NoSpace) if self.space.drop_reserve_file()? => append(),
                result => result,
            };
            match appended {
                Ok(()) => {
                    log.sequence += 1;
                    writer.sync()?;
                    log.is_complete = true;
                }
                Err(error) => tracing::debug!("a checkpoint stands in for a log record: {error}"),
            }
        }
        let has_news = self.meta.committed().has_unsaved_rows()
            || log.checkpoint.metadata_backup_is_current != log.metadata_backup_is_current()
            || log.checkpoint.position.pack != writer.end().pack;
        if !log.is_complete || (commit == Commit::Checkpoint && has_news) {
            match self.checkpoint(log) {
                Err(Error::NoSpace) if self.space.drop_reserve_file()? => self.checkpoint(log)?,
                result => result?,
            }
        }
        Ok(())
    }

    /// Follows a commit with a checkpoint that needs only closed packs: those before the result.
    pub(crate) fn close_log(&self, log: &mut Log) -> Result<PackId> {
        let writer = self.writer()?;
        writer.close(writer.end().pack);
        self.checkpoint(log)?;
        Ok(log.checkpoint.position.pack)
    }

    pub(crate) fn first_of_log(&self) -> PackId {
        self.log.lock().checkpoint.position.pack
    }

    fn checkpoint(&self, log: &mut Log) -> Result<()> {
        let writer = self.writer()?;
        let appended = writer.appended();
        let checkpoint = Checkpoint {
            sequence: log.sequence + 1,
            position: writer.sync()?,
            metadata_backup_is_current: log.metadata_backup_is_current(),
        };
        let mut note = Changes::default();
        note.set(
            checkpoint_row().raw().clone(),
            Some(encode(&checkpoint).into()),
        );
        // Records that no commit describes may lie before the position. Their ids must not come
        // again, or a rebuild could take one of them for the chunk that a file means.
        let taken = *self.publishing.lock();
        let next = self
            .meta
            .read()
            .get(&next_id())?
            .map_or(taken, |next| next.max(taken));
        note.set(next_id().raw().clone(), Some(encode(&next).into()));
        self.meta.amend(note);
        log.is_complete = false;
        self.meta.save().map_err(|error| match error {
            Error::NoSpace => error,
            _ => writer.fail(error),
        })?;
        (log.sequence, log.checkpoint, log.is_complete) = (checkpoint.sequence, checkpoint, true);
        self.appended_at_checkpoint.store(appended);
        self.bucket()
            .inspect(|it| it.note_checkpoint(&self.meta.committed(), checkpoint.position.pack));
        // If the database ever falls back to an older state, this shows that commits are missing.
        // Without it, recovery would cut their data off as unfinished.
        if writer
            .append_log_record(log.sequence + 1, &Changes::default().to_bytes())
            .is_ok()
        {
            log.sequence += 1;
        }
        writer.check()
    }
}
