//! From a name in a directory to its path.

use std::collections::{HashMap, HashSet};

use crate::fs::Ino;
use crate::fs::directory::{self, Entry};
use crate::meta::{Rows, RowsExt, decode};
use crate::store::Result;

/// Remembers the names of the directories that it has come across in one tree.
#[derive(Default)]
pub struct Paths {
    names: HashMap<Ino, Vec<u8>>,
}

impl Paths {
    /// The path from the root. A directory that has no name shows as `#N`.
    pub fn of(&mut self, rows: &dyn Rows, mut directory: Ino, name: &[u8]) -> Result<Vec<u8>> {
        let mut parts = vec![name.to_vec()];
        let mut walked = HashSet::new();
        while directory != Ino::ROOT && walked.insert(directory) {
            let parent = parent_of(rows, directory);
            if !self.names.contains_key(&directory) {
                self.learn_subdirectories(rows, parent)?;
            }
            let name = self.names.entry(directory);
            let name = name.or_insert_with(|| format!("#{directory}").into());
            parts.push(name.clone());
            directory = parent;
        }
        parts.reverse();
        Ok(parts.join(&b'/'))
    }

    fn learn_subdirectories(&mut self, rows: &dyn Rows, parent: Ino) -> Result<()> {
        rows.scan_all(&directory::entries(parent), |_, entry| {
            if let Some(entry) = decode(entry).ok().filter(Entry::is_dir) {
                self.names.insert(entry.ino, entry.name);
            }
            Ok(true)
        })
    }
}

/// The root stands in if the directory cannot be read.
pub fn parent_of(rows: &dyn Rows, directory: Ino) -> Ino {
    let inode = rows.get(&directory.inode()).ok().flatten();
    inode.map_or(Ino::ROOT, |inode| inode.parent)
}
