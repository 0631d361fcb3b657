//! What can go wrong in splitting a file.

use std::io;

use crate::chunk;

/// Why a file was not split. Each is the second half of a sentence about the file.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("it is not a regular file; give the path of one")]
    NotAFile,
    #[error("it changed while it was being split; try again, or split it in a snapshot")]
    Changed,
    #[error("it is compressed with {0}, so it cannot be split on a delimiter; decompress it first")]
    Compressed(&'static str),
    #[error(
        "it is {encoding} text, which cannot be split on that delimiter; convert it to UTF-8, or give --delimiter '{newline}'"
    )]
    WideText {
        encoding: &'static str,
        newline: &'static str,
    },
    #[error(transparent)]
    Chunker(#[from] chunk::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
}
