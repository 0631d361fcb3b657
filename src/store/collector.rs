//! The right to take things away from a store.

use parking_lot::{Mutex, MutexGuard};

use super::image::Backup;

/// While its lock is held, no descriptor or pack goes away, and the metadata backup stays as it is.
/// Jobs hold it for one step at a time.
#[derive(Default)]
pub struct Collector(Mutex<Collecting>);

/// What only the holder of the lock may use.
#[derive(Default)]
pub struct Collecting {
    pub backup: Backup,
}

impl Collector {
    pub fn lock(&self) -> MutexGuard<'_, Collecting> {
        self.0.lock()
    }

    pub fn try_lock(&self) -> Option<MutexGuard<'_, Collecting>> {
        self.0.try_lock()
    }
}
