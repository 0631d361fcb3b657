//! What can go wrong with a transfer.

use std::io;

use serde::{Deserialize, Serialize};

use crate::base::fingerprint::Hash;
use crate::base::text::{self, printable_bytes};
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
    #[error(
        "the dedupfs there speaks version {there} of the transfer protocol, and the one here version {here}; upgrade the one {}",
        if there < here { "there" } else { "here" }
    )]
    Version { here: u32, there: u32 },
    /// It ends only the snapshot that is arriving.
    #[error("the source has withdrawn a snapshot")]
    Withdrawn,
    #[error(transparent)]
    Failed(#[from] Failure),
    #[error(transparent)]
    Fs(#[from] fs::Error),
}

/// Why an end gives up, as it tells the command. The order of variants and fields is the protocol.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Failure {
    /// Any other cause, in the end's own words.
    #[error("{}", .0.replace(char::is_control, " "))]
    Other(String),
    /// It was not allowed to make one.
    #[error("it holds no dedupfs store; check the path")]
    NoStore,
    #[error(
        "it fingerprints with {destination} and the source with {of_source}, so neither could tell what the other has; choose a new store"
    )]
    OtherHash { destination: Hash, of_source: Hash },
    /// It may have no files to delete: what has arrived of these transfers shows in no listing.
    #[error(
        "its disk is full, and space is held by the unfinished transfer {}; make space and run this again to resume, or run `dedupfs gc` on it to drop what has arrived",
        .0.iter().map(Unfinished::to_string).collect::<Vec<_>>().join(" and the one ")
    )]
    DiskFull(Vec<Unfinished>),
    #[error(
        "snapshot {} is damaged, so it and older ones were not copied; see `dedupfs fsck --data`, or choose others with --snapshot",
        printable_bytes(.0)
    )]
    Damaged(Vec<u8>),
    #[error(
        "it has more to say in one message than the protocol's 4 MiB; run `dedupfs gc` and take a new snapshot"
    )]
    TooLong,
    #[error(
        "it is not encrypted, but an encrypted source, --encrypt or a password calls for that; choose an encrypted or a new store, or allow a plain one with --decrypt"
    )]
    NotEncrypted,
    #[error(
        "it is not encrypted, but --encrypt or a password, by flag or by DEDUPFS_PASSWORD_* variable, calls for that; choose an encrypted or a new store, or give no password"
    )]
    PlainBackup,
}

/// A transfer that has left data at its destination.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Unfinished {
    /// Of a snapshot that is being offered again.
    #[error("of snapshot {}", printable_bytes(.0))]
    Of(Vec<u8>),
    /// In seconds since 1970.
    #[error("begun at {}", text::utc(*.0))]
    BegunAt(u64),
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
    /// Whether it only says that the stream broke, and so hides the true cause.
    pub fn is_link(&self) -> bool {
        matches!(self, Error::Link(_))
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
