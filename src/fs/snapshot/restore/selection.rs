//! The paths that a restore is asked for, looked up in its snapshot.

use serde::{Deserialize, Serialize};

use crate::fs::directory::{self, Entry};
use crate::fs::error::{Refusal, Result};
use crate::fs::inode::{self, Ino};
use crate::fs::snapshot::paths::{find, look_up, names};
use crate::fs::snapshot_list::Snapshot;
use crate::meta::{ALL, Rows, RowsExt};

/// What to restore. Paths count from the root.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct RestoreRequest {
    /// That of the snapshot.
    pub name: Vec<u8>,
    /// Nothing outside this path is touched. If it is empty, that is the whole tree.
    pub within: Vec<u8>,
    /// With none, all that is `within` is restored.
    pub paths: Vec<Vec<u8>>,
    /// Whether to replace files that are open for writing.
    pub force: bool,
}

impl RestoreRequest {
    /// For the whole tree.
    pub fn whole(name: &[u8]) -> RestoreRequest {
        RestoreRequest {
            name: name.to_vec(),
            ..RestoreRequest::default()
        }
    }

    /// The paths to restore, each as the entries that lead to it in the snapshot's `rows`. None lies
    /// inside another.
    pub(super) fn select(&self, snapshot: &Snapshot, rows: &dyn Rows) -> Result<Vec<Vec<Entry>>> {
        let missing = |path: &[u8]| Refusal::MissingPath {
            snapshot: snapshot.name.clone(),
            path: path.to_vec(),
        };
        let within = look_up(rows, &snapshot.salt, &self.within)?;
        let within = within.ok_or_else(|| missing(&self.within))?;
        if self.paths.is_empty() {
            return stored_parts(rows, vec![within]);
        }
        let mut paths = Vec::new();
        for path in &self.paths {
            let found = find(rows, &snapshot.salt, path)?.ok_or_else(|| missing(path))?;
            // `/$unset`, or `.` in a subdirectory, must not stand for the whole tree.
            if found.is_empty() {
                return Err(Refusal::PathIsTheRoot.into());
            }
            if !found.starts_with(&within) {
                let (path, within) = (path.clone(), self.within.clone());
                return Err(Refusal::PathOutside { path, within }.into());
            }
            paths.push(found);
        }
        paths.sort_by(|a, b| names(a).cmp(names(b)));
        paths.dedup_by(|inner, outer| inner.starts_with(outer));
        stored_parts(rows, paths)
    }
}

/// Trades each directory that is only on the way for what it leads to. So a snapshot of some paths
/// leaves the rest of the live tree alone.
fn stored_parts(rows: &dyn Rows, mut paths: Vec<Vec<Entry>>) -> Result<Vec<Vec<Entry>>> {
    let mut parts = Vec::new();
    while let Some(path) = paths.pop() {
        let ino = path.last().map_or(Ino::ROOT, |entry| entry.ino);
        if !inode::load(rows, ino)?.is_on_the_way() {
            parts.push(path);
            continue;
        }
        rows.scan(&directory::entries(ino), ALL, |_, entry| {
            paths.push([&path[..], &[entry]].concat());
            Ok(true)
        })?;
    }
    parts.sort_by(|a, b| names(a).cmp(names(b)));
    Ok(parts)
}
