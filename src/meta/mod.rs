//! The metadata: ordered rows in three layers.
//!
//! A transaction lands in `fresh`, in memory. A commit moves `fresh` into `sealed`, and a
//! checkpoint writes `sealed` to the database. So an operation costs no redb transaction, readers
//! never wait for the disk, and an operation that fails or panics leaves nothing behind.

mod changes;
mod checked_file;
mod database;
mod key;
mod rows;
mod shrink;
mod stage;

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock, RwLockReadGuard, RwLockUpgradableReadGuard};
use serde::Serialize;

pub use changes::Changes;
use database::{Database, Saved};
pub use key::{Key, List, RawKey, State, Table, take_number};
pub use rows::{ALL, Rows, RowsExt, Visit, decode, encode};

use crate::disk::{Disk, Shadow, if_present};
use crate::store::{Error, Result};

pub const FILE: &str = "meta.redb";
/// A database that a repair is making.
pub const REBUILT: &str = "meta.redb.rebuilt";

pub struct Meta {
    disk: Arc<dyn Disk>,
    cache: usize,
    /// The upgradable lock is the right to run a transaction; readers go on beside it.
    layers: RwLock<Layers>,
    writer: Mutex<Writer>,
}

struct Writer {
    /// `None` only after a shrunk copy failed to take its place.
    database: Option<Database>,
    /// While the database is being copied: what was saved since the copy began.
    missed: Option<Changes>,
    rows_saved: u64,
}

/// The newest rows.
pub struct Layers {
    fresh: Changes,
    moment: ReadView,
}

/// The rows as of one commit, unaffected by what happens later.
#[derive(Clone)]
pub struct ReadView {
    sealed: Arc<Changes>,
    saved: Arc<Saved>,
}

/// Changes that land together or not at all. It reads its own writes.
pub struct Txn<'a> {
    changes: Changes,
    below: &'a dyn Rows,
}

impl Meta {
    /// Makes an empty database under `name`.
    pub fn create(disk: Arc<dyn Disk>, name: &str, cache: usize) -> Result<Meta> {
        let database = Database::open(disk.create(name)?, cache)?;
        Meta::new(disk, database, cache)
    }

    pub fn open(disk: Arc<dyn Disk>, name: &str, writable: bool, cache: usize) -> Result<Meta> {
        let mut file = match if_present(disk.open(name))? {
            Some(file) if file.size()? > 0 => file,
            _ => return Err(Error::metadata(format!("{name} is missing or empty"))),
        };
        if writable {
            if_present(disk.remove(shrink::COPY))?;
            if_present(disk.remove(REBUILT))?;
        } else {
            file = Arc::new(Shadow::over(file)?);
        }
        Meta::new(disk, Database::open(file, cache)?, cache)
    }

    fn new(disk: Arc<dyn Disk>, database: Database, cache: usize) -> Result<Meta> {
        let moment = ReadView {
            sealed: Arc::default(),
            saved: Arc::new(database.saved()?),
        };
        let layers = RwLock::new(Layers {
            fresh: Changes::default(),
            moment,
        });
        let writer = Mutex::new(Writer {
            database: Some(database),
            missed: None,
            rows_saved: 0,
        });
        Ok(Meta {
            disk,
            cache,
            layers,
            writer,
        })
    }

