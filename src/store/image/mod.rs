//! Tree images: the rows of the tree at one instant, written into packs as pages.
//!
//! Leaves hold the rows of a range of keys. The list of leaves is itself rows, which branches hold
//! in the same way, and the root holds the list of branches. The newest image is the metadata
//! backup, and a snapshot is an image with a name.

mod backup;
mod diff;
mod filter;
mod merge;
mod pages;
mod tree;

use crate::meta::{Key, Table};
pub use backup::{Backup, BackupParts};
pub use diff::{Change, Diff, DiffError};
pub use filter::without_rows;
pub use merge::{Content, Edit, Merge};
pub use pages::{
    Child, Listed, PageWriter, RawRow, Root, children, leaves, listed_pages, metadata_backup,
    rows_of,
};
pub use tree::TreeImage;

/// The part of a key of the tree that sets the snapshots apart from the rows of inode zero.
pub const SNAPSHOTS: u8 = 4;

/// The rows of the tree that name the snapshots, by number.
pub fn snapshot_rows<V>() -> Key<V> {
    Key::new(Table::Tree).at(0).with(&[SNAPSHOTS])
}
