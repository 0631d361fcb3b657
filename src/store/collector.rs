//! The right to take things away from a store.

use parking_lot::{Mutex, MutexGuard};

use super::image::Backup;

/// While its lock is held, no descriptor or pack goes away, and the metadata backup stays as it is.
/// Jobs hold it for one step at a time.
#[derive(Default)]
pub struct Collector {
    collecting: Mutex<Collecting>,
    /// Held to remove descriptors or packs, or to keep that from happening. It is taken first.
    removals: Mutex<()>,
}

/// What only the holder of the lock may use.
#[derive(Default)]
pub struct Collecting {
    pub backup: Backup,
}

impl Collector {
    pub fn lock(&self) -> MutexGuard<'_, Collecting> {
        self.collecting.lock()
    }

    pub fn lock_for_removal(&self) -> impl Sized {
        (self.removals.lock(), self.lock())
    }

    /// No descriptor or pack goes away while this exists, and snapshots can still be taken.
    pub fn pause_removals(&self) -> impl Sized {
        self.removals.lock()
    }

    pub fn try_lock(&self) -> Option<MutexGuard<'_, Collecting>> {
        self.collecting.try_lock()
    }
}
