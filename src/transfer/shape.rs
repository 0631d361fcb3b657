//! Checks that a tree from another store is one that the file system could have made, in one pass
//! over its rows and with no memory for each inode.

use std::hash::{BuildHasher, RandomState};

use super::{Error, Result, expect};
use crate::base::ChunkId;
use crate::fs::directory::{Entry, Name};
use crate::fs::extents::Segment;
use crate::fs::inode::{Part, TreeStats};
use crate::fs::{Ino, Inode, MAX_SIZE, MAX_TARGET, snapshot, xattr};
use crate::meta::{RowsExt, decode, take_number};
use crate::store::image::{self, TreeImage, rows_of};
use crate::store::{self, Store};

const FORMATS: [u32; 7] = {
    use libc::*;
    [
        S_IFREG, S_IFDIR, S_IFLNK, S_IFIFO, S_IFSOCK, S_IFCHR, S_IFBLK,
    ]
};

struct Shape<'a> {
    tree: TreeImage<'a>,
    salt: [u8; 16],
    tree_stats: TreeStats,
    /// The inode whose rows are being read, with all that they have not accounted for yet.
    current: Option<(Ino, Inode)>,
    /// The names so far that have the last one's hash, and their first slot.
    alike: (u64, Vec<Vec<u8>>),
    /// Each name adds a hash of its inode, and each inode takes that off once for each link. The
    /// sender cannot know the key, so the sum is zero only if names and inodes agree.
    balance: u64,
    key: RandomState,
}

/// Returns what the tree holds.
pub fn check(store: &Store, root: ChunkId, salt: [u8; 16]) -> Result<TreeStats> {
    let tree = TreeImage::open(&store.reader, root)?;
    let (tree_stats, current, alike, balance, key) = Default::default();
    let mut shape = Shape {
        tree,
        salt,
        tree_stats,
        current,
        alike,
        balance,
        key,
    };
    let mut least = Vec::new();
    for branch in image::children(&store.reader, root)? {
        for leaf in image::children(&store.reader, branch.page)? {
            let is_in_order =
                least <= leaf.start && leaf.start < leaf.end && leaf.end <= branch.end;
            expect(is_in_order, "pages out of order")?;
            least = leaf.start;
            for (key, value) in rows_of(&store.reader.read(leaf.page)?)? {
                expect(
                    least[..] <= *key && *key < leaf.end[..],
                    "rows out of order",
                )?;
                least = [key, &[0]].concat();
                shape.add(key, value).map_err(|error| match error {
                    Error::Fs(crate::fs::Error::Store(store::Error::Metadata(_))) => MALFORMED,
                    error => error,
                })?;
            }
            least = leaf.end;
        }
    }
    shape.end_inode()?;
    let top = shape.tree.get(&Ino::ROOT.inode())?;
    let is_top = |top: Inode| top.is_dir() && top.links > 0 && top.parent == Ino::ROOT;
    expect(top.is_some_and(is_top), "a tree with no root")?;
    expect(
        shape.balance == 0,
        "names that do not agree with their inodes",
    )?;
    Ok(shape.tree_stats)
}

const MALFORMED: Error = Error::Malformed("a malformed row");
const UNACCOUNTED: Error = Error::Malformed("an inode that does not agree with its rows");

