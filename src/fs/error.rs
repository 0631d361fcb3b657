//! Why an operation on the file system failed.

use nix::errno::Errno;

use crate::{chunk, store};

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The operation makes no sense, in the way that POSIX gives this number to.
    #[error("{}", .0.desc().to_lowercase())]
    Refused(#[from] Errno),
    #[error(transparent)]
    Store(#[from] store::Error),
    #[error(transparent)]
    Snapshot(#[from] super::snapshot::Refusal),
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
