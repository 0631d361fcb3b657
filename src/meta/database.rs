//! The redb database that holds the rows as of the last checkpoint.

use std::borrow::Cow;
use std::io;
use std::ops::{Bound, Range};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use redb::{
    ReadOnlyTable, ReadableDatabase, ReadableTable, ReadableTableMetadata, TableDefinition,
};

use super::changes::Changes;
use super::checked_file::{CheckedFile, isolate_read_errors};
use super::key::{RawKey, Table};
use super::rows::{Rows, Visit};
use crate::base::{Error, Result};
use crate::crypto::Cipher;
use crate::disk::{DiskFile, OverflowFile, is_bad_sector};

type Bytes = &'static [u8];

/// Has one row, with the bytes that all other rows take in full pages. It tells how much of the
/// file is waste, which would otherwise take a read of every page.
const USAGE: TableDefinition<(), u64> = TableDefinition::new("usage");
/// What redb keeps for a row beside its key and value.
const ROW_OVERHEAD: usize = 8;

/// The open database file.
pub struct Database {
    redb: Arc<redb::Database>,
    file: Arc<OverflowFile>,
    cipher: Option<Arc<Cipher>>,
    cache: usize,
    has_bad_page: Arc<AtomicBool>,
}

/// The rows of one commit. They stay readable while later ones are made.
pub struct Saved {
    tables: Vec<ReadOnlyTable<Bytes, Bytes>>,
    /// Reads fail once the database is closed, and a compacted one may have replaced it.
    _database: Arc<redb::Database>,
    has_bad_page: Arc<AtomicBool>,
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

fn open_redb(
    file: &Arc<OverflowFile>,
    cipher: &Option<Arc<Cipher>>,
    cache: usize,
) -> Result<Arc<redb::Database>> {
    // The header is the one page that we do not check, and redb asserts things about it.
    let opened = catch_unwind(AssertUnwindSafe(|| {
        redb::Builder::new()
            .set_cache_size(cache)
            .create_with_backend(CheckedFile::new(file.clone(), cipher.clone()))
    }));
    let opened = opened.map_err(|_| Error::metadata("its header is malformed"))?;
    Ok(Arc::new(opened.map_err(convert)?))
}

impl Database {
    /// Opens the database in `file`, or makes one if the file is empty.
    pub fn open(
        file: Arc<dyn DiskFile>,
        cipher: Option<Arc<Cipher>>,
        cache: usize,
    ) -> Result<Database> {
        let is_new = file.size()? == 0;
        if is_new {
            file.overwrite_in_place();
        }
        let file = Arc::new(OverflowFile::over(file));
        let database = Database {
            redb: open_redb(&file, &cipher, cache)?,
            cipher,
            file,
            cache,
            has_bad_page: Arc::default(),
        };
        if is_new {
            database.save_with_usage(&Changes::default(), Some(0))?;
        }
        Ok(database)
    }

    /// After a save has met a damaged page, redb refuses even reads until it is opened again.
    pub fn reopen(&mut self) -> Result<()> {
        self.redb = open_redb(&self.file, &self.cipher, self.cache)?;
        Ok(())
    }

    /// Writes the changes durably, all or none. On a full disk it may be called again.
    pub fn save(&self, changes: &Changes) -> Result<()> {
        self.save_with_usage(changes, self.usage()?)
    }

    fn save_with_usage(&self, changes: &Changes, mut usage: Option<u64>) -> Result<()> {
        self.file.catch_up()?;
        let mut transaction = self.redb.begin_write().map_err(convert)?;
        // Otherwise opening after a crash reads the whole file.
        transaction.set_quick_repair(true);
        let mut changes = changes.iter().peekable();
        for table in Table::ALL {
            let mut rows = transaction.open_table(definition(table)).map_err(convert)?;
            while let Some((key, value)) = changes.next_if(|(key, _)| key[0] == table as u8) {
                let key = &key[1..];
                let old = match value {
                    Some(value) => rows.insert(key, value),
                    None => rows.remove(key),
                };
                let bytes = |value: &[u8]| (key.len() + value.len() + ROW_OVERHEAD) as u64;
                let removed = old.map_err(convert)?.map_or(0, |old| bytes(old.value()));
                usage = usage.map(|usage| (usage + value.map_or(0, bytes)).saturating_sub(removed));
            }
        }
        if let Some(usage) = usage {
            let mut table = transaction.open_table(USAGE).map_err(convert)?;
            table.insert((), usage).map_err(convert)?;
        }
        transaction.commit().map_err(convert)?;
        Ok(self.file.catch_up()?)
    }

