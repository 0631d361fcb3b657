//! Turns the outcome of a request into its reply.

use std::time::Duration;

use fuser::{Errno, ReplyEmpty, ReplyEntry, ReplyXattr};

use super::convert::{attr, generation};
use crate::fs::{Ino, Inode};

/// Every change comes through the kernel, so what it has cached stays true.
pub const TTL: &Duration = &Duration::from_secs(24 * 3600);

pub fn empty(reply: ReplyEmpty, outcome: Result<(), Errno>) {
    match outcome {
        Ok(()) => reply.ok(),
        Err(errno) => reply.error(errno),
    }
}

pub fn entry(reply: ReplyEntry, outcome: Result<(Ino, Inode), Errno>) {
    match outcome {
        Ok((ino, inode)) => reply.entry(TTL, &attr(ino, &inode), generation(&inode)),
        Err(errno) => reply.error(errno),
    }
}

/// With a size of zero, the caller asks how much space it needs.
pub fn xattr(reply: ReplyXattr, size: u32, outcome: Result<Vec<u8>, Errno>) {
    match outcome {
        Ok(value) if size == 0 => reply.size(value.len() as u32),
        Ok(value) if value.len() > size as usize => reply.error(Errno::ERANGE),
        Ok(value) => reply.data(&value),
        Err(errno) => reply.error(errno),
    }
}
