//! The errors that a command ends with: one sentence, with the cause and what to do.

use std::fmt::Display;
use std::io;
use std::path::Path;

use anyhow::anyhow;

use crate::base::text;
use crate::s3;

/// A call that is wrong in a way that the parser cannot see. It exits with 2 all the same.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct WrongCall(String);

pub fn wrong_call(why: impl Into<String>) -> anyhow::Error {
    WrongCall(why.into()).into()
}

/// An error about a path. `what` gives the cause and what to do.
pub fn about(path: &Path, what: impl Display) -> anyhow::Error {
    anyhow!("{}: {what}", text::printable(path))
}

/// Makes a result's error, which is the second half of a sentence, one about a path.
pub trait About<T> {
    fn about(self, path: &Path) -> anyhow::Result<T>;
}

impl<T, E: Display> About<T> for Result<T, E> {
    fn about(self, path: &Path) -> anyhow::Result<T> {
        self.map_err(|error| about(path, error))
    }
}

/// For a path that must be on this machine. An address is not repeated, since people put secrets in them.
pub fn refuse_bucket(path: &Path) -> anyhow::Result<()> {
    match s3::Address::is_meant_by(path.as_os_str()) {
        true => Err(wrong_call(
            "this takes a path on this machine, not an s3:// address",
        )),
        false => Ok(()),
    }
}

/// The error for a system call that has failed on a path.
pub fn unusable(path: &Path, error: &io::Error) -> anyhow::Error {
    if let Err(refusal) = refuse_bucket(path) {
        return refusal;
    }
    let advice = match error.kind() {
        io::ErrorKind::PermissionDenied => "run this as its owner or as root",
        io::ErrorKind::NotConnected => {
            "its mount has died, so run `dedupfs mount` or `dedupfs unmount` on it"
        }
        _ => "check the path",
    };
    about(path, format_args!("{}; {advice}", text::cause(error)))
}
