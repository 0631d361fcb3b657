//! The rules that the rows of every tree keep.
//!
//! `fsck` holds the live tree to them, and the destination of a transfer each tree that arrives. They
//! walk a tree in their own ways, and neither has a rule of its own for a row or an inode.

use std::ops::Range;

use super::directory::{Entry, Name};
use super::extents::{self, Extent, Segment};
use super::inode::{Ino, Inode, Part};
use super::{MAX_SIZE, MAX_TARGET, xattr};
use crate::meta::{Rows, decode, take_number};
use crate::store::{Error, Result};

const FORMATS: [u32; 7] = [
    libc::S_IFREG,
    libc::S_IFDIR,
    libc::S_IFLNK,
    libc::S_IFIFO,
    libc::S_IFSOCK,
    libc::S_IFCHR,
    libc::S_IFBLK,
];

/// The key of a row of the tree, taken apart.
#[derive(Clone, Copy)]
pub struct RowKey<'a> {
    pub ino: Ino,
    pub part: Part,
    /// What follows the part, such as the name of an extended attribute.
    pub rest: &'a [u8],
}

impl RowKey<'_> {
    /// `None` if the key is not written in the one way that a lookup would find.
    pub fn parse(key: &[u8]) -> Option<RowKey<'_>> {
        let (ino, part, rest) = Ino::parse_key(key)?;
        let parsed = RowKey { ino, part, rest };
        let canonical = match part {
            Part::Inode => ino.key::<()>(part),
            Part::Attributes | Part::Snapshots => ino.key(part).with(rest),
            Part::Entries | Part::Extents => ino.key(part).at(parsed.number()?),
        };
        (canonical.raw()[1..] == *key).then_some(parsed)
    }

    /// The slot of an entry, or the number of a segment or a snapshot.
    pub fn number(&self) -> Option<u64> {
        let mut rest = self.rest;
        take_number(&mut rest).filter(|_| rest.is_empty())
    }
}

/// A row that belongs to an inode.
pub enum InodeRow<'a> {
    Entry { slot: u64, entry: Entry },
    Extents(Vec<Extent>),
    Attribute { name: &'a [u8], value: &'a [u8] },
}

impl<'a> InodeRow<'a> {
    /// Decodes a row of `tree`, which also has the segments that clones share.
    pub fn read(tree: &dyn Rows, key: RowKey<'a>, value: &'a [u8]) -> Result<InodeRow<'a>> {
        Ok(match (key.part, key.number()) {
            (Part::Entries, Some(slot)) => InodeRow::Entry {
                slot,
                entry: decode(value)?,
            },
            (Part::Extents, Some(number)) => {
                InodeRow::Extents(decode::<Segment>(value)?.extents(tree, number)?)
            }
            (Part::Attributes, _) => InodeRow::Attribute {
                name: key.rest,
                value: decode(value)?,
            },
            _ => return Err(Error::metadata("a row belongs to no inode")),
        })
    }

    /// What is wrong with the row by itself, if anything. `owner` is its inode, unless that is lost.
    pub fn fault(&self, owner: Option<&Inode>, salt: &[u8; 16]) -> Option<&'static str> {
        match self {
            InodeRow::Entry { .. } if !owner.is_none_or(Inode::is_dir) => {
                Some("a name outside a directory")
            }
            InodeRow::Entry { slot, entry } => match slots_of(entry, salt) {
                Some(slots) => (!slots.contains(slot)).then_some(MISPLACED_NAME),
                None => Some("a name that no file can have"),
            },
            InodeRow::Extents(extents) => {
                let is_in_a_file = owner.is_none_or(Inode::is_file) && !extents.is_empty();
                (!is_in_a_file).then_some(DATA_OUTSIDE)
            }
            InodeRow::Attribute { name, value } => {
                let is_named_well = xattr::check_name(name).is_ok() && !name.contains(&0);
                (!is_named_well || value.len() > xattr::MAX_SIZE)
                    .then_some("an extended attribute that cannot be")
            }
        }
    }

    /// The size that the row's file must have at least.
    pub fn end(&self) -> u64 {
        match self {
            InodeRow::Extents(extents) => extents.last().map_or(0, Extent::end),
            _ => 0,
        }
    }

    /// What the row adds to the sums of its inode.
    pub fn sums(&self) -> Sums {
        let mut sums = Sums::default();
        match self {
            InodeRow::Entry { entry, .. } => {
                sums.entries = 1;
                sums.subdirectories = entry.is_dir().into();
            }
            InodeRow::Extents(extents) => sums.mapped = extents.iter().map(|it| it.len).sum(),
            InodeRow::Attribute { name, .. } => sums.attribute_names = name.len() as u64 + 1,
        }
        sums
    }
}

