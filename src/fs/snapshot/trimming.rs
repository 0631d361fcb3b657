//! Keeps the bytes that were deleted or overwritten out of a new snapshot.
//!
//! A tree is *trimmed* if its files show all of each chunk that they use. Only the segments that have
//! changed since a trimmed tree can spoil that, so only those are looked at. The snapshot also leaves
//! out the files that are deleted and still open.

use std::collections::{BTreeMap, BTreeSet};

use crate::base::ChunkId;
use crate::base::progress::Progress;
use crate::fs::data::{OpenFiles, untrimmed};
use crate::fs::extents::{Segment, segments_of, shared_counts};
use crate::fs::inode::{self, Ino, Part, TreeStats};
use crate::fs::snapshot_list::snapshots;
use crate::meta::{ALL, Key, Rows, RowsExt, State, Table, Txn, take_number};
use crate::store::image::{Diff, TreeImage};
use crate::store::{Error, Permit, Result, Store};

/// This many trimmed snapshots are remembered, since the last may be deleted.
const REMEMBERED: usize = 16;

/// The numbers of the last snapshots that were trimmed here, the oldest first.
fn trimmed_snapshots() -> Key<Vec<u64>> {
    Key::state(State::TrimmedSnapshots)
}

/// Notes that the snapshot with this number is trimmed.
pub(super) fn remember(txn: &mut Txn, number: u64) -> Result<()> {
    let mut numbers = Vec::new();
    for earlier in txn.get(&trimmed_snapshots())?.unwrap_or_default() {
        numbers.extend(txn.get(&snapshots().at(earlier))?.map(|_| earlier));
    }
    numbers.push(number);
    numbers.drain(..numbers.len().saturating_sub(REMEMBERED));
    txn.put(&trimmed_snapshots(), &numbers);
    Ok(())
}

/// Trims the live tree for one snapshot. Its user holds the collector.
pub(super) struct Trimmer<'a> {
    store: &'a Store,
    files: &'a OpenFiles,
    permit: &'a Permit,
    progress: &'a dyn Progress,
    /// An image that is trimmed, but for the segments that have changed since, and those `overtaken`.
    base: Option<ChunkId>,
    overtaken: BTreeSet<(Ino, u64)>,
    /// Whether a chunk stays as it is, because it cannot be read.
    pub has_met_damage: bool,
}

impl<'a> Trimmer<'a> {
    pub fn new(
        store: &'a Store,
        files: &'a OpenFiles,
        permit: &'a Permit,
        progress: &'a dyn Progress,
    ) -> Trimmer<'a> {
        Trimmer {
            store,
            files,
            permit,
            progress,
            base: None,
            overtaken: BTreeSet::new(),
            has_met_damage: false,
        }
    }

    /// The last trimmed snapshot of about this size. One directory has little in common with the whole tree.
    fn last_like(&self, new: &TreeStats) -> Result<Option<ChunkId>> {
        let rows = self.store.rows();
        let alike = new.inodes / 2..=new.inodes * 2;
        let numbers = rows.get(&trimmed_snapshots())?.unwrap_or_default();
        for &number in numbers.iter().rev() {
            let snapshot = rows.get(&snapshots().at(number))?;
            if let Some(snapshot) = snapshot.filter(|it| alike.contains(&it.tree_stats.inodes)) {
                return Ok(Some(snapshot.root));
            }
        }
        Ok(None)
    }

    /// Whether this image of the live tree is trimmed. If not, it trims the live tree for the next.
    pub fn accepts(&mut self, root: ChunkId, tree_stats: &TreeStats) -> Result<bool> {
        if self.base.is_none() {
            self.base = self.last_like(tree_stats)?;
        }
        let is_trimmed = match self.check(root) {
            // The damage may be the base's alone.
            Err(error) if error.is_about_a_chunk() && self.base.take().is_some() => {
                self.check(root)
            }
            checked => checked,
        }?;
        self.base = Some(root);
        Ok(is_trimmed)
    }

    fn check(&mut self, root: ChunkId) -> Result<bool> {
        let image = TreeImage::open(self.store.reader(), root)?;
        let mut is_trimmed = true;
        for (ino, number) in std::mem::take(&mut self.overtaken) {
            is_trimmed &= self.check_segment(&image, ino, number)?;
        }
        let mut diff = Diff::new(self.store.reader(), self.base, root)?;
        while let Some(change) = diff.next_change()? {
            if let Some((ino, Part::Extents, mut rest)) = Ino::parse_key(&change.key)
                && let Some(number) = take_number(&mut rest)
            {
                is_trimmed &= self.check_segment(&image, ino, number)?;
            }
        }
        Ok(is_trimmed)
    }

    /// False if the segment had to be trimmed. A shared one is looked at through its files.
    fn check_segment(&mut self, image: &TreeImage, ino: Ino, number: u64) -> Result<bool> {
        self.progress.advance(0)?;
        let has_a_name = image.get(&ino.inode())?.is_some_and(|it| it.links > 0);
        if !has_a_name || untrimmed(self.store, image, ino, number)?.is_empty() {
            return Ok(true);
        }
        self.store.prepare_indexes()?;
        let trimmed = self.files.rechunker().trim(self.permit, ino, number);
        match trimmed.map_err(Error::from) {
            Ok(true) => {}
            Ok(false) => drop(self.overtaken.insert((ino, number))),
            Err(error) if error.is_about_a_chunk() => {
                self.has_met_damage = true;
                return Ok(true);
            }
            Err(error) => return Err(error),
        }
        Ok(false)
    }
}

/// The starts of the keys of all rows that only deleted files need, without their table.
pub(super) fn keys_of_deleted_files(live: &dyn Rows) -> Result<BTreeSet<Vec<u8>>> {
    let mut keys = BTreeSet::new();
    let mut shared_uses = BTreeMap::<u64, u64>::new();
    live.scan(&inode::orphans(), ALL, |ino, ()| {
        // What a directory still names must keep its name.
        let inode = live.get(&Ino(ino).inode())?;
        if inode.is_some_and(|it| it.links == 0 && !(it.is_dir() && it.size > 0)) {
            keys.insert(Key::<()>::new(Table::Tree).at(ino).raw()[1..].to_vec());
            live.scan(&segments_of(Ino(ino)), ALL, |_, segment| {
                if let Segment::Shared(shared) = segment {
                    *shared_uses.entry(shared).or_default() += 1;
                }
                Ok(true)
            })?;
        }
        Ok(true)
    })?;
    for (shared, uses) in shared_uses {
        if live.get(&shared_counts().at(shared))? == Some(uses) {
            keys.insert(segments_of(Ino::COMMON).at(shared).raw()[1..].to_vec());
        }
    }
    Ok(keys)
}
