//! The kernel's caches above a mount, for changes and moments that do not come through it.

use std::sync::Arc;

use super::{Fs, Ino};

/// Each of these waits for the kernel's requests, so call none with a lock held or from a thread
/// that serves them.
pub trait KernelCache: Send + Sync {
    /// Returns once all that was written through `mmap` has reached us.
    fn write_back(&self);

    /// Drops what is known of a name, also that it is not there.
    fn drop_name(&self, directory: Ino, name: &[u8]);

    /// Drops an inode's attributes, and its pages or its listing.
    fn drop_inode(&self, ino: Ino);
}

struct Unmounted;

impl KernelCache for Unmounted {
    fn write_back(&self) {}

    fn drop_name(&self, _directory: Ino, _name: &[u8]) {}

    fn drop_inode(&self, _ino: Ino) {}
}

impl Fs {
    pub fn connect(&self, kernel: Arc<dyn KernelCache>) {
        let _ = self.kernel.set(kernel);
    }

    pub(super) fn kernel(&self) -> &dyn KernelCache {
        self.kernel.get().map_or(&Unmounted, |kernel| &**kernel)
    }
}
