//! What can go wrong with a transfer.

use std::io;

use crate::base::text;
use crate::store::image::DiffError;
use crate::{fs, store};

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a transfer failed. Each message is the second half of a sentence that starts with a
/// store's path.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the connection was lost ({}); run this again to resume", lost_because(.0))]
    Link(#[from] io::Error),
    #[error("what answered is not dedupfs; see that logging in there prints nothing")]
    Stranger,
    #[error("it was sent {0}; run `dedupfs fsck --data` on the source, and check the connection")]
    Malformed(&'static str),
    #[error("{0}")]
    Refused(String),
    #[error(transparent)]
    Fs(#[from] fs::Error),
}

fn lost_because(error: &io::Error) -> String {
    match error.kind() {
        io::ErrorKind::UnexpectedEof => "the other end closed it".into(),
        _ => text::cause(error),
    }
}

impl From<store::Error> for Error {
    fn from(error: store::Error) -> Error {
        Error::Fs(error.into())
    }
}

impl From<DiffError> for Error {
    fn from(error: DiffError) -> Error {
        match error {
            DiffError::OutOfOrder(what) => Error::Malformed(what),
            DiffError::Store(error) => error.into(),
        }
    }
}

impl Error {
    /// The other end's own reason, made safe to print.
    pub fn refused_by_peer(why: &str) -> Error {
        Error::Refused(why.replace(char::is_control, " "))
    }

    /// The store's own error, if that is the cause.
    pub(super) fn in_store(&self) -> Option<&store::Error> {
        match self {
            Error::Fs(fs::Error::Store(error)) => Some(error),
            _ => None,
        }
    }
}

/// `Ok` if `is_fine`. Otherwise the other end has sent `what`.
pub(super) fn expect(is_fine: bool, what: &'static str) -> Result<()> {
    if is_fine {
        Ok(())
    } else {
        Err(Error::Malformed(what))
    }
}

pub(super) const OUT_OF_TURN: Error = Error::Malformed("a message out of turn");