    /// The newest rows. Transactions wait while this is held, so hold it briefly, and only once.
    pub fn read(&self) -> RwLockReadGuard<'_, Layers> {
        self.layers.read()
    }

    /// The rows as of the last commit, for long reads.
    pub fn committed(&self) -> ReadView {
        self.read().moment.clone()
    }

    pub fn write<T, E>(&self, change: impl FnOnce(&mut Txn<'_>) -> Result<T, E>) -> Result<T, E> {
        let layers = self.layers.upgradable_read();
        let mut txn = Txn {
            changes: Changes::default(),
            below: &*layers,
        };
        let value = change(&mut txn)?;
        let changes = txn.changes;
        if !changes.is_empty() {
            RwLockUpgradableReadGuard::upgrade(layers)
                .fresh
                .absorb(changes);
        }
        Ok(value)
    }

    /// The memory that the changes since the last checkpoint take.
    pub fn unsaved(&self) -> usize {
        let layers = self.read();
        layers.fresh.memory() + layers.moment.sealed.memory()
    }

    /// Ends the current commit. `inspect` sees its changes.
    pub(crate) fn seal<T>(&self, inspect: impl FnOnce(&Changes) -> T) -> T {
        let layers = self.layers.upgradable_read();
        let value = inspect(&layers.fresh);
        let mut layers = RwLockUpgradableReadGuard::upgrade(layers);
        let fresh = std::mem::take(&mut layers.fresh);
        Arc::make_mut(&mut layers.moment.sealed).absorb(fresh);
        value
    }

    /// Adds changes to the last commit: those read from the log, or a checkpoint's own notes.
    pub(crate) fn amend(&self, changes: Changes) {
        Arc::make_mut(&mut self.layers.write().moment.sealed).absorb(changes);
    }

    /// Writes the sealed changes to the database. The caller keeps `seal` from running meanwhile.
    pub(crate) fn save(&self) -> Result<()> {
        let mut writer = self.writer.lock();
        let sealed = self.committed().sealed;
        let database = writer.database.as_ref().ok_or(Error::Failed)?;
        database.save(&sealed)?;
        let moment = ReadView {
            sealed: Arc::default(),
            saved: Arc::new(database.saved()?),
        };
        let _dropped_outside_the_lock = std::mem::replace(&mut self.layers.write().moment, moment);
        writer.rows_saved += sealed.iter().count() as u64;
        if let Some(missed) = &mut writer.missed {
            missed.absorb(Arc::unwrap_or_clone(sealed));
        }
        writer.missed.take_if(|missed| missed.memory() > self.cache);
        Ok(())
    }
}

impl ReadView {
    pub(crate) fn has_unsaved_rows(&self) -> bool {
        !self.sealed.is_empty()
    }
}

impl Txn<'_> {
    pub fn put<V: Serialize>(&mut self, key: &Key<V>, value: &V) {
        self.set_raw(key.raw(), Some(&encode(value)));
    }

    pub fn delete<V>(&mut self, key: &Key<V>) {
        self.set_raw(key.raw(), None);
    }

    /// Puts the row, or deletes it if there is no value.
    pub fn set<V: Serialize>(&mut self, key: &Key<V>, value: Option<&V>) {
        self.set_raw(key.raw(), value.map(encode).as_deref());
    }

    pub fn set_raw(&mut self, key: &[u8], value: Option<&[u8]>) {
        self.changes.set(key.into(), value.map(Box::from));
    }

    /// Changes a row that counts as its default while it is missing.
    pub fn update<V, T>(&mut self, key: &Key<V>, change: impl FnOnce(&mut V) -> T) -> Result<T>
    where
        V: Serialize + serde::de::DeserializeOwned + Default,
    {
        let mut value = self.get(key)?.unwrap_or_default();
        let result = change(&mut value);
        self.put(key, &value);
        Ok(result)
    }
}

/// Implements [`Rows`] for a type that is some changes over older rows.
macro_rules! layered {
    ($type:ty, |$this:ident| $changes:expr, $below:expr) => {
        impl Rows for $type {
            fn get_raw(&self, key: &[u8]) -> Result<Option<Cow<'_, [u8]>>> {
                let $this = self;
                $changes.get_over($below, key)
            }

            fn scan_raw(&self, keys: Range<&[u8]>, visit: &mut Visit<'_>) -> Result<bool> {
                let $this = self;
                $changes.scan_over($below, keys, visit)
            }
        }
    };
}

layered!(ReadView, |moment| moment.sealed, &*moment.saved);
layered!(Layers, |layers| layers.fresh, &layers.moment);
layered!(Txn<'_>, |txn| txn.changes, txn.below);
