//! The paths in which two trees differ.
//!
//! The pages that the trees do not share give the rows that changed, and those give the *scope*:
//! the names that lead to a change. A walk by name then compares only these. Where a path has
//! another inode in each tree, as after a rename, everything below it is compared.

pub(super) mod content;
pub(super) mod inodes;
mod names;
mod rows;
pub(super) mod scope;
pub(super) mod trees;
mod walk;

use serde::{Deserialize, Serialize};

use crate::base::progress::Progress;
use crate::base::text::{parse_printable, printable_bytes};
use crate::fs::error::Result;
use crate::fs::snapshot_list::{Snapshot, require};
use crate::fs::unfinished;
use crate::meta::Rows;
use crate::store::Store;
use crate::store::image::TreeImage;
pub use inodes::ChangeKind;
use scope::Scope;
use trees::Trees;
use walk::Walk;

/// A page ends once it has about this many bytes.
const PAGE_BYTES: usize = 16 << 20;
/// What a change counts for in a page, beyond its path.
const CHANGE_BYTES: usize = 32;
const ROOT: &str = ".";

/// A path that differs, with the keys that `--json` gives it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PathChange {
    /// From the root, as it is printed.
    pub path: String,
    pub change: ChangeKind,
}

/// Some changes in the order of their paths, each directory before what is in it.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct DiffPage {
    pub changes: Vec<PathChange>,
    pub has_more: bool,
}

/// With no `new`, the second tree is that of the last commit. The caller holds the collector.
pub(super) fn compare(
    store: &Store,
    old: &[u8],
    new: Option<&[u8]>,
    after: Option<&str>,
    progress: &dyn Progress,
) -> Result<DiffPage> {
    progress.begin("comparing", 0);
    let live = store.committed_rows();
    let (_, old) = require(&live, old)?;
    let new = new.map(|name| require(&live, name)).transpose()?;
    let new = new.map(|(_, snapshot)| snapshot);
    let new = new.or(unfinished::stand_in(store, &live)?);
    let old_image = TreeImage::open(store.reader(), old.root)?;
    let new_image = new
        .as_ref()
        .map(|new| TreeImage::open(store.reader(), new.root));
    let new_image = new_image.transpose()?;
    let trees = Trees {
        reader: store.reader(),
        old: &old_image,
        new: new_image.as_ref().map_or(&live as &dyn Rows, |image| image),
    };

    let scope = match &new {
        Some(new) if new.salt == old.salt => rows::between(trees, old.root, new.root, progress)?
            .map(|changed| Scope::of(trees, changed, old.salt, progress))
            .transpose()?,
        // Trees from two stores have no page in common.
        Some(_) => None,
        None => scope_since(store, trees, &old, usize::MAX, progress)?,
    };
    let mut walk = Walk::new(trees, scope.as_ref(), after.map(names_in), progress);
    next_page(&mut walk)
}

/// Where the tree of the last commit differs from `old`. `None` if that may be anywhere, or more
/// than `most_rows` differ. The caller holds the collector.
pub(super) fn scope_since(
    store: &Store,
    trees: Trees,
    old: &Snapshot,
    most_rows: usize,
    progress: &dyn Progress,
) -> Result<Option<Scope>> {
    if store.salt() != old.salt {
        return Ok(None);
    }
    let changed = rows::since(store, trees, old.root, most_rows, progress)?;
    (changed.map(|changed| Scope::of(trees, changed, old.salt, progress))).transpose()
}

fn next_page(walk: &mut Walk) -> Result<DiffPage> {
    let mut page = DiffPage::default();
    let mut bytes = 0;
    while !page.has_more
        && let Some((names, change)) = walk.next_change()?
    {
        let path = match names {
            [] => ROOT.into(),
            names => printable_bytes(&names.join(&b'/')),
        };
        bytes += path.len() + CHANGE_BYTES;
        page.changes.push(PathChange { path, change });
        page.has_more = bytes >= PAGE_BYTES;
    }
    Ok(page)
}

/// The names on a path that was printed.
fn names_in(path: &str) -> Vec<Vec<u8>> {
    let names = path.split('/').filter(|name| *name != ROOT);
    names
        .filter_map(|name| parse_printable(name.as_bytes()))
        .collect()
}
