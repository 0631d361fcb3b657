//! Which files a backup is to store, and what becomes of those that it cannot.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use super::error::{Error, Result};
use super::excludes::Excludes;
use super::report::{Report, Skipped};
use super::sources::{Guide, Sources};
use crate::base::text::cause;

/// Which files a backup stores.
pub struct Scope {
    pub sources: Sources,
    pub excludes: Excludes,
    /// Whether a directory with a `CACHEDIR.TAG` keeps only that.
    pub excludes_caches: bool,
    pub stays_on_file_system: bool,
    /// The device and the inode of the store's directory and of its mounts, which are stored empty.
    pub own: Vec<(u64, u64)>,
}

impl Scope {
    /// For a path from the snapshot's root.
    pub(super) fn full_path(&self, path: &Path) -> PathBuf {
        self.sources.root.iter().chain(path).collect()
    }

    /// Notes a file that could not be read. One that has gone since it was listed is no loss.
    pub(super) fn skip(
        &self,
        report: &Report,
        path: &Path,
        guide: Option<&Guide>,
        error: &io::Error,
    ) -> Result<()> {
        let (path, why) = (self.full_path(path), cause(error));
        match (error.kind(), guide) {
            (ErrorKind::NotFound, None) => {}
            (ErrorKind::NotFound, Some(_)) => {
                return Err(Error::Source(path, format!("{why}; check the path")));
            }
            _ => report.skipped.lock().push(Skipped { path, why }),
        }
        Ok(())
    }

    /// A snapshot of none of the sources would pass for a backup.
    pub(super) fn require_a_source(&self, report: &Report) -> Result<()> {
        let skipped = report.skipped.lock();
        let failure =
            |source: &PathBuf| skipped.iter().find(|it| it.path == self.full_path(source));
        let failures: Option<Vec<_>> = self.sources.paths.iter().map(failure).collect();
        match failures.as_deref() {
            Some([Skipped { path, why }, ..]) => Err(Error::Source(
                path.clone(),
                format!("{why}; run this as its owner or as root"),
            )),
            _ => Ok(()),
        }
    }
}