impl Shape<'_> {
    fn add(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        let (ino, part, rest) = Ino::parse_key(key).ok_or(MALFORMED)?;
        let number = take_number(&mut &rest[..]).unwrap_or(u64::MAX);
        let right = match part {
            Part::Inode => ino.key::<()>(part),
            Part::Attributes => ino.key(part).with(rest),
            _ => ino.key(part).at(number),
        };
        expect(
            right.raw()[1..] == *key && ino < Ino::SNAPSHOTS,
            "a malformed row",
        )?;
        match (ino, part) {
            (Ino::COMMON, Part::Extents) => {
                expect(matches!(decode(value)?, Segment::Own(_)), "a malformed row")
            }
            (Ino::COMMON, _) | (_, Part::Snapshots) => Err(MALFORMED),
            (_, Part::Inode) => self.begin_inode(ino, decode(value)?),
            (_, Part::Entries) => self.add_entry(ino, number, decode(value)?),
            (_, Part::Extents) => {
                let extents = decode::<Segment>(value)?.extents(&self.tree, number)?;
                let file = self.inode(ino)?;
                let is_inside = extents.last().is_some_and(|last| last.end() <= file.size);
                expect(file.is_file() && is_inside, "data outside a file")?;
                take(
                    &mut file.mapped,
                    extents.iter().map(|extent| extent.len).sum(),
                )
            }
            (_, Part::Attributes) => {
                let is_sound = xattr::check_name(rest).is_ok() && !rest.contains(&0);
                let fits = decode::<&[u8]>(value)?.len() <= xattr::MAX_SIZE;
                expect(is_sound && fits, "an extended attribute that cannot be")?;
                take(&mut self.inode(ino)?.attribute_names, rest.len() as u32 + 1)
            }
        }
    }

    fn inode(&mut self, ino: Ino) -> Result<&mut Inode> {
        let current = self.current.as_mut().filter(|(current, _)| *current == ino);
        Ok(&mut current.ok_or(UNACCOUNTED)?.1)
    }

    /// A directory's hash covers its parent, so that its one name must be there.
    fn hash(&self, ino: Ino, format: u32, parent: Ino) -> u64 {
        self.key
            .hash_one((ino, format, (format == libc::S_IFDIR).then_some(parent)))
    }

    fn begin_inode(&mut self, ino: Ino, mut inode: Inode) -> Result<()> {
        self.end_inode()?;
        let is_sound = FORMATS.contains(&inode.format())
            && inode.mode <= 0o177777
            && inode.size <= MAX_SIZE
            && inode.parent < Ino::SNAPSHOTS
            && inode.attribute_names as usize <= xattr::MAX_SIZE
            && [inode.atime, inode.mtime, inode.ctime]
                .iter()
                .all(|it| it.nanos < 1_000_000_000)
            && inode.target.len() <= MAX_TARGET
            && !inode.target.contains(&0)
            && !(inode.is_dir() && inode.links == 1);
        expect(is_sound, "an inode that cannot be")?;
        self.tree_stats
            .replace(TreeStats::default(), TreeStats::of(Some(&inode)));
        let names = match inode.is_dir() {
            true => u64::from(inode.links > 0 && ino != Ino::ROOT),
            false => std::mem::take(&mut inode.links).into(),
        };
        let hash = self.hash(ino, inode.format(), inode.parent);
        self.balance = self.balance.wrapping_sub(hash.wrapping_mul(names));
        (self.current, self.alike) = (Some((ino, inode)), Default::default());
        Ok(())
    }

    fn end_inode(&mut self) -> Result<()> {
        let Some((_, left)) = self.current.take() else {
            return Ok(());
        };
        let has_its_entries = !left.is_dir() || (left.size == 0 && left.links <= 2);
        let is_accounted = has_its_entries && left.mapped == 0 && left.attribute_names == 0;
        is_accounted.then_some(()).ok_or(UNACCOUNTED)
    }

    fn add_entry(&mut self, directory: Ino, slot: u64, entry: Entry) -> Result<()> {
        let slots = Name::new(&self.salt, directory, &entry.name).map(|name| name.slots);
        let slots = slots.map_err(|_| Error::Malformed("a name that no file can have"))?;
        if self.alike.0 != slots.start {
            self.alike = (slots.start, Vec::new());
        }
        let is_taken = self.alike.1.contains(&entry.name)
            || (directory == Ino::ROOT && entry.name == snapshot::DIRECTORY);
        expect(
            slots.contains(&slot) && !is_taken,
            "a name out of its place",
        )?;
        self.balance = self
            .balance
            .wrapping_add(self.hash(entry.ino, entry.mode(), directory));
        let inode = self.inode(directory)?;
        expect(inode.is_dir(), "a name outside a directory")?;
        take(&mut inode.size, 1)?;
        if entry.is_dir() && inode.links > 0 {
            expect(inode.links > 2, "a directory with too few links")?;
            inode.links -= 1;
        }
        self.alike.1.push(entry.name);
        Ok(())
    }
}

/// Takes what a row accounts for off its inode's figure.
fn take<N: PartialOrd + std::ops::SubAssign>(left: &mut N, amount: N) -> Result<()> {
    (*left >= amount)
        .then(|| *left -= amount)
        .ok_or(UNACCOUNTED)
}
