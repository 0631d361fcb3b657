//! How a store is opened.

use std::sync::Arc;
use std::time::Duration;

use super::config::StoreConfig;
use super::replication::{NoReplication, Replication};
use crate::base::memory::Memory;
use crate::chunk::Device;
use crate::disk::Disk;
use crate::index::IndexKind;
use crate::pack::{Healer, LocalPacks, PackLayout, PackStorage, Packs};

/// How a store is used this time. None of it is kept.
#[derive(Clone, Debug)]
pub struct Options {
    pub writable: bool,
    pub memory: Memory,
    pub index: IndexKind,
    pub device: Device,
    /// By default it follows from the size of the disk.
    pub pack_size: Option<u64>,
    /// How many new chunks are added to the index on disk at a time. After a crash, the first write
    /// reads the descriptors of up to this many.
    pub index_batch: u64,
    /// How many threads a job starts at most. With none, its caller does the work.
    pub job_threads: usize,
    /// An idle mount optimizes the data that has been left alone this long.
    pub optimize_after: Option<Duration>,
    /// A repair may exceed it, since it needs space for a second database.
    pub keeps_max_size: bool,
    /// Whether users other than this process's may enter the directory of snapshots.
    pub shares_snapshots: bool,
}

impl Options {
    pub fn new(writable: bool, memory: Memory) -> Options {
        Options {
            writable,
            memory,
            index: IndexKind::default(),
            device: Device::default(),
            pack_size: None,
            index_batch: 16 << 10,
            job_threads: crate::base::cores(),
            optimize_after: None,
            keeps_max_size: true,
            shares_snapshots: false,
        }
    }

    /// How many threads a job may start that each take `each` bytes out of `memory`.
    pub fn affordable_threads(&self, memory: usize, each: usize) -> usize {
        self.job_threads.min((memory / each).max(1))
    }
}

/// Where a store's files are.
#[derive(Clone)]
pub struct Backend {
    /// The store's directory.
    pub disk: Arc<dyn Disk>,
    /// The packs in that directory. Only they can be unfinished after a crash.
    pub local_packs: Arc<LocalPacks>,
    /// All packs.
    pub packs: Arc<dyn PackStorage>,
    pub replication: Arc<dyn Replication>,
}

impl Backend {
    /// For a store that is all in its directory.
    pub fn local(disk: Arc<dyn Disk>) -> Backend {
        let packs = Arc::new(LocalPacks::new(disk.clone(), PackLayout::Nested));
        Backend {
            disk,
            local_packs: packs.clone(),
            packs,
            replication: Arc::new(NoReplication),
        }
    }

    /// The packs for reading, and their healer. Packs in a bucket have no parity.
    pub(super) fn open_packs(
        &self,
        config: &StoreConfig,
        heals_on_disk: bool,
    ) -> (Arc<Packs>, Arc<Healer>) {
        let packs = Arc::new(Packs::new(
            self.packs.clone(),
            config.salt,
            self.disk.cipher(),
        ));
        let directory = (!config.has_bucket).then(|| self.local_packs.clone());
        let healer = Healer::new(packs.clone(), directory, heals_on_disk);
        (packs, Arc::new(healer))
    }
}
