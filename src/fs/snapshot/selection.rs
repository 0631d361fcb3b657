//! The paths that a restore is asked for, looked up in its snapshot.

use crate::base::text::parse_printable;
use crate::fs::directory::{Entry, Name};
use crate::fs::error::{Refusal, Result};
use crate::fs::inode::Ino;
use crate::fs::snapshot_list::Snapshot;
use crate::meta::Rows;
use crate::store::Store;
use crate::store::image::TreeImage;

/// Paths of one snapshot, none of which lies inside another.
pub struct Selection {
    /// Each is the entries that lead to it from the root.
    pub paths: Vec<Vec<Entry>>,
}

impl Selection {
    /// A path that the snapshot lacks as it was typed may be one as it is printed.
    pub fn resolve(store: &Store, snapshot: &Snapshot, typed: &[Vec<u8>]) -> Result<Selection> {
        let image = TreeImage::open(store.reader(), snapshot.root)?;
        let mut paths = Vec::new();
        for path in typed {
            let mut found = look_up(&image, &snapshot.salt, path)?;
            if found.is_none()
                && let Some(unescaped) = parse_printable(path)
            {
                found = look_up(&image, &snapshot.salt, &unescaped)?;
            }
            paths.push(found.ok_or_else(|| Refusal::MissingPath {
                snapshot: snapshot.name.clone(),
                path: path.clone(),
            })?);
        }
        // `/$unset`, or `.` in a subdirectory, must not stand for the whole tree.
        if paths.iter().any(Vec::is_empty) {
            return Err(Refusal::PathIsTheRoot.into());
        }
        paths.sort_by(|a, b| names(a).cmp(names(b)));
        paths.dedup_by(|inner, outer| inner.starts_with(outer));
        Ok(Selection { paths })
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
