//! Admits changes to the file system, and holds them back while it must stand still.

use std::collections::HashSet;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};

use crossbeam::atomic::AtomicCell;
use nix::errno::Errno;
use parking_lot::{Mutex, RwLock, RwLockReadGuard, RwLockWriteGuard};

use super::error::{Error, Result, require};
use super::inode::Ino;
use crate::meta::Txn;
use crate::store::{self, Store};

/// What a change needs of the disk. Those that free space must work when there is none.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Need {
    Nothing,
    Space,
}

/// Gives dead space back to the disk, for a user who would be refused otherwise.
pub trait Reclaim: Send + Sync {
    /// Returns once users have more than `bytes` to fill, or fails if that is not to be had.
    fn make_space(&self, bytes: u64) -> store::Result<()>;
}

/// Every change of the live tree passes through here.
pub struct Gate {
    store: Arc<Store>,
    /// Every change holds this shared, and a restore holds it alone over many commits.
    restoring: RwLock<()>,
    /// A write into a buffer holds this shared, and a commit of one instant holds it alone. Other
    /// changes are transactions, which a commit has whole or not at all, so it never waits for one.
    buffering: RwLock<()>,
    /// The last restore replaced every inode below this one, but the root.
    replaced_below: AtomicCell<Ino>,
    /// Counts the restores of single paths.
    path_restores: AtomicU64,
    /// The inodes that those have replaced, and that are not purged yet.
    pub(super) replaced: RwLock<HashSet<Ino>>,
    /// The directories in which the last of them changed an entry.
    restored_in: Mutex<HashSet<Ino>>,
    /// Inodes with no name that the kernel may still ask about.
    pub(super) lingering: Mutex<HashSet<Ino>>,
    user_changes: AtomicU64,
    reclaimer: OnceLock<Weak<dyn Reclaim>>,
}

/// A change is under way while this exists.
pub struct Admitted<'a> {
    _not_restoring: RwLockReadGuard<'a, ()>,
}

/// No buffer gains a byte while this exists.
pub struct Quiesce<'a> {
    _no_writes: RwLockWriteGuard<'a, ()>,
}

impl Gate {
    pub(super) fn new(store: Arc<Store>) -> Gate {
        Gate {
            store,
            restoring: RwLock::default(),
            buffering: RwLock::default(),
            replaced_below: AtomicCell::default(),
            path_restores: AtomicU64::new(0),
            replaced: RwLock::default(),
            restored_in: Mutex::default(),
            lingering: Mutex::default(),
            user_changes: AtomicU64::new(0),
            reclaimer: OnceLock::new(),
        }
    }

