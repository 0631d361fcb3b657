//! The POSIX file system: inodes, directories, write buffers and extent maps. It needs no mount, and
//! leaves the checking of permissions to the kernel.
//!
//! Locks are taken in this order: the store's reclaimer, `restoring`, the store's right to commit,
//! `gate`, a file's state, the store's other locks.

mod acl;
mod background;
mod collect;
mod data;
pub mod directory;
mod error;
pub mod extents;
mod follow;
pub mod inode;
mod kernel;
pub mod layout;
mod lookup;
mod names;
mod purge;
mod report;
mod setattr;
pub mod snapshot;
mod usage;
mod view;
pub mod xattr;

use std::collections::HashSet;
use std::sync::atomic::AtomicUsize;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use crossbeam::atomic::AtomicCell;
use nix::errno::Errno;
use parking_lot::{Mutex, RwLock, RwLockReadGuard};

pub use acl::ACCESS as ACCESS_ACL;
pub use background::Background;
pub use data::{Allocate, MAX_SIZE, Seek, fragmented_segments};
pub use error::{Error, Result};
pub use inode::{Ino, Inode, Time};
pub use kernel::KernelCache;
pub use names::{MAX_TARGET, Rename};
pub use report::Stats;
pub use setattr::SetAttr;
pub use usage::Usage;
pub use xattr::SetXattr;

use crate::base::progress::Until;
use crate::disk::Disk;
use crate::ingest::{Cutter, Pool};
use crate::meta::{RowsExt, Txn};
use crate::store::{self, Commit, Effort, Quiesce, Store, StoreConfig};

/// How long closing may spend on work that could also wait for the next mount.
const CLOSING_CHORES: Duration = Duration::from_secs(3);

pub struct Fs {
    pub store: Store,
    this: Weak<Fs>,
    cutter: Cutter,
    pool: Pool,
    files: data::Files,
    /// Every change holds this shared and a commit holds it alone, so a commit is one moment.
    gate: RwLock<()>,
    /// Inodes with no name that the kernel may still ask about.
    lingering: Mutex<HashSet<Ino>>,
    /// Every change holds this shared and a restore holds it alone, over many commits.
    restoring: RwLock<()>,
    /// The last restore replaced every inode below this one, but the root.
    replaced_below: AtomicCell<Ino>,
    awaiting_reclaimer: AtomicUsize,
    transfers: snapshot::partial::Running,
    kernel: OnceLock<Arc<dyn KernelCache>>,
}

/// What a change needs of the disk. Those that free space must work when there is none.
#[derive(Clone, Copy)]
enum Need {
    Nothing,
    Space,
    SpaceFor(usize),
}

impl Fs {
    /// Makes a store with an empty root directory.
    pub fn format(disk: &Arc<dyn Disk>, config: &StoreConfig, uid: u32, gid: u32) -> Result<()> {
        let root = Inode {
            links: 2,
            parent: Ino::ROOT,
            ..Inode::new(libc::S_IFDIR | 0o755, uid, gid)
        };
        Store::create(disk, config, |txn| {
            txn.put(&inode::last_number(), &Ino::ROOT.0);
            inode::replace(txn, Ino::ROOT, None, Some(&root))
        })
    }

    pub fn new(store: Store, threads: usize) -> Result<Arc<Fs>> {
        if store.meta.read().get(&store::repair_mark())?.is_some() {
            return Err(store::Error::metadata("a repair of it was not finished").into());
        }
        let cutter = Cutter::new(store.settings(), store.options().device)?;
        // Each worker needs a batch, and space for what it makes of it.
        let threads =
            threads.min(store.options().memory.write_buffers() / cutter.batch_size() / 3 + 1);
        let pool = Pool::new(threads).map_err(store::Error::from)?;
        let files = data::Files::new(cutter.batch_size(), 2 * threads + 1);

        Ok(Arc::new_cyclic(|this| Fs {
            store,
            this: this.clone(),
            cutter,
            pool,
            files,
            gate: Default::default(),
            lingering: Default::default(),
            restoring: Default::default(),
            replaced_below: Default::default(),
            awaiting_reclaimer: Default::default(),
            transfers: Default::default(),
            kernel: Default::default(),
        }))
    }

