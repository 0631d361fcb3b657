//! The errors that a command ends with: one sentence, with the cause and what to do.

use std::fmt::Display;
use std::io;
use std::path::Path;

use anyhow::anyhow;

use crate::base::text;

/// A call that is wrong in a way that the parser cannot see. It exits with 2 all the same.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct WrongCall(pub String);

/// An error about a path. `what` gives the cause and what to do.
pub fn about(path: &Path, what: impl Display) -> anyhow::Error {
    anyhow!("{}: {what}", text::printable(path))
}

/// The same, for a failed system call.
pub fn unusable(path: &Path, error: &io::Error) -> anyhow::Error {
    let advice = match error.kind() {
        io::ErrorKind::PermissionDenied => "run this as its owner or as root",
        io::ErrorKind::NotConnected => {
            "its mount has died, so run `dedupfs mount` or `dedupfs unmount` on it"
        }
        _ => "check the path",
    };
    about(path, format_args!("{}; {advice}", text::cause(error)))
}
