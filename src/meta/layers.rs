//! Moves changed rows from transactions through commits into the database.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use parking_lot::{Mutex, RwLock};

use super::changes::Changes;
use super::database::Database;
use super::read_cache::ReadCache;
use super::shrink::{self, CompactCopy};
use super::view::{Committed, Outcome, ReadView, Txn};
use crate::base::{Error, Result};
use crate::disk::{Disk, Shadow, if_present};

pub const FILE: &str = "meta.redb";
/// A database that a repair is making.
pub const REBUILT: &str = "meta.redb.rebuilt";
/// A repair keeps the old one under a name that starts so, in case someone can get more out of it.
pub const SET_ASIDE: &str = "meta.redb.damaged";

/// The name that [`set_aside`] would give the database, which no file has. `None` if it is missing.
pub fn name_when_set_aside(disk: &dyn Disk) -> Result<Option<String>> {
    let taken = disk.list("")?;
    let numbered = (2..=taken.len() + 1).map(|number| format!("{SET_ASIDE}.{number}"));
    let mut names = std::iter::once(SET_ASIDE.to_owned()).chain(numbered);
    let free = names.find(|name| !taken.contains(name));
    Ok(free.filter(|_| taken.iter().any(|name| name == FILE)))
}

/// Takes the database out of use, and returns its new name if there was one.
pub fn set_aside(disk: &dyn Disk) -> Result<Option<String>> {
    let name = name_when_set_aside(disk)?;
    if let Some(name) = &name {
        disk.rename(FILE, name)?;
    }
    Ok(name)
}

/// The key-value store. Locks are taken in the order of the fields.
pub struct Meta {
    disk: Arc<dyn Disk>,
    cache: usize,
    files: Mutex<Files>,
    /// The right to change the newest rows. While a checkpoint runs, it guards what has been sealed
    /// since that began.
    transacting: Mutex<Option<Changes>>,
    newest: RwLock<ReadView>,
    /// Rises after each change of the newest rows.
    version: AtomicU64,
}

struct Files {
    /// `None` after a failure that leaves in doubt what is on the disk.
    database: Option<Database>,
    copy: Option<CompactCopy>,
}

impl Meta {
    /// Makes an empty database under `name`.
    pub fn create(disk: Arc<dyn Disk>, name: &str, cache: usize) -> Result<Meta> {
        let database = Database::open(disk.create(name)?, disk.cipher(), cache)?;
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
        let database = Database::open(file, disk.cipher(), cache)?;
        Meta::new(disk, database, cache)
    }

    fn new(disk: Arc<dyn Disk>, database: Database, cache: usize) -> Result<Meta> {
        Ok(Meta {
            disk,
            cache,
            newest: RwLock::new(view_of(&database)?),
            files: Mutex::new(Files {
                database: Some(database),
                copy: None,
            }),
            transacting: Mutex::default(),
            version: AtomicU64::new(0),
        })
    }

    /// The newest rows.
    pub fn read(&self) -> ReadView {
        self.newest.read().clone()
    }

    /// The rows as of the last commit.
    pub fn committed(&self) -> ReadView {
        ReadView {
            uncommitted: Changes::default(),
            committed: self.newest.read().committed.clone(),
        }
    }

    /// Whether a read has met one since the database was opened.
    pub fn has_bad_page(&self) -> bool {
        self.newest.read().committed.saved.has_bad_page()
    }

    /// If this is the same at two times, no row has changed between them.
    pub fn version(&self) -> u64 {
        self.version.load(SeqCst)
    }

