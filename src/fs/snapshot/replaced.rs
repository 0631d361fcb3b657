//! What a restore of single paths takes out of the live tree.

use std::collections::{HashMap, HashSet};

use super::selection::{self, Selection};
use crate::base::progress::Progress;
use crate::fs::directory::{Entry, Name};
use crate::fs::error::{Refusal, Result};
use crate::fs::extents::{Segment, segments_of};
use crate::fs::inode::{self, Ino, Part};
use crate::meta::{DirtyRanges, Key, Rows, RowsExt, Table, decode};
use crate::store::{self, Store};

/// The live inodes at and below some paths.
#[derive(Default)]
pub struct Replaced {
    /// Those that have no other name.
    pub inodes: HashSet<Ino>,
    pub linked_elsewhere: Vec<Ino>,
    /// The keys of their rows and of the way to them, without their table.
    pub keys: DirtyRanges,
}

impl Replaced {
    /// Fails if a path leads through something that is no longer a directory.
    pub fn survey(
        store: &Store,
        selection: &Selection,
        progress: &dyn Progress,
    ) -> Result<Replaced> {
        progress.begin("listing the files to replace", 0);
        let rows = store.rows();
        let mut replaced = Replaced::default();
        let mut waiting = Vec::new();
        for path in &selection.paths {
            waiting.extend(replaced.follow(&rows, &store.salt(), path)?);
        }
        let mut names_elsewhere = HashMap::new();
        while let Some(ino) = waiting.pop() {
            let inode = inode::load(&rows, ino)?;
            let names = if inode.is_dir() { 1 } else { inode.links };
            let left = names_elsewhere.remove(&ino).unwrap_or(names);
            if left == names {
                replaced.add_rows(&rows, ino, &mut waiting)?;
            }
            if left > 1 {
                names_elsewhere.insert(ino, left - 1);
            } else {
                replaced.inodes.insert(ino);
            }
            progress.advance(1).map_err(store::Error::from)?;
        }
        replaced.linked_elsewhere = names_elsewhere.into_keys().collect();
        Ok(replaced)
    }

    /// The live inode at the path, if there is one.
    fn follow(&mut self, rows: &dyn Rows, salt: &[u8; 16], path: &[Entry]) -> Result<Option<Ino>> {
        let mut ino = Ino::ROOT;
        for (depth, name) in (1..).zip(selection::names(path)) {
            let Some((slot, entry)) = Name::new(salt, ino, name)?.find(rows)? else {
                return Ok(None);
            };
            if depth < path.len() && !entry.is_dir() {
                let way: Vec<_> = selection::names(&path[..depth]).collect();
                return Err(Refusal::NotADirectory(way.join(&b'/')).into());
            }
            self.add_key(&ino.inode());
            self.add_key(&ino.key::<()>(Part::Entries).at(slot));
            ino = entry.ino;
        }
        Ok(Some(ino))
    }

    /// Adds a directory's inodes to `below`.
    fn add_rows(&mut self, rows: &dyn Rows, ino: Ino, below: &mut Vec<Ino>) -> Result<()> {
        let all = Key::<()>::new(Table::Tree).at(ino.0);
        rows.scan_all(&all, |rest, value| {
            let key = all.with(rest);
            self.add_key(&key);
            match Ino::parse_key(&key.raw()[1..]) {
                Some((_, Part::Entries, _)) => below.push(decode::<Entry>(value)?.ino),
                Some((_, Part::Extents, _)) => {
                    if let Segment::Shared(shared) = decode(value)? {
                        self.add_key(&segments_of(Ino::COMMON).at(shared));
                    }
                }
                _ => {}
            }
            Ok(true)
        })?;
        Ok(())
    }

    fn add_key<V>(&mut self, key: &Key<V>) {
        self.keys.add(&key.raw()[1..]);
    }
}
