//! What can go wrong with a store.

use std::io;

use crate::base::ChunkId;
use crate::base::text;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Each message is the second half of a sentence that starts with the store's path.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("it is not a dedupfs store; check the path, or make one with `dedupfs init`")]
    NotAStore,
    #[error("it holds other files and no dedupfs store; choose an empty or new directory")]
    NotEmpty,
    #[error("it is a dedupfs store already; mount it, or choose an empty or new directory")]
    Exists,
    #[error("it has {0}, which this version of dedupfs does not know; upgrade dedupfs")]
    Unknown(String),
    #[error(
        "its settings file dedupfs.json is damaged or missing; run `dedupfs fsck --repair` on it"
    )]
    Settings,
    #[error("its metadata is damaged ({0}); unmount it and run `dedupfs fsck --repair` on it")]
    Metadata(String),
    #[error("chunk {0} is damaged ({1}); `dedupfs fsck --data` names the files that use it")]
    Chunk(ChunkId, String),
    #[error("its disk is full; delete files, or give the disk more space")]
    NoSpace,
    #[error("it is open read-only; mount it without --read-only to change it")]
    ReadOnly,
    #[error(
        "its disk failed to save data, so it takes no more changes; check the disk and mount it again"
    )]
    Failed,
    #[error("the work was stopped before its end; run it again")]
    Stopped,
    #[error("dedupfs met a fault of its own; please report it with the log")]
    Bug,
    #[error(transparent)]
    Bucket(#[from] crate::s3::Error),
    #[error("{}; check its disk and permissions", text::cause(.0))]
    Io(io::Error),
}

impl Error {
    pub fn metadata(what: impl ToString) -> Error {
        Error::Metadata(what.to_string())
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Error {
        match crate::s3::Error::inside(&error) {
            Some(error) => Error::Bucket(error.clone()),
            None if crate::disk::is_full(&error) => Error::NoSpace,
            None => Error::Io(error),
        }
    }
}

impl From<crate::base::progress::Stopped> for Error {
    fn from(_: crate::base::progress::Stopped) -> Error {
        Error::Stopped
    }
}