    /// Runs a transaction. `change` may be called twice, and only its last call counts.
    ///
    /// The first call holds no lock, and brings the rows into the cache. If another transaction
    /// was applied meanwhile, the second holds the lock and finds them there.
    pub fn write<T, E>(
        &self,
        mut change: impl FnMut(&mut Txn<'_>) -> Result<T, E>,
    ) -> Result<T, E> {
        let version = self.version();
        let mut cache = ReadCache::default();
        let mut attempt = self.attempt(&mut change, &mut cache);
        let _transacting = self.transacting.lock();
        if self.version() != version {
            attempt = self.attempt(&mut change, &mut cache);
        }
        let (value, outcome) = attempt?;
        self.apply(outcome);
        Ok(value)
    }

    fn attempt<T, E>(
        &self,
        change: impl FnOnce(&mut Txn<'_>) -> Result<T, E>,
        cache: &mut ReadCache,
    ) -> Result<(T, Outcome), E> {
        let view = self.read();
        let mut txn = Txn::over(&view, cache);
        let value = change(&mut txn)?;
        Ok((value, txn.outcome))
    }

    fn apply(&self, Outcome { changes, effects }: Outcome) {
        effects.into_iter().for_each(|effect| effect());
        if !changes.is_empty() {
            self.newest.write().uncommitted.absorb(changes);
            self.version.fetch_add(1, SeqCst);
        }
    }

    /// The memory that the changes since the last commit take.
    pub fn uncommitted_bytes(&self) -> usize {
        self.newest.read().uncommitted.memory()
    }

    /// The memory that the changes since the last checkpoint take.
    pub fn unsaved_bytes(&self) -> usize {
        let newest = self.newest.read();
        newest.uncommitted.memory() + newest.committed.unsaved.memory()
    }

    /// Ends a commit with one last transaction, which is called once. Returns the commit's changes.
    pub fn seal<T>(&self, last: impl FnOnce(&mut Txn<'_>) -> Result<T>) -> Result<(T, Changes)> {
        let mut since_checkpoint = self.transacting.lock();
        let (value, outcome) = self.attempt(last, &mut ReadCache::default())?;
        self.apply(outcome);

        // Readers go on while the next view is made.
        let ReadView {
            uncommitted: sealed,
            mut committed,
        } = self.read();
        committed.unsaved.absorb(sealed.clone());
        if let Some(since_checkpoint) = &mut *since_checkpoint {
            since_checkpoint.absorb(sealed.clone());
        }
        self.install(ReadView {
            uncommitted: Changes::default(),
            committed,
        });
        Ok((value, sealed))
    }

    /// Adds changes that were read from the log.
    pub fn replay(&self, changes: Changes) {
        self.newest.write().committed.unsaved.absorb(changes);
    }

    /// Takes the sealed changes for [`Self::save`]. Commits may go on meanwhile.
    pub fn begin_checkpoint(&self) -> Changes {
        let mut since_checkpoint = self.transacting.lock();
        *since_checkpoint = Some(Changes::default());
        self.newest.read().committed.unsaved.clone()
    }

    /// Writes some of the checkpoint's changes to the database, durably and all or none.
    pub fn save(&self, changes: &Changes) -> Result<()> {
        let mut files = self.files.lock();
        let database = files.database.as_mut().ok_or(Error::Failed)?;
        let result = database.save(changes);
        if let Err(Error::Metadata(_)) = result {
            database.reopen()?;
            self.install_saved(database)?;
        }
        result?;
        // Letting go of the older view lets the next save use its pages again.
        self.install_saved(database)?;
        if files
            .copy
            .as_ref()
            .is_some_and(|copy| copy.follow(changes).is_err())
        {
            self.abandon_copy(&mut files)?;
        }
        Ok(())
    }

    /// Frees the memory of the changes that the checkpoint has saved.
    pub fn end_checkpoint(&self) {
        let mut since_checkpoint = self.transacting.lock();
        let mut view = self.read();
        view.committed.unsaved = since_checkpoint.take().unwrap_or(view.committed.unsaved);
        self.install(view);
    }

    /// Commits and saves all in one step, for a database that has no log.
    pub fn save_all(&self) -> Result<()> {
        self.seal(|_| Ok(()))?;
        self.save(&self.begin_checkpoint())?;
        self.end_checkpoint();
        Ok(())
    }

    /// Writes to the database, and leaves readers with the rows that they have. This is for a
    /// database that mirrors another and takes no transactions of its own.
    pub fn stage(&self, changes: &Changes) -> Result<()> {
        self.files
            .lock()
            .database
            .as_ref()
            .ok_or(Error::Failed)?
            .save(changes)
    }

    /// The rows with all that has been staged.
    pub fn staged(&self) -> Result<ReadView> {
        view_of(self.files.lock().database.as_ref().ok_or(Error::Failed)?)
    }

    pub fn install_staged(&self) -> Result<()> {
        self.install(self.staged()?);
        Ok(())
    }

    /// Does one step of shrinking the file, if that has begun or more than `waste_percent` of the
    /// file is waste. Returns the bytes copied, or `None` once there is nothing to do.
    pub fn shrink_step(&self, waste_percent: u64) -> Result<Option<u64>> {
        let mut files = self.files.lock();
        let result = self.advance_copy(&mut files, waste_percent);
        if result.is_err() {
            self.abandon_copy(&mut files)?;
        }
        result
    }

    /// For a store that is being closed.
    pub fn stop_shrinking(&self) -> Result<()> {
        let mut files = self.files.lock();
        if files.copy.is_some() {
            self.abandon_copy(&mut files)?;
        }
        Ok(())
    }

    fn advance_copy(&self, files: &mut Files, waste_percent: u64) -> Result<Option<u64>> {
        let database = files.database.as_ref().ok_or(Error::Failed)?;
        let mut copy = match files.copy.take() {
            Some(copy) => copy,
            None if shrink::pays(&*self.disk, FILE, database, waste_percent)? => {
                CompactCopy::begin(&*self.disk, self.cache)?
            }
            None => return Ok(None),
        };
        if let Some(copied) = copy.advance(&database.saved()?)? {
            files.copy = Some(copy);
            return Ok(Some(copied));
        }
        let database = copy.finish(&*self.disk)?;
        // If these fail we cannot know which file a crash would leave, so neither may be written.
        let _old = files.database.take();
        let renamed = self.disk.rename(shrink::COPY, FILE);
        renamed
            .and_then(|()| self.disk.sync_dir(""))
            .map_err(|error| {
                tracing::error!("cannot put the shrunk metadata in place: {error}");
                Error::Failed
            })?;
        self.install_saved(files.database.insert(database))?;
        Ok(None)
    }

    fn abandon_copy(&self, files: &mut Files) -> Result<()> {
        files.copy = None;
        if_present(self.disk.remove(shrink::COPY))?;
        Ok(())
    }

    fn install_saved(&self, database: &Database) -> Result<()> {
        let saved = Arc::new(database.saved()?);
        let _transacting = self.transacting.lock();
        let _dropped_outside_the_lock =
            std::mem::replace(&mut self.newest.write().committed.saved, saved);
        Ok(())
    }

    fn install(&self, view: ReadView) {
        let _dropped_outside_the_lock = std::mem::replace(&mut *self.newest.write(), view);
    }
}

fn view_of(database: &Database) -> Result<ReadView> {
    let committed = Committed {
        unsaved: Changes::default(),
        saved: Arc::new(database.saved()?),
    };
    Ok(ReadView {
        uncommitted: Changes::default(),
        committed,
    })
}