pub const MISPLACED_NAME: &str = "a name out of its place";
pub const DATA_OUTSIDE: &str = "data outside a file";

/// The slots where a lookup finds the entry. `None` if no file can have its name.
pub fn slots_of(entry: &Entry, salt: &[u8; 16]) -> Option<Range<u64>> {
    Some(Name::new(salt, Ino::ROOT, &entry.name).ok()?.slots)
}

/// What an inode says of its rows. The sums wrap, since a row may be added before another is removed.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Sums {
    pub entries: u64,
    pub subdirectories: u64,
    pub mapped: u64,
    attribute_names: u64,
}

impl Sums {
    pub fn claimed_by(inode: &Inode) -> Sums {
        let mut sums = Sums {
            mapped: inode.mapped,
            attribute_names: inode.attribute_names.into(),
            ..Sums::default()
        };
        if inode.is_dir() {
            sums.entries = inode.size;
            sums.subdirectories = inode.links.saturating_sub(2).into();
        }
        sums
    }

    /// Has the inode claim these sums. A directory with no name does not count its subdirectories.
    pub fn write_into(self, inode: &mut Inode) {
        inode.mapped = self.mapped;
        inode.attribute_names = self.attribute_names as u32;
        if inode.is_dir() {
            inode.size = self.entries;
        }
        if inode.is_dir() && inode.links > 0 {
            inode.links = 2 + self.subdirectories as u32;
        }
    }

    pub fn add(&mut self, other: Sums) {
        self.combine(other, u64::wrapping_add);
    }

    pub fn subtract(&mut self, other: Sums) {
        self.combine(other, u64::wrapping_sub);
    }

    fn combine(&mut self, other: Sums, by: fn(u64, u64) -> u64) {
        self.entries = by(self.entries, other.entries);
        self.subdirectories = by(self.subdirectories, other.subdirectories);
        self.mapped = by(self.mapped, other.mapped);
        self.attribute_names = by(self.attribute_names, other.attribute_names);
    }
}

/// The inode with each field brought within its limits. A sound one comes back as it is.
pub fn nearest_possible(ino: Ino, inode: &Inode) -> Inode {
    let mut inode = inode.clone();
    inode.mode &= 0o177777;
    if !FORMATS.contains(&inode.format()) {
        inode.mode = libc::S_IFREG | (inode.mode & 0o777);
    }
    if !inode.is_file() {
        inode.mapped = 0;
    }
    if inode.is_dir() && inode.links == 1 {
        inode.links = 2;
    }
    if ino == Ino::ROOT || inode.parent >= Ino::SNAPSHOTS {
        inode.parent = Ino::ROOT;
    }
    for time in [&mut inode.atime, &mut inode.mtime, &mut inode.ctime] {
        time.nanos = time.nanos.min(999_999_999);
    }
    inode.size = inode.size.min(MAX_SIZE);
    inode.attribute_names = inode.attribute_names.min(xattr::MAX_SIZE as u32);
    let target_end = memchr::memchr(0, &inode.target).unwrap_or(MAX_TARGET);
    inode.target.truncate(target_end.min(MAX_TARGET));
    inode
}

/// Whether the inode can be a tree's root.
pub fn can_be_root(inode: &Inode) -> bool {
    inode.is_dir() && inode.links > 0
}

/// How many names may lead to the inode.
pub fn most_names(ino: Ino, inode: &Inode) -> u32 {
    match ino {
        Ino::ROOT => 0,
        _ if inode.is_dir() => 1,
        _ => u32::MAX,
    }
}

/// Whether a row can be a segment that clones share, which must hold its extents itself.
pub fn can_be_shared(segment: &[u8]) -> bool {
    matches!(decode(segment), Ok(Segment::Own(packed)) if extents::unpack(&packed, 0).is_ok())
}
