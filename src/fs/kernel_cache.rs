//! The kernel's caches above a mount, for changes and moments that do not come through it.

use std::sync::{Arc, OnceLock};

use super::inode::Ino;

/// How programs have a file open.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Opened {
    Not,
    ForReading,
    ForWriting,
}

/// All of these but the first wait for the kernel's requests, so call them with no lock held that
/// those need, and not from a thread that serves them.
pub trait KernelCache: Send + Sync {
    /// How the file is open. A file that is mapped counts as open.
    fn opened(&self, ino: Ino) -> Opened;

    /// Returns once all that was written through `mmap` has reached us.
    fn write_back(&self);

    /// Drops what is known of a name, also that it is not there.
    fn drop_name(&self, directory: Ino, name: &[u8]);

    /// Drops an inode's attributes, and its pages or its listing.
    fn drop_inode(&self, ino: Ino);
}

struct Unmounted;

impl KernelCache for Unmounted {
    fn opened(&self, _ino: Ino) -> Opened {
        Opened::Not
    }

    fn write_back(&self) {}

    fn drop_name(&self, _directory: Ino, _name: &[u8]) {}

    fn drop_inode(&self, _ino: Ino) {}
}

/// The kernel's caches, once there is a mount.
#[derive(Default)]
pub struct KernelLink(OnceLock<Arc<dyn KernelCache>>);

impl KernelLink {
    pub fn connect(&self, cache: Arc<dyn KernelCache>) {
        let _ = self.0.set(cache);
    }

    pub fn get(&self) -> &dyn KernelCache {
        self.0.get().map_or(&Unmounted, |cache| &**cache)
    }
}
