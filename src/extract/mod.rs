//! Gets files out of a snapshot with no mount in the way: into a directory, as an archive, or to be
//! listed, printed and searched.

mod directories;
mod error;
pub mod find;
mod metadata;
mod outflow;
mod place;
mod plan;
mod report;
mod tar;
mod unpack;
pub mod walk;

use std::collections::HashSet;

use crate::repository::SnapshotTree;
pub use error::{Error, Result};
pub use outflow::cat;
pub use report::Report;
pub use tar::to_archive;
pub use unpack::{Destination, to_directory};
use walk::Selection;

/// Counts the files that would be written.
pub fn count(tree: &SnapshotTree, selection: &Selection, report: &Report) -> Result<()> {
    let mut linked = HashSet::new();
    selection.walk(tree, report, |node| {
        if node.inode.is_file() && (node.inode.links == 1 || linked.insert(node.ino)) {
            report.count(1, node.inode.mapped);
        }
        Ok(true)
    })
}
