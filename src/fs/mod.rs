//! The POSIX file system: inodes, directories, write buffers and extent maps. It needs no mount, and
//! leaves the checking of permissions to the kernel.

mod acl;
mod data;
pub mod directory;
mod error;
pub mod extents;
mod gate;
pub mod inode;
mod jobs;
mod kernel_cache;
pub mod layout;
mod namespace;
pub mod rules;
pub mod snapshot;
mod snapshot_list;
pub mod unfinished;
mod usage;
mod view;
pub mod xattr;

use std::sync::Arc;

pub use data::{Allocate, MAX_SIZE, OpenFiles, Seek, suspect_files};
pub use error::{Error, Refusal, Result};
use gate::Gate;
pub use inode::{Ino, Inode, Time};
pub use kernel_cache::{KernelCache, KernelLink, Opened};
use namespace::Orphans;
pub use namespace::{MAX_TARGET, Namespace, Rename, SetAttr, SetXattr, Tree};
use snapshot::Snapshots;
pub use usage::{Usage, usage, usage_of_snapshots};
pub use xattr::ACCESS_ACL;

use crate::disk::Disk;
use crate::meta::RowsExt;
use crate::store::{self, Store, StoreConfig};

/// The parts of the file system on one store. Each owns its state.
pub struct Fs {
    store: Arc<Store>,
    gate: Arc<Gate>,
    tree: Arc<Tree>,
    namespace: Namespace,
    files: Arc<OpenFiles>,
    orphans: Arc<Orphans>,
    snapshots: Snapshots,
    kernel: Arc<KernelLink>,
}

impl Fs {
    /// Makes a store with an empty root directory.
    pub fn format(disk: &Arc<dyn Disk>, config: &StoreConfig, uid: u32, gid: u32) -> Result<()> {
        let root = Inode {
            links: 2,
            parent: Ino::ROOT,
            ..Inode::new(libc::S_IFDIR | 0o755, uid, gid)
        };
        store::create(disk, config, |txn| {
            txn.put(&inode::last_number(), &Ino::ROOT.0);
            inode::replace(txn, Ino::ROOT, None, Some(&root))
        })
    }

    /// With no `threads`, each write is stored by its caller.
    pub fn new(store: Arc<Store>, threads: usize) -> Result<Fs> {
        if store.rows().get(&store::repair_mark())?.is_some() {
            return Err(store::Error::metadata("a repair of it was not finished").into());
        }
        let kernel = Arc::new(KernelLink::default());
        let gate = Arc::new(Gate::new(store.clone()));
        let files = Arc::new(OpenFiles::new(store.clone(), gate.clone(), threads)?);
        let tree = Arc::new(Tree {
            store: store.clone(),
            files: files.clone(),
        });
        let orphans = Arc::new(Orphans {
            store: store.clone(),
            gate: gate.clone(),
            files: files.clone(),
        });
        let snapshots = Snapshots::new(orphans.clone(), kernel.clone());
        if store.options().writable {
            snapshots.finish_restore()?;
            store.register(jobs::Commit::new(Arc::downgrade(&files)));
            store.register(jobs::Purge::new(Arc::downgrade(&orphans)));
            store.register(jobs::Release::new(Arc::downgrade(&snapshots.partial)));
            store.register(jobs::Rechunk::new(Arc::downgrade(&files)));
        }
        Ok(Fs {
            namespace: Namespace {
                store: store.clone(),
                gate: gate.clone(),
                files: files.clone(),
                tree: tree.clone(),
            },
            snapshots,
            store,
            gate,
            tree,
            files,
            orphans,
            kernel,
        })
    }

    pub fn store(&self) -> &Arc<Store> {
        &self.store
    }

    /// Reads names and attributes.
    pub fn tree(&self) -> &Tree {
        &self.tree
    }

    /// Changes names and attributes.
    pub fn namespace(&self) -> &Namespace {
        &self.namespace
    }

    /// Reads and changes the bytes of files.
    pub fn files(&self) -> &OpenFiles {
        &self.files
    }

    pub fn snapshots(&self) -> &Snapshots {
        &self.snapshots
    }

    pub fn kernel(&self) -> &Arc<KernelLink> {
        &self.kernel
    }

    /// Gives the kernel a moment to let go of files that have just been deleted.
    pub fn await_deletions(&self) {
        self.orphans.await_kernel_forget();
    }

    /// Stores every buffer and commits, so that a crash leaves the tree as it was at one instant.
    pub fn commit(&self) -> Result<()> {
        Ok(self.store.commit_releasing(self.files.quiesce())?)
    }

    /// Ends every use of a file, once the kernel has gone.
    pub fn release_all(&self) {
        self.files.release_all();
        self.gate.lingering.lock().clear();
    }
}
