//! What peers ask each other, and the limits that both ends keep.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::pack::PackId;

/// What a peer gets for a whole exchange, including its own request to the bucket.
pub const PATIENCE: Duration = Duration::from_secs(2);
/// An inventory has the packs that were used last, up to this many.
pub const MOST_PACKS: usize = 16 << 10;

/// A random number for a mount, by which owners are chosen.
pub type Member = u64;

/// A request to a peer.
#[derive(Debug, Serialize, Deserialize)]
pub enum Question {
    /// With the hash of the last answer, which is not repeated.
    Inventory([u8; 32]),
    Blocks {
        pack: PackId,
        first: u64,
        len: u64,
        may_download: bool,
    },
}
