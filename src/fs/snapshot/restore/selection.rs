//! The paths that a restore is asked for, looked up in its snapshot.

use serde::{Deserialize, Serialize};

use crate::base::text::parse_printable;
use crate::fs::directory::{Entry, Name};
use crate::fs::error::{Refusal, Result};
use crate::fs::inode::Ino;
use crate::fs::snapshot_list::Snapshot;
use crate::meta::Rows;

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
    /// inside another. A path that the snapshot lacks as it was typed may be one as it is printed.
    pub(super) fn select(&self, snapshot: &Snapshot, rows: &dyn Rows) -> Result<Vec<Vec<Entry>>> {
        let missing = |path: &[u8]| Refusal::MissingPath {
            snapshot: snapshot.name.clone(),
            path: path.to_vec(),
        };
        let within = look_up(rows, &snapshot.salt, &self.within)?;
        let within = within.ok_or_else(|| missing(&self.within))?;
        if self.paths.is_empty() {
            return Ok(vec![within]);
        }
        let mut paths = Vec::new();
        for path in &self.paths {
            let mut found = look_up(rows, &snapshot.salt, path)?;
            if found.is_none()
                && let Some(unescaped) = parse_printable(path)
            {
                found = look_up(rows, &snapshot.salt, &unescaped)?;
            }
            let found = found.ok_or_else(|| missing(path))?;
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
        Ok(paths)
    }
}

pub fn names(path: &[Entry]) -> impl Iterator<Item = &[u8]> {
    path.iter().map(|entry| &entry.name[..])
}

/// Symbolic links are not followed, and `..` is in no directory.
fn look_up(rows: &dyn Rows, salt: &[u8; 16], path: &[u8]) -> Result<Option<Vec<Entry>>> {
    let mut entries = Vec::new();
    let mut directory = Ino::ROOT;
    let parts = path.split(|&byte| byte == b'/');
    for part in parts.filter(|part| !matches!(*part, b"" | b".")) {
        let Ok(name) = Name::new(salt, directory, part) else {
            return Ok(None);
        };
        let Some((_, entry)) = name.find(rows)? else {
            return Ok(None);
        };
        directory = entry.ino;
        entries.push(entry);
    }
    Ok(Some(entries))
}
