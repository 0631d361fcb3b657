//! A [`Repository`](crate::repository::Repository) in another process: in a mount, or behind a login.
//!
//! After the opening, the stream carries calls and their answers. Many are on their way at once, and
//! each answer has the number of its call.

mod answers;
mod client;
pub mod frame;
pub(super) mod server;
mod veil;

use serde::{Deserialize, Serialize};
use serde_bytes::Bytes;

use crate::base::ChunkId;
use crate::base::fingerprint::Fingerprint;
use crate::repository::{Origin, Plan};
use crate::store::image::Edit;
pub use client::Remote;

/// The most bytes of a call: a batch of the largest chunks, and some to spare.
const LONGEST_CALL: usize = 8 << 20;
/// The most items in a call's list.
const MOST_ITEMS: usize = 32 << 10;

/// What the command asks. The answer is what the repository's method gives, or the words of its failure.
/// The order of variants and fields is the protocol.
#[derive(Serialize, Deserialize)]
pub enum Call<'a> {
    Snapshots(Vec<Vec<u8>>),
    Open(#[serde(borrow)] &'a Bytes),
    /// The answer may be for only the first ones.
    Read(Vec<ChunkId>),
    Locate(Vec<ChunkId>),
    Begin(Plan),
    /// Which chunks with these fingerprints and sizes need not be sent.
    Find(Vec<(Fingerprint, u32)>),
    /// Chunks, each with the one that it replaces. The pieces count from the first one's start.
    Store(#[serde(borrow)] Vec<(&'a Bytes, Option<ChunkId>)>, Origin),
    Edit(Vec<Edit>),
    Finish,
}
