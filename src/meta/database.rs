//! The redb database that holds the rows as of the last checkpoint.

use std::borrow::Cow;
use std::io;
use std::ops::{Bound, Range};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use redb::{
    ReadOnlyTable, ReadableDatabase, ReadableTable, ReadableTableMetadata, TableDefinition,
};

use super::Changes;
use super::checked_file::CheckedFile;
use super::key::Table;
use super::rows::{Rows, Visit};
use crate::disk::{Backlog, DiskFile};
use crate::store::{Error, Result};

type Bytes = &'static [u8];

pub struct Database {
    redb: Arc<redb::Database>,
    file: Arc<Backlog>,
}

/// The rows of one commit. They stay readable while later ones are made.
pub struct Saved {
    tables: Vec<ReadOnlyTable<Bytes, Bytes>>,
    /// Reads fail once the database is closed, and a compacted one may have replaced it.
    _database: Arc<redb::Database>,
}

fn definition(table: Table) -> TableDefinition<'static, Bytes, Bytes> {
    TableDefinition::new(table.name())
}

fn convert(error: impl Into<redb::Error>) -> Error {
    use io::ErrorKind::{InvalidData, UnexpectedEof};
    match error.into() {
        redb::Error::Io(error) if !matches!(error.kind(), InvalidData | UnexpectedEof) => {
            error.into()
        }
        redb::Error::Io(error) => Error::metadata(error),
        redb::Error::PreviousIo => Error::metadata("an earlier read or write of it failed"),
        error => Error::metadata(error),
    }
}

impl Database {
    /// Opens the database in `file`, or makes one if the file is empty.
    pub fn open(file: Arc<dyn DiskFile>, cache: usize) -> Result<Database> {
        let is_new = file.size()? == 0;
        let file = Arc::new(Backlog::over(file));
        // The header is the one page that we do not check, and redb asserts things about it.
        let opened = catch_unwind(AssertUnwindSafe(|| {
            redb::Builder::new()
                .set_cache_size(cache)
                .create_with_backend(CheckedFile(file.clone()))
        }));
        let opened = opened.map_err(|_| Error::metadata("its header is malformed"))?;
        let database = Database {
            redb: Arc::new(opened.map_err(convert)?),
            file,
        };
        if is_new {
            database.save(&Changes::default())?;
        }
        Ok(database)
    }

    /// Writes the changes durably, all or none. On a full disk it may be called again.
    pub fn save(&self, changes: &Changes) -> Result<()> {
        self.file.catch_up()?;
        let mut transaction = self.redb.begin_write().map_err(convert)?;
        // Otherwise opening after a crash reads the whole file.
        transaction.set_quick_repair(true);
        let mut changes = changes.iter().peekable();
        for table in Table::ALL {
            let mut rows = transaction.open_table(definition(table)).map_err(convert)?;
            while let Some((key, value)) =
                changes.next_if(|(key, _)| key.first() == Some(&(table as u8)))
            {
                match value {
                    Some(value) => rows.insert(&key[1..], value),
                    None => rows.remove(&key[1..]),
                }
                .map_err(convert)?;
            }
        }
        transaction.commit().map_err(convert)?;
        Ok(self.file.catch_up()?)
    }

    pub fn saved(&self) -> Result<Saved> {
        let transaction = self.redb.begin_read().map_err(convert)?;
        let tables = Table::ALL
            .iter()
            .map(|&table| transaction.open_table(definition(table)).map_err(convert));
        Ok(Saved {
            tables: tables.collect::<Result<_>>()?,
            _database: self.redb.clone(),
        })
    }
}

impl Saved {
    /// About what a fresh database of these rows would take. Reads all of them.
    pub fn needed_bytes(&self) -> Result<u64> {
        self.tables.iter().try_fold(0, |sum, table| {
            let stats = table.stats().map_err(convert)?;
            Ok(sum + stats.stored_bytes() + stats.metadata_bytes())
        })
    }

    fn table<'k>(&self, key: &'k [u8]) -> Option<(&ReadOnlyTable<Bytes, Bytes>, &'k [u8])> {
        let (&table, rest) = key.split_first()?;
        Some((self.tables.get(usize::from(table))?, rest))
    }
}

impl Rows for Saved {
    fn get_raw(&self, key: &[u8]) -> Result<Option<Cow<'_, [u8]>>> {
        let (table, key) = self.table(key).ok_or(Error::Bug)?;
        Ok(table
            .get(key)
            .map_err(convert)?
            .map(|value| value.value().to_vec().into()))
    }

    fn scan_raw(&self, keys: Range<&[u8]>, visit: &mut Visit<'_>) -> Result<bool> {
        let (table, start) = self.table(keys.start).ok_or(Error::Bug)?;
        let end = keys
            .end
            .strip_prefix(&keys.start[..1])
            .map_or(Bound::Unbounded, Bound::Excluded);
        let mut whole_key = super::RawKey::from_slice(&keys.start[..1]);
        for row in table
            .range((Bound::Included(start), end))
            .map_err(convert)?
        {
            let (key, value) = row.map_err(convert)?;
            whole_key.truncate(1);
            whole_key.extend_from_slice(key.value());
            if !visit(&whole_key, value.value())? {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
