//! Makes changes durable, and finds them again after a crash.
//!
//! A *commit* appends the changed rows to the log and syncs it. The bytes of the packs that they
//! point at are durable by then: synced in their pack or, if they are few, copied into the same
//! log record. A *checkpoint* writes the committed rows to the database, so that the log can go.

pub mod log;
pub mod migrate;
pub mod recovery;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use parking_lot::Mutex;

use super::backlog;
use super::descriptor::next_id;
use super::ids::ChunkIds;
use super::replication::{Commits, Replication};
use super::space::Space;
use crate::base::{Error, Result};
use crate::meta::{Changes, Meta, ReadView, RowsExt};
use crate::pack::{PackId, PackUpdate, PackWriter, Stream, catalog};
use log::{LogFile, LogRecord, LoggedCommit};
use recovery::{LogFiles, sequence_row};

/// Recovery reads the whole log, so it is kept about this short unless memory is plentiful.
const LOG_LIMIT: u64 = 2 << 20;
/// The most that saving one row can take on the disk, before the pages that it replaces are free.
const WORST_ROW_COST: u64 = 16 << 10;

/// What a journal works with.
pub struct Parts {
    pub meta: Arc<Meta>,
    pub space: Arc<Space>,
    pub ids: Arc<ChunkIds>,
    pub replication: Arc<dyn Replication>,
    /// The memory for rows that the database lacks.
    pub unsaved_limit: usize,
}

/// A store's commits and checkpoints. Locks are taken in the order of the fields.
pub struct Journal {
    parts: Parts,
    /// `None` if the store is open read-only.
    writer: Option<Arc<PackWriter>>,
    /// The right to checkpoint. Once the database has proved too damaged for that, it says why.
    checkpointing: Mutex<Option<String>>,
    /// The right to commit.
    log: Option<Mutex<Log>>,
    log_bytes: AtomicU64,
    sequence: AtomicU64,
}

/// What a commit does with the packs that still take records.
#[derive(Clone, Copy, PartialEq, Eq)]
enum OpenPacks {
    Keep,
    Close,
}

struct Log {
    active: LogFile,
    /// `None` while a checkpoint empties it.
    other: Option<LogFile>,
    /// Whether each of the two has commits that the database lacks.
    is_active_needed: bool,
    is_other_needed: bool,
    /// Sealed by commits that have failed.
    unlogged: Changes,
}

impl Journal {
    pub fn read_only(parts: Parts, sequence: u64) -> Journal {
        Journal {
            parts,
            writer: None,
            checkpointing: Mutex::default(),
            log: None,
            log_bytes: AtomicU64::new(0),
            sequence: AtomicU64::new(sequence),
        }
    }

    pub fn writable(parts: Parts, writer: Arc<PackWriter>, files: LogFiles) -> Journal {
        let log_bytes = AtomicU64::new(files.active.end + files.other.end);
        let log = Log {
            active: files.active,
            other: Some(files.other),
            is_active_needed: files.is_needed[0],
            is_other_needed: files.is_needed[1],
            unlogged: Changes::default(),
        };
        Journal {
            writer: Some(writer),
            log: Some(Mutex::new(log)),
            log_bytes,
            ..Journal::read_only(parts, files.sequence)
        }
    }

    pub fn check_writable(&self) -> Result<()> {
        self.writer()?;
        self.parts.replication.check_writable()
    }

    fn writer(&self) -> Result<&PackWriter> {
        let writer = self.writer.as_ref().ok_or(Error::ReadOnly)?;
        writer.check()?;
        Ok(writer)
    }

    /// Has the store take no more changes, since what its disk now holds is unknown.
    pub fn fail(&self, why: Error) -> Error {
        match &self.writer {
            Some(writer) => writer.fail(why),
            None => why,
        }
    }

    /// The number of the last commit.
    pub fn sequence(&self) -> u64 {
        self.sequence.load(SeqCst)
    }

    /// When this returns, every transaction that had ended before is durable.
    pub fn commit(&self) -> Result<()> {
        self.commit_releasing(())
    }

    /// The same, and drops `guard` as soon as it is settled what the commit holds. Where the disk
    /// has no space for the log, the database may still have free pages.
    pub fn commit_releasing<G>(&self, guard: G) -> Result<()> {
        match self.commit_to_log(guard) {
            Err(Error::NoSpace) => self.checkpoint(),
            result => result.map(drop),
        }
    }

