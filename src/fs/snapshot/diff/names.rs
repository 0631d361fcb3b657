//! Finds the names of inodes.
//!
//! A file does not know its directory, so entries have to be searched. Numbers are given in order,
//! so most files are close to their directory. The search starts around each file and the root, and
//! widens until every name is found. Only a file far from its directory costs a scan of all between.

use std::collections::{BTreeMap, HashSet};
use std::ops::Range;

use crate::base::progress::Progress;
use crate::fs::directory::Entry;
use crate::fs::inode::{Ino, Part};
use crate::meta::{Key, Rows, Table, decode};
use crate::store::Result;

/// How far from a file the first round looks, and the factor for each later one.
const FIRST_REACH: u64 = 16;
const WIDENING: u64 = 8;
/// From this segment on, the rest of a file's rows are jumped over.
const LARGE_FILE: usize = 64;

/// A search in one tree.
pub struct NameSearch<'a> {
    rows: &'a dyn Rows,
    progress: &'a dyn Progress,
    /// How many names of each inode are still to be found.
    wanted: BTreeMap<Ino, u32>,
    /// Each is a directory and a name in it.
    found: HashSet<(Ino, Vec<u8>)>,
}

impl<'a> NameSearch<'a> {
    /// `wanted` has the link count of each inode, which is not zero.
    pub fn new(
        rows: &'a dyn Rows,
        wanted: BTreeMap<Ino, u32>,
        progress: &'a dyn Progress,
    ) -> NameSearch<'a> {
        NameSearch {
            rows,
            progress,
            wanted,
            found: HashSet::new(),
        }
    }

    /// Reads the entries of these directories, for as long as a name is wanted.
    pub fn scan(&mut self, mut directories: Range<u64>) -> Result<()> {
        let key_of = |ino| Key::<()>::new(Table::Tree).at(ino);
        while !directories.is_empty() && !self.wanted.is_empty() {
            let from = key_of(directories.start);
            let to = key_of(directories.end);
            directories.start = directories.end;
            let mut segments = 0;
            let rows = self.rows;
            rows.scan_raw(from.raw()..to.raw(), &mut |key, value| {
                match Ino::parse_key(&key[1..]) {
                    Some((directory, Part::Entries, _)) => self.note(directory, decode(value)?),
                    Some((file, Part::Extents, _)) if segments == LARGE_FILE => {
                        directories.start = file.0 + 1;
                        return Ok(false);
                    }
                    Some((_, Part::Extents, _)) => segments += 1,
                    _ => segments = 0,
                }
                self.progress.advance(0)?;
                Ok(!self.wanted.is_empty())
            })?;
        }
        Ok(())
    }

    /// Takes in one entry, which may be known already.
    pub fn note(&mut self, directory: Ino, entry: Entry) {
        if let Some(left) = self.wanted.get_mut(&entry.ino)
            && self.found.insert((directory, entry.name))
        {
            *left -= 1;
            if *left == 0 {
                self.wanted.remove(&entry.ino);
            }
        }
    }

    /// Searches for the names that are still wanted, and returns all that were found.
    pub fn finish(mut self) -> Result<HashSet<(Ino, Vec<u8>)>> {
        let mut reach = FIRST_REACH;
        while !self.wanted.is_empty() && reach / WIDENING < Ino::SNAPSHOTS.0 {
            let mut scanned = Ino::ROOT.0 + reach;
            self.scan(Ino::ROOT.0..scanned)?;
            let mut last = Ino::COMMON;
            while let Some((&ino, _)) = self.wanted.range(Ino(last.0 + 1)..).next() {
                self.scan(ino.0.saturating_sub(reach).max(scanned)..ino.0 + reach)?;
                scanned = scanned.max(ino.0 + reach);
                last = ino;
            }
            reach *= WIDENING;
        }
        Ok(self.found)
    }
}