    pub fn commit(&self, commit: Commit) -> Result<()> {
        Ok(self.store.commit(commit, self)?)
    }

    /// Makes everything durable, when nothing uses the file system any more.
    pub fn close(&self) -> Result<()> {
        if !self.store.options().writable {
            return Ok(());
        }
        self.files
            .abandon_handles()
            .into_iter()
            .for_each(|ino| self.release(ino));
        self.lingering.lock().clear();
        let saved = self.commit(self.store.routine_commit()?);
        let deadline = Until::after(CLOSING_CHORES);
        let mut reclaimer = self.store.reclaimer();
        let chores = self
            .let_go(&reclaimer, Effort::Routine, &deadline)
            .and_then(|()| Ok(reclaimer.reclaim(Effort::Routine, self, &deadline)?));
        reclaimer.refresh_unless_full(self)?;
        match self.commit(self.store.routine_commit()?) {
            Err(Error::Store(store::Error::NoSpace)) if saved.is_ok() => {}
            result => result?,
        }
        match chores.and_then(|()| Ok(reclaimer.shrink_changed_metadata(&deadline)?)) {
            Ok(()) | Err(Error::Store(store::Error::Stopped | store::Error::NoSpace)) => {}
            Err(error) => tracing::warn!("the store's dead space stays for now: {error}"),
        }
        Ok(self.store.leave_bucket(self)?)
    }

    /// Starts a change. No lock may be held, since this may commit.
    fn begin(&self, need: Need) -> Result<[RwLockReadGuard<'_, ()>; 2]> {
        let not_restoring = self.restoring.read();
        self.store.check_writable()?;
        let bytes = match need {
            Need::Nothing => None,
            Need::Space => Some(0),
            Need::SpaceFor(bytes) => Some(bytes),
        };
        if self.store.checkpoint_pressure() > 1 {
            match self.store.checkpoint_if_due(self) {
                Err(store::Error::NoSpace) if bytes.is_none() => {}
                result => result?,
            }
        }
        // Buffers are counted as if nothing in them will compress, until that is known.
        if let Some(bytes) = bytes
            && self
                .store
                .space
                .require((bytes + self.files.memory()) as u64)
                .is_err()
        {
            self.flush_all();
            self.store.space.require(bytes as u64)?;
        }
        Ok([not_restoring, self.gate.read()])
    }

    /// A change that is one transaction.
    fn change<T>(&self, need: Need, change: impl FnOnce(&mut Txn) -> Result<T>) -> Result<T> {
        let _operation = self.begin(need)?;
        self.store.meta.write(change)
    }

    /// The same for a user's change of these inodes. `ESTALE` has the kernel look its paths up again.
    fn change_of<T>(
        &self,
        inodes: &[Ino],
        need: Need,
        change: impl FnOnce(&mut Txn) -> Result<T>,
    ) -> Result<T> {
        let before = self.replaced_below.load();
        let _operation = self.begin(need)?;
        let has_new_names = self.replaced_below.load() != before && inodes.contains(&Ino::ROOT);
        error::require(!has_new_names, Errno::ESTALE)?;
        inodes
            .iter()
            .try_for_each(|&ino| self.require_current(ino))?;
        self.store.meta.write(change)
    }

    /// A change of an inode that a restore has replaced would be lost, so it must not succeed.
    fn require_current(&self, ino: Ino) -> Result<()> {
        let is_current = ino >= self.replaced_below.load() || ino == Ino::ROOT;
        error::require(
            is_current || self.lingering.lock().contains(&ino),
            Errno::ESTALE,
        )
    }

    /// For a file that is being opened for writing.
    pub fn require_changeable(&self, ino: Ino) -> Result<()> {
        ino.require_live()?;
        drop(self.restoring.read());
        self.require_current(ino)
    }

    fn in_pool(&self, job: impl FnOnce(&Fs) + Send + 'static) {
        if let Some(fs) = self.this.upgrade() {
            self.pool.run(move || job(&fs));
        }
    }
}

impl Quiesce for Fs {
    fn pause(&self, work: &mut dyn FnMut()) {
        let _no_changes = self.gate.write();
        self.flush_all();
        work();
    }
}
