//! Admits changes to the file system, and holds them back while it must stand still.

use std::collections::HashSet;
use std::sync::Arc;

use crossbeam::atomic::AtomicCell;
use nix::errno::Errno;
use parking_lot::{Mutex, MutexGuard, RwLock, RwLockReadGuard, RwLockWriteGuard};

use super::directory::Name;
use super::error::{Result, require};
use super::inode::{self, Ino, Inode, Time};
use super::kernel_cache::KernelCache;
use crate::meta::{Rows, RowsExt, Txn};
use crate::store::{self, Class, Permit, Store};

/// Every change of the live tree passes through here.
pub struct Gate {
    store: Arc<Store>,
    /// Every change holds this shared, and a restore holds it alone over many commits. So does a
    /// snapshot that writers keep from trimming their files.
    changing: RwLock<()>,
    /// A write into a buffer holds this shared, and a commit of one instant holds it alone. Other
    /// changes are transactions, which a commit has whole or not at all, so it never waits for one.
    buffering: RwLock<()>,
    last_restore: AtomicCell<Option<LastRestore>>,
    stale_renames: Mutex<StaleRenames>,
    /// Inodes with no name that the kernel may still ask about.
    pub(super) lingering: Mutex<HashSet<Ino>>,
}

/// The last restore since the store was opened.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct LastRestore {
    /// No inode that it has changed has an earlier change time.
    pub began: Time,
    /// False if it failed halfway. Nothing may change then, until the store is opened again.
    pub is_finished: bool,
}

/// Until the kernel has dropped a restored name, a rename carries the old inode on to the new name.
#[derive(Default)]
struct StaleRenames {
    /// The restores whose names the kernel may still know wrongly.
    restores: usize,
    /// Each is a directory and the new name in it.
    names: Vec<(Ino, Vec<u8>)>,
}

/// A change is under way while this exists.
pub struct Admitted<'a> {
    pub permit: Permit,
    _not_restoring: RwLockReadGuard<'a, ()>,
}

/// No change is under way while this exists.
pub struct HeldChanges<'a> {
    _no_changes: RwLockWriteGuard<'a, ()>,
}

/// No buffer gains a byte while this exists.
pub struct Quiesce<'a> {
    _no_writes: RwLockWriteGuard<'a, ()>,
}

impl Gate {
    pub(super) fn new(store: Arc<Store>) -> Gate {
        Gate {
            store,
            changing: RwLock::default(),
            buffering: RwLock::default(),
            last_restore: AtomicCell::default(),
            stale_renames: Mutex::default(),
            lingering: Mutex::default(),
        }
    }

    /// Waits for a restore to end, and keeps the next out until the result is dropped.
    pub(super) fn enter(&self) -> RwLockReadGuard<'_, ()> {
        self.changing.read()
    }

    /// Starts a user's change of these inodes, which adds up to `bytes` of data. No lock may be held.
    /// `ESTALE` has the kernel look its paths up again.
    pub(super) fn admit(&self, inodes: &[Ino], class: Class, bytes: u64) -> Result<Admitted<'_>> {
        let before = self.last_restore.load();
        let admitted = Admitted {
            permit: self.store.admit(class, bytes)?,
            _not_restoring: self.enter(),
        };
        self.require_no_half_restore()?;
        for &ino in inodes {
            // What the kernel has checked of a directory's names may no longer hold.
            if let Some(inode) = self.current(ino)?.filter(Inode::is_dir) {
                self.require_unrestored_since(before, &inode)?;
            }
        }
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
        self.require_no_half_restore()?;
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
        self.current(ino).map(drop)
    }

    /// Fails for an inode that a restore has replaced. `None` if no restore can have touched it.
    fn current(&self, ino: Ino) -> Result<Option<Inode>> {
        if self.last_restore.load().is_none() || ino >= Ino::SNAPSHOTS {
            return Ok(None);
        }
        let inode = self.store.rows().get(&ino.inode())?;
        let inode = inode.filter(|inode| inode.links > 0 || self.is_lingering(ino));
        Ok(Some(inode.ok_or(Errno::ESTALE)?))
    }

    /// Fails if a restore later than `before` has changed the inode.
    fn require_unrestored_since(&self, before: Option<LastRestore>, inode: &Inode) -> Result<()> {
        let later = self.last_restore.load().filter(|&it| Some(it) != before);
        require(later.is_none_or(|it| inode.ctime < it.began), Errno::ESTALE)
    }

    fn require_no_half_restore(&self) -> Result<()> {
        match self.last_restore.load() {
            Some(restore) if !restore.is_finished => Err(store::Error::Failed.into()),
            _ => Ok(()),
        }
    }

    /// For a file that is being opened for writing. No restore begins until the result is dropped.
    pub(super) fn enter_for_writing(&self, ino: Ino) -> Result<RwLockReadGuard<'_, ()>> {
        ino.require_live()?;
        let before = self.last_restore.load();
        let not_restoring = self.enter();
        // The kernel would append at the size that it knew.
        if let Some(inode) = self.current(ino)? {
            self.require_unrestored_since(before, &inode)?;
        }
        Ok(not_restoring)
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
    pub(super) fn hold_changes(&self) -> Result<HeldChanges<'_>> {
        let held = HeldChanges {
            _no_changes: self.changing.write(),
        };
        self.require_no_half_restore().map(|()| held)
    }

    /// [`Self::end_restore`] must follow.
    pub(super) fn note_restore(&self, _: &HeldChanges, restore: LastRestore) {
        self.last_restore.store(Some(restore));
        self.stale_renames.lock().restores += 1;
    }

    /// For an inode that is about to move to this name.
    pub(super) fn note_rename(&self, rows: &dyn Rows, ino: Ino, to: &Name) -> Result<()> {
        if let Some(restore) = self.last_restore.load()
            && inode::load(rows, ino)?.ctime >= restore.began
            && let mut stale = self.stale_renames.lock()
            && stale.restores > 0
        {
            stale.names.push((to.directory, to.bytes.to_vec()));
        }
        Ok(())
    }

    /// For when the kernel has dropped a restore's names. It drops those to which they have moved.
    pub(super) fn end_restore(&self, kernel: &dyn KernelCache) {
        let mut stale = self.stale_renames.lock();
        while let Some((directory, name)) = stale.names.pop() {
            MutexGuard::unlocked(&mut stale, || kernel.drop_name(directory, &name));
        }
        stale.restores -= 1;
    }
}