    /// Commits through the log alone, and returns the rows as they were while `guard` was held.
    pub fn commit_to_log<G>(&self, guard: G) -> Result<ReadView> {
        if let Some(log) = &self.log {
            let mut log = log.lock();
            let updates = self.seal(&mut log, OpenPacks::Keep)?;
            drop(guard);
            self.write_log_record(&mut log, &updates)?;
            return Ok(self.parts.meta.committed());
        }
        Ok(self.parts.meta.committed())
    }

    /// Makes all that was appended durable in the packs themselves.
    #[track_caller]
    pub fn sync_packs(&self) -> Result<()> {
        self.writer()?.sync()
    }

    /// Has the chosen open packs take no more records. The next commit lets them be reclaimed.
    pub fn close_packs(&self, should_close: impl Fn(PackId) -> bool) {
        if let Some(writer) = &self.writer {
            writer.close(should_close);
        }
    }

    pub fn sync_ahead(&self, stream: Stream) {
        if let Some(writer) = &self.writer {
            writer.sync_ahead(stream);
        }
    }

    /// Whether the next commit closes a pack.
    pub fn has_packs_to_close(&self) -> bool {
        self.writer
            .as_ref()
            .is_some_and(|writer| writer.has_packs_to_close())
    }

    /// Ends the commit's last transaction, which describes the packs as they now are.
    fn seal(&self, log: &mut Log, open_packs: OpenPacks) -> Result<Vec<PackUpdate>> {
        let writer = self.writer()?;
        let sequence = self.sequence() + 1;
        let (updates, sealed) = self.parts.meta.seal(|txn| {
            if open_packs == OpenPacks::Close {
                writer.close(|_| true);
            }
            let updates = writer.updates();
            if updates.is_empty() && txn.uncommitted().is_empty() {
                return Ok(updates);
            }
            for update in &updates {
                catalog::set_entry(txn, update.pack, Some(update.entry))?;
            }
            // Read after the sizes, so that it is above the id of every record within them.
            let next = self.parts.ids.next();
            if txn.get(&next_id())?.is_none_or(|stored| stored < next) {
                txn.put(&next_id(), &next);
            }
            backlog::record(txn, sequence)?;
            txn.put(&sequence_row(), &sequence);
            Ok(updates)
        })?;
        log.unlogged.absorb(sealed);
        Ok(updates)
    }

    fn write_log_record(&self, log: &mut Log, updates: &[PackUpdate]) -> Result<()> {
        if log.unlogged.is_empty() {
            return Ok(());
        }
        let writer = self.writer()?;
        let rows = log.unlogged.to_bytes();
        let tails = writer.sync_for_commit(updates)?;
        let len = rows.len() + tails.iter().map(|tail| tail.bytes.len()).sum::<usize>();
        let record = LogRecord::Commit(LoggedCommit {
            sequence: self.sequence() + 1,
            rows,
            tails,
            finished: finished_packs(updates),
        });
        let before = log.active.end;
        let append = || Ok(log.active.append(&record)?);
        self.parts.space.reserve_file.backing(len as u64, append)?;
        log.active.sync().map_err(|error| writer.fail(error))?;
        log.is_active_needed = true;
        self.log_bytes.fetch_add(log.active.end - before, SeqCst);
        self.finish_commit(log, writer, updates);
        Ok(())
    }

    fn finish_commit(&self, log: &mut Log, writer: &PackWriter, updates: &[PackUpdate]) {
        self.sequence.fetch_add(1, SeqCst);
        writer.finish_commit(updates);
        let changes = std::mem::take(&mut log.unlogged);
        self.parts.replication.committed(
            &changes,
            &self.parts.meta.committed(),
            &finished_packs(updates),
        );
    }

    /// Commits, and writes all committed rows to the database.
    pub fn checkpoint(&self) -> Result<()> {
        self.checkpoint_if_pressure(0)
    }

    /// Does a checkpoint if one is due. Long work calls this often.
    pub fn checkpoint_if_due(&self) -> Result<()> {
        if self.pressure() > 0 {
            self.checkpoint_if_pressure(1)
        } else {
            Ok(())
        }
    }

    /// How urgently a checkpoint is needed: from 1 it is due, and from 2 writers should wait.
    pub fn pressure(&self) -> u64 {
        if self.log.is_none() {
            return 0;
        }
        let Parts {
            meta,
            space,
            unsaved_limit,
            ..
        } = &self.parts;
        let log_limit = LOG_LIMIT
            .max(*unsaved_limit as u64 / 8)
            .min(space.log_size());
        // A row takes about a third as much in the log as in memory.
        let log_bytes = self.log_bytes.load(SeqCst) + meta.uncommitted_bytes() as u64 / 3;
        (log_bytes / log_limit).max((meta.unsaved_bytes() / unsaved_limit.max(&1)) as u64)
    }

