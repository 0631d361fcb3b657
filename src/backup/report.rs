//! What a backup has met so far.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use super::error::Result;
use crate::store;

/// Is told the path of each file that is new or has changed.
type Listener = Box<dyn Fn(&Path) + Send + Sync>;

/// The counts of a backup. Another thread may watch them, and stop the work.
#[derive(Default)]
pub struct Report {
    /// Regular files, and their bytes that are not holes.
    pub files: AtomicU64,
    pub bytes: AtomicU64,
    /// Those of them that are read.
    pub changed_files: AtomicU64,
    pub changed_bytes: AtomicU64,
    /// What the snapshot lacks.
    pub skipped: Mutex<Vec<Skipped>>,
    /// Files that changed each time that they were read. The snapshot has the last reading.
    pub unsteady: Mutex<Vec<PathBuf>>,
    pub listener: Option<Listener>,
    pub is_stopped: AtomicBool,
}

/// A file that could not be read, or a directory whose names could not.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Skipped {
    pub path: PathBuf,
    pub why: String,
}

impl Report {
    pub(super) fn count_unchanged(&self, bytes: u64) {
        self.files.fetch_add(1, Relaxed);
        self.bytes.fetch_add(bytes, Relaxed);
    }

    /// Its bytes are counted as they are read.
    pub(super) fn count_changed(&self, path: impl FnOnce() -> PathBuf) {
        self.files.fetch_add(1, Relaxed);
        self.changed_files.fetch_add(1, Relaxed);
        if let Some(listener) = &self.listener {
            listener(&path());
        }
    }

    pub(super) fn count_read(&self, bytes: u64) {
        self.bytes.fetch_add(bytes, Relaxed);
        self.changed_bytes.fetch_add(bytes, Relaxed);
    }

    pub(super) fn check_stopped(&self) -> Result<()> {
        match self.is_stopped.load(Relaxed) {
            true => Err(store::Error::Stopped.into()),
            false => Ok(()),
        }
    }

    pub(super) fn start_anew(&self) {
        for count in [
            &self.files,
            &self.bytes,
            &self.changed_files,
            &self.changed_bytes,
        ] {
            count.store(0, Relaxed);
        }
        self.skipped.lock().clear();
        self.unsteady.lock().clear();
    }
}
