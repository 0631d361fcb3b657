//! How an inode of one tree differs from one of another.

use serde::{Deserialize, Serialize};

use super::content;
use super::trees::Trees;
use crate::fs::error::Result;
use crate::fs::extents::SEGMENT;
use crate::fs::inode::{self, Ino, Inode};
use crate::fs::xattr;
use crate::meta::{Rows, RowsExt};

/// What has happened to a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ChangeKind {
    Added,
    Removed,
    /// Its type, bytes, link target or device number.
    Modified,
    /// Only its mode, owner, modification time or extended attributes.
    Metadata,
}

impl ChangeKind {
    pub fn as_str(self) -> &'static str {
        match self {
            ChangeKind::Added => "added",
            ChangeKind::Removed => "removed",
            ChangeKind::Modified => "modified",
            ChangeKind::Metadata => "metadata",
        }
    }
}

/// What may be left out of a comparison of two inodes.
#[derive(Clone, Copy, Default)]
pub struct Known<'a> {
    /// The only segments that can differ.
    pub segments: Option<&'a [u64]>,
    /// A directory's entries have changed, which accounts for its new modification time.
    pub has_other_entries: bool,
}

/// `None` if no user could tell them apart but by access time, change time or link count.
pub fn compare(trees: Trees, old: Ino, new: Ino, known: Known) -> Result<Option<ChangeKind>> {
    let before = inode::load(trees.old, old)?;
    let after = inode::load(trees.new, new)?;
    // Most files have one segment, which needs no search.
    let segments = known.segments.or((after.size <= SEGMENT).then_some(&[0]));
    let is_modified = before.format() != after.format()
        || before.target != after.target
        || (before.device != after.device && !before.is_dir())
        || (before.is_file()
            && (before.size != after.size || content::differs(trees, old, new, segments)?));
    if is_modified {
        return Ok(Some(ChangeKind::Modified));
    }
    let access = |inode: &Inode| (inode.mode, inode.uid, inode.gid);
    let has_other_metadata = access(&before) != access(&after)
        || (before.mtime != after.mtime && !known.has_other_entries)
        || attributes(trees.old, old, &before)? != attributes(trees.new, new, &after)?;
    Ok(has_other_metadata.then_some(ChangeKind::Metadata))
}

/// The names and stored values of the extended attributes.
pub fn attributes(rows: &dyn Rows, ino: Ino, inode: &Inode) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
    let mut all = Vec::new();
    if inode.attribute_names > 0 {
        rows.scan_all(&xattr::attributes(ino), |name, value| {
            all.push((name.to_vec(), value.to_vec()));
            Ok(true)
        })?;
    }
    Ok(all)
}
