//! Checks that a tree from another store keeps the file system's [`rules`].
//!
//! The tree is compared with a sound one, the *base*, and only the rows that differ are looked at.
//! That is enough because the rules are sums: if an inode agreed with its rows before, it agrees
//! now exactly if both have changed by the same amount. With no base, every row differs. It takes
//! one pass, and no memory for each inode.

use super::error::{Error, Result, expect};
use super::link_balance::LinkBalance;
use crate::base::ChunkId;
use crate::fs::directory::{self, Entry};
use crate::fs::extents::{SEGMENT, segments_of};
use crate::fs::inode::{Part, TreeStats};
use crate::fs::rules::{self, DATA_OUTSIDE, InodeRow, MISPLACED_NAME, RowKey, Sums};
use crate::fs::snapshot::{self, Snapshot};
use crate::fs::{Ino, Inode};
use crate::meta::{ALL, RowsExt, decode};
use crate::store::image::{Change, Diff, TreeImage};
use crate::store::{self, Store};

const MALFORMED: Error = Error::Malformed("a malformed row");
const UNACCOUNTED: Error = Error::Malformed("an inode that does not agree with its rows");

/// Returns what the tree holds. The base must have the same salt.
pub(super) fn check(
    store: &Store,
    root: ChunkId,
    salt: [u8; 16],
    base: Option<&Snapshot>,
) -> Result<TreeStats> {
    if base.is_some() {
        match compare(store, root, salt, base) {
            Ok(Some(tree_stats)) => return Ok(tree_stats),
            Ok(None) => {}
            // The base is damaged, or has been deleted meanwhile.
            Err(error) if error.in_store().is_some_and(store::Error::is_about_a_chunk) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(compare(store, root, salt, None)?.ok_or(store::Error::Bug)?)
}

/// `None` if the changes do not show whether the tree is sound.
fn compare(
    store: &Store,
    root: ChunkId,
    salt: [u8; 16],
    base: Option<&Snapshot>,
) -> Result<Option<TreeStats>> {
    let reader = store.reader();
    let mut diff = Diff::new(reader, base.map(|base| base.root), root)?;
    let mut shape = Shape {
        old: TreeImage::open(reader, base.map_or(root, |base| base.root))?,
        new: TreeImage::open(reader, root)?,
        salt,
        tree_stats: base.map(|base| base.tree_stats).unwrap_or_default(),
        current: None,
        links: LinkBalance::default(),
        is_undecided: false,
    };
    while let Some(change) = diff.next_change()? {
        shape.apply(&change).map_err(blame_the_rows)?;
        if shape.is_undecided {
            return Ok(None);
        }
    }
    shape.finish().map(Some).map_err(blame_the_rows)
}

/// A row that cannot be decoded is the sender's fault, and no damage of this store.
fn blame_the_rows(error: Error) -> Error {
    match error.in_store() {
        Some(store::Error::Metadata(_)) => MALFORMED,
        _ => error,
    }
}

/// The state of a check.
struct Shape<'a> {
    /// The base. Without one no row is removed, and this is never read.
    old: TreeImage<'a>,
    new: TreeImage<'a>,
    salt: [u8; 16],
    tree_stats: TreeStats,
    current: Option<Current>,
    links: LinkBalance,
    /// A change has come whose effect on the unchanged rows cannot be told without reading them.
    is_undecided: bool,
}

/// The inode whose rows are being compared.
struct Current {
    ino: Ino,
    old: Option<Inode>,
    new: Option<Inode>,
    /// What its rows add up to, with the changes so far.
    sums: Sums,
    /// The first slot of the last name that was added, and all added names that have that hash.
    last_slot: u64,
    same_hash: Vec<Vec<u8>>,
}

impl Shape<'_> {
    fn apply(&mut self, change: &Change) -> Result<()> {
        let key = RowKey::parse(&change.key).filter(|key| key.ino < Ino::SNAPSHOTS);
        let key = key.ok_or(MALFORMED)?;
        let old = change.old.as_deref();
        let new = change.new.as_deref();
        match (key.ino, key.part) {
            // Only a leaf that was made here has these. One that arrives with them is refused.
            (Ino::COMMON, Part::Snapshots) => Ok(()),
            (Ino::COMMON, Part::Extents) => self.change_shared_segment(old, new),
            (Ino::COMMON, _) | (_, Part::Snapshots) => Err(MALFORMED),
            (ino, Part::Inode) => self.change_inode(
                ino,
                old.map(decode).transpose()?,
                new.map(decode).transpose()?,
            ),
            _ => self.change_row(key, old, new),
        }
    }

    fn change_shared_segment(&mut self, old: Option<&[u8]>, new: Option<&[u8]>) -> Result<()> {
        // Any file may still use the old one.
        self.is_undecided |= old.is_some();
        expect(new.is_none_or(rules::can_be_shared), "a malformed row")
    }

    fn change_inode(&mut self, ino: Ino, old: Option<Inode>, new: Option<Inode>) -> Result<()> {
        self.end_inode()?;
        if let Some(old) = &old {
            self.links.count_inode(ino, old, -1);
        }
        if let Some(new) = &new {
            expect(is_possible(ino, new), "an inode that cannot be")?;
            self.links.count_inode(ino, new, 1);
            let regains_a_name = old.as_ref().is_some_and(is_orphan_directory) && new.links > 0;
            self.is_undecided |= regains_a_name;
        }
        self.tree_stats
            .replace(TreeStats::of(old.as_ref()), TreeStats::of(new.as_ref()));
        self.current = Some(Current::new(ino, old, new));
        Ok(())
    }

    /// For an entry, a segment or an extended attribute.
    fn change_row(&mut self, key: RowKey, old: Option<&[u8]>, new: Option<&[u8]>) -> Result<()> {
        if self
            .current
            .as_ref()
            .is_none_or(|current| current.ino != key.ino)
        {
            self.end_inode()?;
            let unchanged = self.new.get(&key.ino.inode())?;
            self.current = Some(Current::new(key.ino, unchanged.clone(), unchanged));
        }
        let current = self.current.as_mut().ok_or(store::Error::Bug)?;
        if let Some(value) = old {
            let row = InodeRow::read(&self.old, key, value)?;
            if let InodeRow::Entry { entry, .. } = &row {
                self.links.count_name(key.ino, entry, -1);
            }
            current.sums.subtract(row.sums());
        }
        if let Some(value) = new {
            let inode = current.new.as_ref().ok_or(UNACCOUNTED)?;
            let row = InodeRow::read(&self.new, key, value)?;
            expect_sound(&row, inode, &self.salt)?;
            if let InodeRow::Entry { slot, entry } = &row {
                current.expect_unique(&self.new, &self.salt, *slot, entry)?;
                self.links.count_name(key.ino, entry, 1);
            }
            current.sums.add(row.sums());
        }
        Ok(())
    }

    fn end_inode(&mut self) -> Result<()> {
        let Some(current) = self.current.take() else {
            return Ok(());
        };
        let claimed = claimed_by(&current.new);
        let mut found = current.sums;
        // A directory with no name does not count its subdirectories.
        if [&current.old, &current.new]
            .into_iter()
            .flatten()
            .any(is_orphan_directory)
        {
            found.subdirectories = claimed.subdirectories;
        }
        if found != claimed {
            return Err(UNACCOUNTED);
        }
        match (&current.old, &current.new) {
            (Some(old), Some(new)) if new.size < old.size => self.check_new_end(current.ino, new),
            _ => Ok(()),
        }
    }

    /// A file that has shrunk may have unchanged segments past its end.
    fn check_new_end(&self, ino: Ino, inode: &Inode) -> Result<()> {
        let numbers = inode.size / SEGMENT..ALL.end;
        for (number, segment) in self.new.first(&segments_of(ino), numbers, 2)? {
            let row = InodeRow::Extents(segment.extents(&self.new, number)?);
            expect_sound(&row, inode, &self.salt)?;
        }
        Ok(())
    }

    fn finish(mut self) -> Result<TreeStats> {
        self.end_inode()?;
        let root = self.new.get(&Ino::ROOT.inode())?;
        let is_root = |root: Inode| rules::can_be_root(&root) && is_possible(Ino::ROOT, &root);
        expect(root.is_some_and(is_root), "a tree with no root")?;
        expect(
            self.links.is_even(),
            "names that do not agree with their inodes",
        )?;
        Ok(self.tree_stats)
    }
}

