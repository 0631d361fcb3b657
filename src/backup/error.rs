//! What can go wrong with a backup.

use std::io;
use std::path::PathBuf;

use crate::base::text;
use crate::{fs, store};

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a backup has made no snapshot.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The second half of a sentence about the file.
    #[error("{1}")]
    Source(PathBuf, String),
    /// A failure to read the file at hand. The walk leaves that out, and goes on.
    #[error("{}", text::cause(.0))]
    Read(#[from] io::Error),
    /// The second half of a sentence about the store.
    #[error(transparent)]
    Store(#[from] fs::Error),
}

impl From<store::Error> for Error {
    fn from(error: store::Error) -> Error {
        Error::Store(error.into())
    }
}

impl From<rustix::io::Errno> for Error {
    fn from(error: rustix::io::Errno) -> Error {
        Error::Read(error.into())
    }
}