    /// Starts a change. No lock but the collector's may be held, since this may commit.
    pub(super) fn admit(&self, need: Need) -> Result<Admitted<'_>> {
        let not_restoring = self.restoring.read();
        let journal = &self.store.journal;
        journal.check_writable()?;
        if journal.pressure() > 1 {
            match journal.checkpoint_if_due() {
                Err(store::Error::NoSpace) if need == Need::Nothing => {}
                result => result?,
            }
        }
        if need == Need::Space {
            self.store.space.require(0)?;
        }
        Ok(Admitted {
            _not_restoring: not_restoring,
        })
    }

    /// The same for a user's change of these inodes. `ESTALE` has the kernel look its paths up again.
    pub(super) fn admit_on(&self, inodes: &[Ino], need: Need) -> Result<Admitted<'_>> {
        let before = self.replaced_below.load();
        let path_restores = self.path_restores.load(Relaxed);
        let admitted = match self.admit(need) {
            Err(Error::Store(store::Error::NoSpace)) if self.await_space(0).is_ok() => {
                // A job may have borrowed that space again since.
                self.admit(Need::Nothing)?
            }
            admitted => admitted?,
        };
        let has_new_names = self.replaced_below.load() != before && inodes.contains(&Ino::ROOT);
        require(!has_new_names, Errno::ESTALE)?;
        if self.path_restores.load(Relaxed) != path_restores {
            let restored_in = self.restored_in.lock();
            require(
                !inodes.iter().any(|ino| restored_in.contains(ino)),
                Errno::ESTALE,
            )?;
        }
        inodes
            .iter()
            .try_for_each(|&ino| self.require_current(ino))?;
        self.user_changes.fetch_add(1, Relaxed);
        Ok(admitted)
    }

    pub fn set_reclaimer(&self, reclaimer: Weak<dyn Reclaim>) {
        let _ = self.reclaimer.set(reclaimer);
    }

    /// Fails only if the space is not to be had by reclaiming either. No lock may be held.
    pub(super) fn await_space(&self, bytes: u64) -> Result<()> {
        let space = &self.store.space;
        let made = match self.reclaimer.get().and_then(Weak::upgrade) {
            Some(reclaimer) if space.require(bytes).is_err() => reclaimer.make_space(bytes),
            _ => space.require(bytes),
        };
        Ok(made?)
    }

    /// The same as [`Self::admit_on`] for a write into the file's buffer.
    pub(super) fn admit_write(&self, ino: Ino) -> Result<impl Sized> {
        let admitted = self.admit_on(&[ino], Need::Nothing)?;
        Ok((self.buffering.read(), admitted))
    }

    /// A job's change that is one transaction.
    pub(super) fn change<T>(
        &self,
        need: Need,
        change: impl FnMut(&mut Txn) -> Result<T>,
    ) -> Result<T> {
        let _admitted = self.admit(need)?;
        self.store.meta.write(change)
    }

    /// A user's change of these inodes that is one transaction.
    pub(super) fn change_of<T>(
        &self,
        inodes: &[Ino],
        need: Need,
        change: impl FnMut(&mut Txn) -> Result<T>,
    ) -> Result<T> {
        let _admitted = self.admit_on(inodes, need)?;
        self.store.meta.write(change)
    }

    /// A change of an inode that a restore has replaced would be lost, so it must not succeed.
    pub(super) fn require_current(&self, ino: Ino) -> Result<()> {
        let is_current = ino >= self.replaced_below.load() || ino == Ino::ROOT;
        let is_current = is_current && !self.replaced.read().contains(&ino);
        require(is_current || self.is_lingering(ino), Errno::ESTALE)
    }

    /// For a file that is being opened for writing.
    pub fn require_changeable(&self, ino: Ino) -> Result<()> {
        ino.require_live()?;
        // Taken only to wait for a restore to end.
        drop(self.restoring.read());
        self.require_current(ino)
    }

    pub(super) fn set_lingering(self: &Arc<Self>, txn: &mut Txn, ino: Ino, is_lingering: bool) {
        let gate = self.clone();
        txn.on_apply(move || {
            let mut lingering = gate.lingering.lock();
            if is_lingering {
                lingering.insert(ino);
            } else {
                lingering.remove(&ino);
            }
        });
    }

    pub(super) fn is_lingering(&self, ino: Ino) -> bool {
        self.lingering.lock().contains(&ino)
    }

    /// Whether a change would now have to wait for a restore or a checkpoint.
    pub fn would_wait(&self) -> bool {
        self.restoring.is_locked_exclusive() || self.store.journal.pressure() > 1
    }

    /// Rises with each change by a user.
    pub fn user_changes(&self) -> u64 {
        self.user_changes.load(Relaxed)
    }

    pub(super) fn quiesce(&self) -> Quiesce<'_> {
        Quiesce {
            _no_writes: self.buffering.write(),
        }
    }

    /// Keeps all changes out until the result is dropped.
    pub(super) fn begin_restore(&self) -> RwLockWriteGuard<'_, ()> {
        self.restoring.write()
    }

    pub(super) fn note_restore(&self, first_new: Ino) {
        self.replaced_below.store(first_new);
    }

    pub(super) fn note_path_restore(&self, replaced: HashSet<Ino>, directories: HashSet<Ino>) {
        self.replaced.write().extend(replaced);
        *self.restored_in.lock() = directories;
        self.path_restores.fetch_add(1, Relaxed);
    }
}
