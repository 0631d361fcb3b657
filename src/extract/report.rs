//! What has been written, and what could not be.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use super::error::{Error, Result, is_damage};
use crate::base::text;
use crate::fs;

pub(super) const DAMAGED: &str = "it is damaged in the store";

/// What has been written so far. Another thread may watch it.
#[derive(Default)]
pub struct Report {
    /// Regular files, and their bytes that are not holes.
    pub files: AtomicU64,
    pub bytes: AtomicU64,
    /// How many bytes there will be, once that is known.
    pub total_bytes: AtomicU64,
    /// The paths in the snapshot that are not as they should be, each with the cause.
    pub failed: Mutex<Vec<(PathBuf, String)>>,
}

impl Report {
    pub(super) fn fail(&self, path: &Path, why: impl Into<String>) {
        self.failed.lock().push((path.into(), why.into()));
    }

    pub(super) fn count(&self, files: u64, bytes: u64) {
        self.files.fetch_add(files, Relaxed);
        self.bytes.fetch_add(bytes, Relaxed);
    }

    /// Notes what concerns one file alone, and gives `None` for it. Any other failure ends the work.
    pub(super) fn unless_failed<T>(
        &self,
        result: Result<T>,
        path: impl FnOnce() -> PathBuf,
    ) -> Result<Option<T>> {
        use io::ErrorKind::{AlreadyExists, QuotaExceeded, ReadOnlyFilesystem, StorageFull};
        let why = match result {
            Ok(value) => return Ok(Some(value)),
            Err(Error::Write(error)) => match error.kind() {
                StorageFull | QuotaExceeded | ReadOnlyFilesystem => return Err(error.into()),
                AlreadyExists => "it exists already, and only --overwrite replaces it".into(),
                _ => text::cause(&error),
            },
            Err(Error::Store(fs::Error::Store(error))) if is_damage(&error) => DAMAGED.into(),
            Err(error) => return Err(error),
        };
        self.fail(&path(), why);
        Ok(None)
    }
}
