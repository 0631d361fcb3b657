//! The rows that may differ between two trees whose names are hashed alike, by inode.
//!
//! It takes nothing for granted about a number that both trees use: the rows under it are equal, or
//! they are listed.

use std::collections::{BTreeMap, BTreeSet};

use super::trees::Trees;
use crate::base::ChunkId;
use crate::base::progress::Progress;
use crate::fs::directory::Entry;
use crate::fs::extents::segments_of;
use crate::fs::inode::{Ino, Part};
use crate::meta::{Key, RowsExt, Table, decode, take_number};
use crate::store::backlog;
use crate::store::image::{Diff, metadata_backup};
use crate::store::{Result, Store};

/// The inodes that both trees have, and of which a row may differ.
pub type ChangedRows = BTreeMap<Ino, Changed>;

/// Which entries and segments of an inode may differ.
#[derive(Default)]
pub struct Changed {
    pub names: BTreeSet<Vec<u8>>,
    pub segments: BTreeSet<u64>,
}

struct Gatherer<'a> {
    trees: Trees<'a>,
    progress: &'a dyn Progress,
    changed: ChangedRows,
    /// The last inode that one of the trees was found to lack.
    one_sided: Ino,
    /// How many more rows may be gathered. `None` once the rows cannot tell what differs.
    room: Option<usize>,
}

/// Between two tree images. `None` if the rows cannot tell.
pub fn between(
    trees: Trees,
    old: ChunkId,
    new: ChunkId,
    progress: &dyn Progress,
) -> Result<Option<ChangedRows>> {
    let mut gatherer = Gatherer::new(trees, usize::MAX, progress);
    gatherer.add_diff(old, new)?;
    Ok(gatherer.finish())
}

/// From a tree image to the metadata backup, and from that to the live tree by its backlog.
/// `None` if the backup cannot tell, or more than `most_rows` differ.
pub fn since(
    store: &Store,
    trees: Trees,
    old: ChunkId,
    most_rows: usize,
    progress: &dyn Progress,
) -> Result<Option<ChangedRows>> {
    let dirty = backlog::load(trees.new)?;
    let has_a_backlog = store.config().has_log && !dirty.is_all();
    let Some(backup) = trees.new.get(&metadata_backup())?.filter(|_| has_a_backlog) else {
        return Ok(None);
    };
    let mut gatherer = Gatherer::new(trees, most_rows, progress);
    match gatherer.add_diff(old, backup) {
        Err(error) if error.is_about_a_chunk() => return Ok(None),
        result => result?,
    }
    let tree = Key::<()>::new(Table::Tree);
    let mut from = Vec::<u8>::new();
    while let Some((first, last)) = dirty.next_from(&from) {
        from = [last, &[0]].concat();
        for rows in [trees.old, trees.new] {
            rows.scan_raw(
                tree.with(first).raw()..tree.with(&from).raw(),
                &mut |key, value| {
                    gatherer.add(&key[1..], value)?;
                    Ok(gatherer.room.is_some())
                },
            )?;
        }
    }
    Ok(gatherer.finish())
}

impl<'a> Gatherer<'a> {
    fn new(trees: Trees<'a>, most_rows: usize, progress: &'a dyn Progress) -> Gatherer<'a> {
        Gatherer {
            trees,
            progress,
            changed: ChangedRows::new(),
            one_sided: Ino::COMMON,
            room: Some(most_rows),
        }
    }

    fn finish(self) -> Option<ChangedRows> {
        self.room.map(|_| self.changed)
    }

    fn add_diff(&mut self, old: ChunkId, new: ChunkId) -> Result<()> {
        let mut diff = Diff::new(self.trees.reader, Some(old), new)?;
        while self.room.is_some()
            && let Some(change) = diff.next_change()?
        {
            for value in change.old.iter().chain(&change.new) {
                self.add(&change.key, value)?;
            }
        }
        Ok(())
    }

    fn add(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        self.progress.advance(1)?;
        let Some((ino, part, mut rest)) = Ino::parse_key(key) else {
            return Ok(());
        };
        if (ino, part) == (Ino::COMMON, Part::Extents) {
            return self.check_shared(rest);
        }
        if ino == Ino::COMMON || ino == self.one_sided {
            return Ok(());
        }
        if !self.changed.contains_key(&ino) && !self.is_in_both(ino)? {
            self.one_sided = ino;
            return Ok(());
        }
        self.room = self.room.and_then(|room| room.checked_sub(1));
        let changed = self.changed.entry(ino).or_default();
        match part {
            Part::Entries => changed.names.extend([decode::<Entry>(value)?.name]),
            Part::Extents => changed.segments.extend(take_number(&mut rest)),
            Part::Inode | Part::Attributes | Part::Snapshots => {}
        }
        Ok(())
    }

    /// A shared segment never changes. If the trees disagree on one, they were numbered apart, and
    /// files with equal rows may have other bytes.
    fn check_shared(&mut self, number: &[u8]) -> Result<()> {
        let key = segments_of(Ino::COMMON).with(number);
        let both = self.trees.old.get(&key)?.zip(self.trees.new.get(&key)?);
        if both.is_some_and(|(old, new)| old != new) {
            self.room = None;
        }
        Ok(())
    }

    fn is_in_both(&self, ino: Ino) -> Result<bool> {
        let Trees { old, new, .. } = self.trees;
        Ok(new.get(&ino.inode())?.is_some() && old.get(&ino.inode())?.is_some())
    }
}
