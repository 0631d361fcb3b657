//! Gets files out of a snapshot with no mount in the way: into a directory, as an archive, or to be
//! listed, printed and searched.

mod directories;
pub mod find;
mod metadata;
mod outflow;
mod place;
mod plan;
mod tar;
mod unpack;
pub mod walk;

use std::collections::HashSet;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use crate::base::text::{self, printable};
use crate::repository::SnapshotTree;
use crate::{fs, store};
pub use outflow::cat;
pub use tar::to_archive;
pub use unpack::{Destination, to_directory};
use walk::Selection;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why the work has ended early.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{}", text::cause(.0))]
    Write(#[from] io::Error),
    /// The stream cannot be written.
    #[error("{}", text::cause(.0))]
    Output(io::Error),
    /// The second half of a sentence about the store, as are the rest.
    #[error(transparent)]
    Store(#[from] fs::Error),
    #[error("its snapshot {} has no path {}; `dedupfs ls` shows what it has", text::printable_bytes(.0), printable(.1))]
    NoSuchPath(Vec<u8>, PathBuf),
    #[error("{} is no regular file in that snapshot; `dedupfs ls` shows what it is", printable(.0))]
    NotAFile(PathBuf),
    #[error(
        "{} is damaged, so the output ends within it; `dedupfs extract --to` goes on past it, and `dedupfs fsck --data` says more",
        printable(.0)
    )]
    CutShort(PathBuf),
}

impl From<store::Error> for Error {
    fn from(error: store::Error) -> Error {
        Error::Store(error.into())
    }
}

impl From<rustix::io::Errno> for Error {
    fn from(error: rustix::io::Errno) -> Error {
        Error::Write(error.into())
    }
}

const DAMAGED: &str = "it is damaged in the store";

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
    fn fail(&self, path: &Path, why: impl Into<String>) {
        self.failed.lock().push((path.into(), why.into()));
    }

    fn count(&self, files: u64, bytes: u64) {
        self.files.fetch_add(files, Relaxed);
        self.bytes.fetch_add(bytes, Relaxed);
    }

    /// Notes what concerns one file alone, and gives `None` for it. Any other failure ends the work.
    fn unless_failed<T>(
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

/// Counts the files that would be written.
pub fn count(tree: &SnapshotTree, selection: &Selection, report: &Report) -> Result<()> {
    let mut linked = HashSet::new();
    selection.walk(tree, report, |node| {
        if node.inode.is_file() && (node.inode.links == 1 || linked.insert(node.ino)) {
            report.count(1, node.inode.mapped);
        }
        Ok(true)
    })
}

fn is_damage(error: &store::Error) -> bool {
    error.is_about_a_chunk() || matches!(error, store::Error::Metadata(_))
}
