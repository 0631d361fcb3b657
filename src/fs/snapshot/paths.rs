//! Looks paths up in a snapshot's rows.

use crate::base::text::parse_printable;
use crate::fs::directory::{Entry, Name};
use crate::fs::error::Result;
use crate::fs::inode::Ino;
use crate::meta::Rows;

pub fn names(path: &[Entry]) -> impl Iterator<Item = &[u8]> {
    path.iter().map(|entry| &entry.name[..])
}

/// The entries that lead to a path. One that the tree lacks as it was typed may be one as it is printed.
pub fn find(rows: &dyn Rows, salt: &[u8; 16], typed: &[u8]) -> Result<Option<Vec<Entry>>> {
    match (look_up(rows, salt, typed)?, parse_printable(typed)) {
        (None, Some(unescaped)) => look_up(rows, salt, &unescaped),
        (found, _) => Ok(found),
    }
}

/// Symbolic links are not followed, and `..` is in no directory.
pub fn look_up(rows: &dyn Rows, salt: &[u8; 16], path: &[u8]) -> Result<Option<Vec<Entry>>> {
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
