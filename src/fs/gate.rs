//! Admits changes to the file system, and holds them back while it must stand still.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crossbeam::atomic::AtomicCell;
use nix::errno::Errno;
use parking_lot::{Mutex, RwLock, RwLockReadGuard, RwLockWriteGuard};

use super::error::{Result, require};
use super::inode::Ino;
use crate::meta::Txn;
use crate::store::{Class, Permit, Store};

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
}

/// A change is under way while this exists.
pub struct Admitted<'a> {
    pub permit: Permit,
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
        }
    }

    /// Waits for a restore to end, and keeps the next out until the result is dropped.
    pub(super) fn enter(&self) -> RwLockReadGuard<'_, ()> {
        self.restoring.read()
    }

    /// Starts a user's change of these inodes, which adds up to `bytes` of data. No lock may be held.
    /// `ESTALE` has the kernel look its paths up again.
    pub(super) fn admit(&self, inodes: &[Ino], class: Class, bytes: u64) -> Result<Admitted<'_>> {
        let before = self.replaced_below.load();
        let path_restores = self.path_restores.load(Relaxed);
        let admitted = Admitted {
            permit: self.store.admit(class, bytes)?,
            _not_restoring: self.enter(),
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
        self.store.note_user_change();
        Ok(admitted)
    }

    /// Holds back a commit of one instant, for a write into a buffer that has been admitted.
    pub(super) fn begin_buffering(&self) -> RwLockReadGuard<'_, ()> {
        self.buffering.read()
    }

    /// A job's change that is one transaction, and takes no space.
    pub(super) fn change<T>(&self, change: impl FnMut(&mut Txn) -> Result<T>) -> Result<T> {
        let permit = self.store.admit(Class::Freeing, 0)?;
        let _not_restoring = self.enter();
        self.store.write(&permit, change)
    }

    /// A user's change of these inodes that is one transaction.
    pub(super) fn change_of<T>(
        &self,
        inodes: &[Ino],
        class: Class,
        change: impl FnMut(&mut Txn) -> Result<T>,
    ) -> Result<T> {
        let admitted = self.admit(inodes, class, 0)?;
        self.store.write(&admitted.permit, change)
    }

    /// A change of an inode that a restore has replaced would be lost, so it must not succeed.
    pub(super) fn require_current(&self, ino: Ino) -> Result<()> {
        let is_current = ino >= self.replaced_below.load() || ino == Ino::ROOT;
        let is_current = is_current && !self.replaced.read().contains(&ino);
        require(is_current || self.is_lingering(ino), Errno::ESTALE)
    }

    /// For a file that is being opened for writing.
    pub(super) fn require_changeable(&self, ino: Ino) -> Result<()> {
        ino.require_live()?;
        // Taken only to wait for a restore to end.
        drop(self.enter());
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
