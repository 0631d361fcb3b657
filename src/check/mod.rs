//! fsck: checks a store's structure, counts and data, and mends what can be mended.
//!
//! Checking and mending are the same passes. Each fault comes with its fix, which only a repair
//! applies. A pass that counts references sorts them, on disk if need be, and reads them beside the
//! rows that they refer to. So time follows the store's size, and memory only that of the damage.

mod checker;
mod counts;
mod damage;
mod inodes;
mod links;
mod lists;
mod lost_and_found;
mod migrate;
mod packs;
mod passes;
mod paths;
mod pending;
mod references;
mod repair;
mod report;
mod shared_segments;
mod snapshots;

pub use crate::store::scrub::{DataCursor, DataSlice, data_slice};
pub use damage::paths_of;
pub use passes::{check, check_online};
pub use repair::{prepare_repair, repair};
pub use report::Report;
