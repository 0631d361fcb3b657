//! What can go wrong with getting files out.

use std::io;
use std::path::PathBuf;

use crate::base::text::{self, printable};
use crate::{fs, store};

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

pub(super) fn is_damage(error: &store::Error) -> bool {
    error.is_about_a_chunk() || matches!(error, store::Error::Metadata(_))
}
