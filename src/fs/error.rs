//! Why an operation on the file system failed.

use nix::errno::Errno;

use crate::base::text::printable_bytes;
use crate::{chunk, store};

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A refusal of the file system, or a failure of what is below it.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The operation makes no sense, in the way that POSIX gives this number to.
    #[error("{}", .0.desc().to_lowercase())]
    Refused(#[from] Errno),
    #[error(transparent)]
    Store(#[from] store::Error),
    #[error(transparent)]
    Snapshot(#[from] Refusal),
    #[error(transparent)]
    Chunker(#[from] chunk::Error),
}

/// `Ok` if `is_fine`, and otherwise the refusal.
pub(super) fn require(is_fine: bool, otherwise: Errno) -> Result<()> {
    if is_fine {
        Ok(())
    } else {
        Err(otherwise.into())
    }
}

/// Why a command on snapshots is refused. Each message is the second half of a sentence that starts with the store's path.
#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error("it has a snapshot named {} already; choose another name, or add --unique to have it numbered", printable_bytes(.0))]
    Exists(Vec<u8>),
    #[error("it has no snapshot named {}; `dedupfs snapshot list` shows them", printable_bytes(.0))]
    Missing(Vec<u8>),
    #[error(
        "\"{}\" cannot name a snapshot; choose a file name: 1 to 255 bytes, with no slash",
        printable_bytes(.0)
    )]
    BadName(Vec<u8>),
    #[error(
        "\"{}\" cannot name a series; choose 1 to 200 bytes, with no slash and no @",
        printable_bytes(.0)
    )]
    BadSeries(Vec<u8>),
    #[error("it has no snapshot in the series {}; `dedupfs snapshot list` shows them", printable_bytes(.0))]
    NoSeries(Vec<u8>),
    #[error(
        "it has had all of its {} snapshots; push them to a new store",
        MOST_SNAPSHOTS
    )]
    TooMany,
    #[error(
        "its snapshot {} is held, so none was deleted; end the hold with `dedupfs snapshot release`",
        printable_bytes(.0)
    )]
    Held(Vec<u8>),
    #[error(
        "its snapshot {} has no path {}, so nothing was restored; give the path from the mount's root",
        printable_bytes(.snapshot),
        printable_bytes(.path)
    )]
    MissingPath { snapshot: Vec<u8>, path: Vec<u8> },
    #[error(
        "that path is the mount's root, so nothing was restored; leave out --path to restore the whole tree"
    )]
    PathIsTheRoot,
    #[error(
        "{} is no longer a directory, so nothing was restored; move it away, or restore that path",
        printable_bytes(.0)
    )]
    NotADirectory(Vec<u8>),
    #[error(
        "{} is outside {}, so nothing was restored; give each path from the mount's root",
        printable_bytes(.path),
        printable_bytes(.within)
    )]
    PathOutside { path: Vec<u8>, within: Vec<u8> },
    #[error(
        "{} is open for writing, so nothing was restored; stop the program that has it, or add --force",
        printable_bytes(.0)
    )]
    OpenForWriting(Vec<u8>),
    #[error("it has no directory {}; give the path from the mount's root", printable_bytes(.0))]
    NoDirectory(Vec<u8>),
    #[error(
        "this key is only for the series {}; name that with --series, or use another key",
        .0.iter().map(|it| printable_bytes(it)).collect::<Vec<_>>().join(" and ")
    )]
    OtherSeries(Vec<Vec<u8>>),
    #[error("this key may only add backups; read them on the server, or with another key")]
    WriteOnly,
}

/// How many snapshots a store can take in its life.
pub const MOST_SNAPSHOTS: u64 = (1 << 24) - 1;

/// For the file system's jobs. A refusal can only come of rows that are not as they should be.
impl From<Error> for store::Error {
    fn from(error: Error) -> store::Error {
        match error {
            Error::Store(error) => error,
            error => store::Error::metadata(error),
        }
    }
}