impl Current {
    fn new(ino: Ino, old: Option<Inode>, new: Option<Inode>) -> Current {
        Current {
            ino,
            sums: claimed_by(&old),
            old,
            new,
            last_slot: 0,
            same_hash: Vec::new(),
        }
    }

    /// Checks that an added name is nowhere else in its directory.
    fn expect_unique(
        &mut self,
        tree: &TreeImage,
        salt: &[u8; 16],
        slot: u64,
        entry: &Entry,
    ) -> Result<()> {
        let slots = rules::slots_of(entry, salt).ok_or(MALFORMED)?;
        if self.last_slot != slots.start {
            self.last_slot = slots.start;
            self.same_hash.clear();
        }
        let mut is_taken = self.same_hash.contains(&entry.name)
            || (self.ino == Ino::ROOT && entry.name == snapshot::DIRECTORY);
        self.same_hash.push(entry.name.clone());
        let has_unchanged_names = claimed_by(&self.old).entries > 0;
        if has_unchanged_names {
            tree.scan(&directory::entries(self.ino), slots, |other_slot, other| {
                is_taken |= other_slot != slot && other.name == entry.name;
                Ok(true)
            })?;
        }
        expect(!is_taken, MISPLACED_NAME)
    }
}

fn claimed_by(inode: &Option<Inode>) -> Sums {
    inode.as_ref().map(Sums::claimed_by).unwrap_or_default()
}

fn is_possible(ino: Ino, inode: &Inode) -> bool {
    rules::nearest_possible(ino, inode) == *inode
}

fn is_orphan_directory(inode: &Inode) -> bool {
    inode.is_dir() && inode.links == 0
}

fn expect_sound(row: &InodeRow, owner: &Inode, salt: &[u8; 16]) -> Result<()> {
    match row.fault(Some(owner), salt) {
        Some(fault) => Err(Error::Malformed(fault)),
        None => expect(row.end() <= owner.size, DATA_OUTSIDE),
    }
}