    fn checkpoint_if_pressure(&self, least_pressure: u64) -> Result<()> {
        let Some(log) = &self.log else { return Ok(()) };
        let mut damage = self.checkpointing.lock();
        if self.pressure() < least_pressure {
            return Ok(());
        }
        if let Some(why) = &*damage {
            self.commit_to_log(())?;
            return Err(Error::metadata(why));
        }
        let result = self.run_checkpoint(log);
        if let Err(Error::Metadata(why)) = &result {
            *damage = Some(why.clone());
        }
        result
    }

    fn run_checkpoint(&self, log_mutex: &Mutex<Log>) -> Result<()> {
        let writer = self.writer()?;
        let meta = &self.parts.meta;
        let mut log = log_mutex.lock();
        let updates = self.seal(&mut log, OpenPacks::Keep)?;
        match self.write_log_record(&mut log, &updates) {
            // The database may have free pages where the disk has no space for the log.
            Err(Error::NoSpace) => {
                writer.sync()?;
                self.save(&meta.begin_checkpoint())?;
                meta.end_checkpoint();
                self.finish_commit(&mut log, writer, &updates);
                log.is_active_needed = true;
            }
            result => result?,
        }
        if !log.is_active_needed && !log.is_other_needed {
            return Ok(());
        }
        let changes = meta.begin_checkpoint();
        let sequence = self.sequence();
        log.rotate();
        drop(log);

        writer.sync()?;
        self.save_in_slices(&changes)?;
        meta.end_checkpoint();

        let mut other = log_mutex.lock().other.take().ok_or(Error::Bug)?;
        other.reset(sequence);
        let mut log = log_mutex.lock();
        log.other = Some(other);
        log.is_other_needed = false;
        self.log_bytes.store(
            if log.is_active_needed {
                log.active.end
            } else {
                0
            },
            SeqCst,
        );
        Ok(())
    }

    /// A save takes new pages, and frees the old ones only afterwards. On a full disk the rows are
    /// therefore saved a few at a time. The log covers them until the last slice has its number.
    fn save_in_slices(&self, changes: &Changes) -> Result<()> {
        let slice_rows = (self.parts.space.free()? / WORST_ROW_COST).max(16) as usize;
        if changes.len() <= slice_rows {
            return self.save(changes);
        }
        let is_last = |key: &[u8]| key == &sequence_row().raw()[..];
        let rest = changes.iter().filter(|(key, _)| !is_last(key));
        let mut slice = Changes::default();
        for (key, value) in rest.chain(changes.iter().filter(|(key, _)| is_last(key))) {
            if slice.len() == slice_rows {
                self.save(&std::mem::take(&mut slice))?;
            }
            slice.set(key.into(), value.map(Arc::from));
        }
        self.save(&slice)
    }

    fn save(&self, changes: &Changes) -> Result<()> {
        let Parts { meta, space, .. } = &self.parts;
        match space.reserve_file.all_backing(|| meta.save(changes)) {
            Err(error @ (Error::NoSpace | Error::Metadata(_))) => Err(error),
            Err(error) => Err(self.writer()?.fail(error)),
            Ok(()) => Ok(()),
        }
    }
}

impl Commits for Journal {
    fn commit(&self) -> Result<()> {
        Journal::commit(self)
    }

    fn commit_closed(&self, on_committed: &mut dyn FnMut(ReadView)) -> Result<()> {
        let mut log = self.log.as_ref().ok_or(Error::ReadOnly)?.lock();
        let updates = self.seal(&mut log, OpenPacks::Close)?;
        self.write_log_record(&mut log, &updates)?;
        on_committed(self.parts.meta.committed());
        Ok(())
    }
}

impl Log {
    /// Sends later commits to the other file, unless a checkpoint that has failed still needs that.
    fn rotate(&mut self) {
        if !self.is_other_needed
            && let Some(other) = &mut self.other
        {
            std::mem::swap(&mut self.active, other);
            self.is_active_needed = false;
            self.is_other_needed = true;
        }
    }
}

fn finished_packs(updates: &[PackUpdate]) -> Vec<PackId> {
    updates
        .iter()
        .filter(|update| update.is_final)
        .map(|update| update.pack)
        .collect()
}
