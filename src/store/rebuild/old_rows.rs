//! The rows that a rebuild may take a tree from, other than the metadata backup.

use super::salvage::{Gaps, scan_around};
use crate::base::Result;
use crate::meta::{self, Meta, Rows, RowsExt, Table};
use crate::store::config::StoreConfig;
use crate::store::journal::migrate::checkpoint_row;
use crate::store::journal::recovery::{self, sequence_row};
use crate::store::leftovers;
use crate::store::options::{Backend, Options};

/// The rows of the store's copy are fetched into this file, which loses its name at once.
const FETCHED: &str = "meta.redb.fetched";

/// Where the tree came from.
#[derive(Clone, Copy, Debug)]
pub enum Source {
    /// The old database, with the metadata backup for any bad pages. It may be older than the packs.
    Database,
    /// The same, less the rows on bad pages that no backup has as they last were.
    PartOfDatabase,
    /// The store's copy elsewhere.
    Replica,
    /// The metadata backup, made at `time` in seconds since 1970.
    MetadataBackup {
        time: u64,
        lost_pages: u64,
    },
    Nowhere,
}

/// Rows that hold a tree.
pub struct OldRows {
    pub meta: Meta,
    /// Their last commit.
    pub sequence: u64,
    pub source: Source,
    /// Whether the whole log could be applied to them, and the packs are no newer.
    pub is_current: bool,
    /// What cannot be read, in any table.
    pub gaps: Gaps,
}

impl OldRows {
    /// A copy that is out of reach is an error, since an older tree would be published over its own.
    pub fn of_replica(
        backend: &Backend,
        options: &Options,
        config: &StoreConfig,
    ) -> Result<Option<OldRows>> {
        if !config.has_bucket {
            return Ok(None);
        }
        let disk = &backend.disk;
        let meta = Meta::create(disk.clone(), FETCHED, options.memory.database_cache())?;
        disk.remove(FETCHED)?;
        if !backend.replication.fetch_rows(&meta)? {
            return Ok(None);
        }
        Ok(last_commit(&meta.read())?.map(|sequence| OldRows {
            meta,
            sequence,
            source: Source::Replica,
            is_current: true,
            gaps: Gaps::default(),
        }))
    }

    /// The old database, if it opens.
    pub fn of_database(
        backend: &Backend,
        options: &Options,
        config: &StoreConfig,
    ) -> Option<OldRows> {
        let cache = options.memory.database_cache();
        let meta = Meta::open(backend.disk.clone(), meta::FILE, false, cache).ok()?;
        let log = recovery::replay(backend, &meta, config.salt).ok();
        let sequence = match &log {
            Some(log) => log.sequence(),
            None => {
                recovery::replay_sound_commits(&*backend.disk, &meta, &config.salt).ok()?;
                last_commit(&meta.read()).ok()??
            }
        };
        // A bad page may keep it from telling, and is no sign of age.
        let is_behind = leftovers::are_needed(backend, config, &meta.read());
        let mut gaps = Gaps::default();
        for table in Table::ALL {
            scan_around(&meta.read(), table, &mut gaps, &mut |_, _| Ok(true)).ok()?;
        }
        Some(OldRows {
            meta,
            sequence,
            source: Source::Database,
            is_current: log.is_some() && config.has_log && !matches!(is_behind, Ok(Some(_))),
            gaps,
        })
    }
}

fn last_commit(rows: &dyn Rows) -> Result<Option<u64>> {
    match rows.get(&sequence_row())? {
        Some(sequence) => Ok(Some(sequence)),
        None => Ok(rows
            .get(&checkpoint_row())?
            .map(|checkpoint| checkpoint.sequence)),
    }
}
