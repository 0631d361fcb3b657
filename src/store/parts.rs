//! An open store, and what anyone may ask of it. Growing it takes a permit from the door.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use parking_lot::Mutex;

use super::chunks::{ChunkReader, ChunkStore, Pins};
use super::collector::Collector;
use super::config::{self, StoreConfig};
use super::config_file::ConfigFile;
use super::image::BackupParts;
use super::journal::Journal;
use super::options::{Backend, Options};
use super::replication::Commits;
use super::roster::Roster;
use super::settings::Settings;
use super::space::{Permit, Space};
use crate::base::{ChunkId, Error, Result};
use crate::disk::Capacity;
use crate::meta::{Meta, ReadView};
use crate::pack::{self, Healer, PackId, Packs, Stream};

/// The parts of an open store. Each owns its state.
pub struct Store {
    pub(super) backend: Backend,
    pub(super) options: Options,
    pub(super) config: Arc<ConfigFile>,
    pub(super) meta: Arc<Meta>,
    pub(super) space: Arc<Space>,
    pub(super) packs: Arc<Packs>,
    pub(super) healer: Arc<Healer>,
    pub(super) reader: Arc<ChunkReader>,
    pub(super) chunks: ChunkStore,
    pub(super) journal: Journal,
    pub(super) collector: Collector,
    pub(super) roster: Roster<Store>,
    /// The first pack that may have been written since the store was opened.
    pub(super) first_new_pack: PackId,
    pub(super) user_changes: AtomicU64,
    /// The right to reclaim for users' data, and for upkeep. Each has the version of the rows when
    /// that last failed. Until they change, it would fail again.
    pub(super) failed_to_reclaim_at: [Mutex<Option<u64>>; 2],
}

impl Store {
    /// The newest rows.
    pub fn rows(&self) -> ReadView {
        self.meta.read()
    }

    /// The rows as of the last commit.
    pub fn committed_rows(&self) -> ReadView {
        self.meta.committed()
    }

    pub fn reader(&self) -> &ChunkReader {
        &self.reader
    }

    pub fn packs(&self) -> &Packs {
        &self.packs
    }

    pub fn healer(&self) -> &Healer {
        &self.healer
    }

    pub fn collector(&self) -> &Collector {
        &self.collector
    }

    /// An empty set of chunks that are kept from being reclaimed.
    pub fn pins(&self) -> Pins {
        self.chunks.pins()
    }

    pub fn options(&self) -> &Options {
        &self.options
    }

    pub fn config(&self) -> StoreConfig {
        self.config.get()
    }

    /// Whether the file of the settings and its copy are both sound.
    pub fn has_whole_config(&self) -> bool {
        self.config.is_whole()
    }

    pub fn settings(&self) -> Settings {
        self.config.settings()
    }

    pub fn salt(&self) -> [u8; 16] {
        self.config.salt()
    }

    /// The size that a group may reach with this chunk: about `wanted`, or zero in a store that may
    /// have none. A large group outweighs a pack's padding, so in an encrypted store it ends where
    /// only the key can tell.
    pub fn group_size(&self, wanted: usize, chunk: ChunkId) -> usize {
        let size = self.config.group_size(wanted);
        let cipher = self.backend.disk.cipher();
        size - cipher.map_or(0, |it| {
            it.draw("group", [chunk.0, 0], size as u64 / 8) as usize
        })
    }

    /// The size of the store's disk, and how much of it users may still fill.
    pub fn capacity(&self) -> Result<Capacity> {
        self.space.capacity()
    }

    /// What the store's own files take on its disk: all but the packs and their parity.
    pub fn bytes_beside_packs(&self) -> Result<u64> {
        let disk = &self.backend.disk;
        let mut bytes = disk.usage(config::COPY)?;
        for name in disk.list("")? {
            if name != pack::DIRECTORY {
                bytes += disk.usage(&name)?;
            }
        }
        Ok(bytes)
    }

    /// Whether saving space now counts for more than saving time.
    pub fn is_nearly_full(&self) -> bool {
        self.space.is_tight().unwrap_or(false)
    }

    /// The most that upkeep should ask for at a time.
    pub fn largest_step(&self) -> u64 {
        self.space.pack_size()
    }

    /// Opens the indexes. That may take long the first time, so a writer does it before any lock.
    pub fn prepare_indexes(&self) -> Result<()> {
        self.chunks.indexes().map(drop)
    }

    /// Has the optimizer keep the chunk and its bases in small groups.
    pub fn note_random_read(&self, id: ChunkId) -> Result<()> {
        match self.options.writable && !self.space.was_exhausted() {
            true => self.chunks.note_random_read(id),
            false => Ok(()),
        }
    }

    pub fn check_writable(&self) -> Result<()> {
        self.journal.check_writable()
    }

    /// When this returns, every transaction that had ended before is durable.
    pub fn commit(&self) -> Result<()> {
        self.journal.commit()
    }

    /// Has a busy stream sync its next records itself, so that commits need not wait for them.
    pub fn sync_ahead(&self, stream: Stream) {
        self.journal.sync_ahead(stream);
    }

    /// Commits, and drops `guard` as soon as it is settled what the commit holds.
    pub fn commit_releasing<G>(&self, guard: G) -> Result<()> {
        self.journal.commit_releasing(guard)
    }

    /// Commits such that all records so far are durable in their packs, and not in the log alone.
    #[track_caller]
    pub fn commit_to_packs(&self) -> Result<()> {
        self.journal.commit()?;
        self.journal.sync_packs()
    }

    /// Commits such that the packs before `end` take no more records.
    pub fn close_packs_before(&self, end: PackId) -> Result<()> {
        self.journal.close_packs(|pack| pack < end);
        self.journal.commit()
    }

    /// Commits, and writes all rows to the database.
    pub fn save_all(&self) -> Result<()> {
        self.journal.checkpoint()
    }

    /// Writes the committed rows to the database if that can be done. If not, the log has them all.
    pub fn tidy(&self) -> Result<()> {
        if !self.options.writable || self.space.is_exhausted()? {
            return Ok(());
        }
        match self.journal.checkpoint() {
            Err(Error::NoSpace | Error::Metadata(_)) => Ok(()),
            result => result,
        }
    }

    /// Whether a change counts as durable only once [`Self::await_replication`] has returned.
    pub fn is_replicated_at_once(&self) -> bool {
        self.backend.replication.is_synchronous()
    }

    /// Follows a commit that a user has asked for, and waits for the store's copy if that is wanted.
    pub fn await_replication(&self) -> Result<()> {
        match self.is_replicated_at_once() {
            true => self.backend.replication.flush(&self.journal),
            false => Ok(()),
        }
    }

    /// The commits, for whoever copies the store elsewhere.
    pub fn commits(&self) -> &dyn Commits {
        &self.journal
    }

    /// For the follower of a store that another machine writes.
    pub fn followed_database(&self) -> &Meta {
        assert!(!self.options.writable);
        &self.meta
    }

    /// What the metadata backup works with.
    pub fn backup_parts(&self, _: &Permit) -> BackupParts<'_> {
        BackupParts {
            meta: &self.meta,
            journal: &self.journal,
            chunks: &self.chunks,
            reader: &self.reader,
            hash: self.settings().hash,
        }
    }
}
