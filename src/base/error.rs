//! What can go wrong with a store.

use std::io;
use std::sync::Arc;

use super::progress::Stopped;
use super::{ChunkId, text};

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
    #[error(
        "both copies of its settings, dedupfs.json and packs/dedupfs.json, are damaged or missing; put one back from a backup and run `dedupfs fsck --repair`, or use `dedupfs key import` if it is encrypted. Failing that, mount its bucket with a new directory, or pull its replica into a new store"
    )]
    SettingsLost,
    #[error("its metadata is damaged ({0}); unmount it and run `dedupfs fsck --repair` on it")]
    Metadata(String),
    #[error(
        "chunk {0} is damaged ({1}); `dedupfs fsck --data` names the files that use it, and `dedupfs pull --heal` from a replica mends them"
    )]
    Chunk(ChunkId, String),
    /// The disk failed to read it, which may pass. It counts as damaged until a check can read it.
    #[error("chunk {0} cannot be read ({1}); check the disk, and try again")]
    Unreadable(ChunkId, String),
    #[error("it is encrypted; give its password with --password-file or --password-command")]
    Locked,
    #[error(
        "its settings are from before a password was removed, and lack its newest key; put back a later dedupfs.json, or give a later export to `dedupfs key import`"
    )]
    OlderKeys,
    /// A request that makes no sense for this store.
    #[error("{0}")]
    Refused(String),
    #[error(
        "its disk is full, or it has reached its max-size; delete files, or give it more space"
    )]
    NoSpace,
    #[error("it is open read-only; mount it without --read-only to change it")]
    ReadOnly,
    #[error(
        "its disk failed to save data, so it takes no more changes; check the disk and mount it again"
    )]
    Failed,
    #[error("the work was stopped before its end; run it again")]
    Stopped,
    #[error("the program that waited for it was asked to end")]
    Interrupted,
    #[error("dedupfs met a fault of its own; please report it with the log")]
    Bug,
    #[error(transparent)]
    Remote(RemoteError),
    #[error("{}; check its disk and permissions", text::cause(.0))]
    Io(io::Error),
}

impl Error {
    pub fn metadata(what: impl ToString) -> Error {
        Error::Metadata(what.to_string())
    }

    /// Whether it concerns one chunk alone, so that work on others can go on.
    pub fn is_about_a_chunk(&self) -> bool {
        matches!(self, Error::Chunk(..) | Error::Unreadable(..))
    }
}

/// A failure of storage that is reached over a network. It is never a sign of damage.
#[derive(Clone, Debug, thiserror::Error)]
#[error(transparent)]
pub struct RemoteError(pub Arc<dyn std::error::Error + Send + Sync>);

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Error {
        let remote = error
            .get_ref()
            .and_then(|inner| inner.downcast_ref::<RemoteError>());
        match (remote, error.kind()) {
            (Some(remote), _) => Error::Remote(remote.clone()),
            (None, io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded) => Error::NoSpace,
            (None, _) => Error::Io(error),
        }
    }
}

impl From<Stopped> for Error {
    fn from(_: Stopped) -> Error {
        Error::Stopped
    }
}

/// For steps that a full disk must not let stand in the way of freeing space.
pub fn ignore_no_space(result: Result<()>) -> Result<()> {
    match result {
        Err(Error::NoSpace) => Ok(()),
        other => other,
    }
}