    /// About what a fresh database of these rows would take. A database that does not keep this
    /// figure yet is read once for it.
    pub fn needed_bytes(&self) -> Result<u64> {
        if let Some(usage) = self.usage()? {
            return Ok(usage);
        }
        let mut usage = 0;
        let saved = self.saved()?;
        for table in &saved.tables {
            let stats = saved.reading(|| table.stats())?;
            usage += stats.stored_bytes() + stats.metadata_bytes();
        }
        self.save_with_usage(&Changes::default(), Some(usage))?;
        Ok(usage)
    }

    fn usage(&self) -> Result<Option<u64>> {
        let transaction = self.redb.begin_read().map_err(convert)?;
        match transaction.open_table(USAGE) {
            Err(redb::TableError::TableDoesNotExist(_)) => Ok(None),
            table => {
                let table = table.map_err(convert)?;
                Ok(table.get(()).map_err(convert)?.map(|usage| usage.value()))
            }
        }
    }

    pub fn saved(&self) -> Result<Saved> {
        let transaction = self.redb.begin_read().map_err(convert)?;
        let tables = Table::ALL
            .iter()
            .map(|&table| transaction.open_table(definition(table)).map_err(convert));
        Ok(Saved {
            tables: tables.collect::<Result<_>>()?,
            _database: self.redb.clone(),
            has_bad_page: self.has_bad_page.clone(),
        })
    }
}

impl Saved {
    /// Whether a read of any commit's rows has met one.
    pub fn has_bad_page(&self) -> bool {
        self.has_bad_page.load(Relaxed)
    }

    /// Runs a read, whose failure then concerns nobody else.
    fn reading<T>(&self, read: impl FnOnce() -> Result<T, redb::StorageError>) -> Result<T> {
        let note = |error: &io::Error| {
            let is_damage = error.kind() == io::ErrorKind::InvalidData || is_bad_sector(error);
            self.has_bad_page.fetch_or(is_damage, Relaxed);
        };
        let read = isolate_read_errors(read).inspect_err(note);
        read.map_err(convert)?.map_err(convert)
    }

    fn table<'k>(&self, key: &'k [u8]) -> Option<(&ReadOnlyTable<Bytes, Bytes>, &'k [u8])> {
        let (&table, rest) = key.split_first()?;
        Some((self.tables.get(usize::from(table))?, rest))
    }
}

impl Rows for Saved {
    fn get_raw(&self, key: &[u8]) -> Result<Option<Cow<'_, [u8]>>> {
        let (table, key) = self.table(key).ok_or(Error::Bug)?;
        let value = self.reading(|| table.get(key))?;
        Ok(value.map(|value| value.value().to_vec().into()))
    }

    fn scan_raw(&self, keys: Range<&[u8]>, visit: &mut Visit<'_>) -> Result<bool> {
        let (table, start) = self.table(keys.start).ok_or(Error::Bug)?;
        let end = keys
            .end
            .strip_prefix(&keys.start[..1])
            .map_or(Bound::Unbounded, Bound::Excluded);
        let mut whole_key = RawKey::from_slice(&keys.start[..1]);
        let mut rows = self.reading(|| table.range((Bound::Included(start), end)))?;
        while let Some((key, value)) = self.reading(|| rows.next().transpose())? {
            whole_key.truncate(1);
            whole_key.extend_from_slice(key.value());
            if !visit(&whole_key, value.value())? {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
