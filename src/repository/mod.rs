//! A store's snapshots as `backup` and `extract` use them, with no mount in the way.
//!
//! The command reads and writes the user's files itself, and asks a [`Repository`] for the rest.
//! [`Local`] is a store that this process has open. `transfer::calls` reaches one in another.

mod incoming;
mod local;
mod tree;

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::base::ChunkId;
use crate::fs::snapshot::Snapshot;
use crate::fs::snapshot::listing::Listed;
use crate::fs::{Ino, Result, Time};
use crate::ingest::{Batch, Piece};
use crate::pack::Position;
use crate::store::image::{Child, Edit};
use crate::store::{Chunk, Settings};
pub use local::Local;
pub use tree::SnapshotTree;

/// One command's use of a store. It may make one backup: `begin`, then `store` from any number of
/// threads, then `edit` in the order of the keys, and `finish`.
pub trait Repository: Sync {
    /// The snapshots of the series that were typed, or with none all, the oldest first.
    fn snapshots(&self, series: &[Vec<u8>]) -> Result<Vec<Listed>>;

    /// Finds a snapshot by its name as it was typed. It stays readable even if it is deleted.
    fn open(&self, name: &[u8]) -> Result<Opened>;

    /// The verified bytes of pages or chunks of opened snapshots, or `None` for a damaged one.
    fn read(&self, ids: &[ChunkId]) -> Result<Vec<Option<Arc<Chunk>>>>;

    /// For each chunk, where most of what it is made of is stored.
    fn locate(&self, ids: &[ChunkId]) -> Result<Vec<Position>>;

    fn begin(&self, plan: &Plan) -> Result<Outset>;

    /// Stores a batch whose spans have their places in it for offsets, as the pieces then do.
    /// `replaced` has, for each span, the chunk that the previous snapshot has there.
    fn store(
        &self,
        batch: &Batch,
        replaced: &[Option<ChunkId>],
        origin: Origin,
    ) -> Result<Vec<Piece>>;

    /// Gives the next rows of the new tree.
    fn edit(&self, edits: Vec<Edit>) -> Result<()>;

    /// Makes the snapshot, which is durable when this returns.
    fn finish(&self) -> Result<Made>;

    /// Whether each call waits for a network, so that fewer and larger ones pay, and more at once.
    fn is_far(&self) -> bool {
        false
    }

    /// How many threads are to call it, where `cores` would do the work alone.
    fn threads(&self, cores: usize) -> usize {
        match self.is_far() {
            true => cores.max(CALLS_AT_ONCE),
            false => cores,
        }
    }
}

/// Enough to fill a long link.
const CALLS_AT_ONCE: usize = 8;

/// What a batch was cut from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Origin {
    LargeFile,
    /// They get bases only from earlier backups. Among themselves, the search would take as long as all
    /// else and save a few percent, so that is left to the optimizer.
    SmallFiles,
}

/// A snapshot that can be read.
#[derive(Serialize, Deserialize)]
pub struct Opened {
    pub snapshot: Snapshot,
    pub leaves: Vec<Child>,
}

/// The snapshot that a backup is to make.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Plan {
    /// What a broken backup has left is kept for the next of this series, whatever its name.
    pub series: Vec<u8>,
    /// Whether the user has chosen that. If not, a key that is confined to a series means its own.
    pub is_series_chosen: bool,
    /// By default it is `SERIES@TIME`.
    pub name: Option<Vec<u8>>,
    /// By default it is when the backup begins.
    pub time: Option<Time>,
    /// Whether the backup only looks, and leaves the store as it is.
    pub is_dry_run: bool,
}

/// What a backup starts from.
#[derive(Serialize, Deserialize)]
pub struct Outset {
    pub settings: Settings,
    /// What the names are hashed with, in the previous snapshot too.
    pub salt: [u8; 16],
    /// The series' last backup, unless that is known to be damaged.
    pub previous: Option<Opened>,
    /// No inode of that has a higher number.
    pub last_ino: Ino,
}

/// What a backup has made.
#[derive(Serialize, Deserialize)]
pub struct Made {
    pub snapshot: Snapshot,
    /// What its new chunks and pages take in the packs.
    pub added_bytes: u64,
}
