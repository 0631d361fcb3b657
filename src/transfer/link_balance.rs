//! The sums that show whether the inodes of a tree agree with its other rows.

use std::hash::{BuildHasher, RandomState};

use crate::fs::directory::Entry;
use crate::fs::extents::Extent;
use crate::fs::{Ino, Inode};

/// What an inode says of its rows. The sums wrap, since a row may be added before another is removed.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Sums {
    pub entries: u64,
    pub subdirectories: u64,
    mapped: u64,
    attribute_names: u64,
}

impl Sums {
    pub fn claimed_by(inode: Option<&Inode>) -> Sums {
        let Some(inode) = inode else {
            return Sums::default();
        };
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

    pub fn of_entry(entry: &Entry) -> Sums {
        Sums {
            entries: 1,
            subdirectories: entry.is_dir().into(),
            ..Sums::default()
        }
    }

    pub fn of_extents(extents: &[Extent]) -> Sums {
        Sums {
            mapped: extents.iter().map(|extent| extent.len).sum(),
            ..Sums::default()
        }
    }

    pub fn of_attribute(name: &[u8]) -> Sums {
        Sums {
            attribute_names: name.len() as u64 + 1,
            ..Sums::default()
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

/// Each name adds a hash of its inode, and each inode takes that off once for each link. The sender
/// cannot know the key, so the sum is zero only if names and inodes agree.
#[derive(Default)]
pub(super) struct LinkBalance {
    key: RandomState,
    sum: u64,
}

impl LinkBalance {
    pub fn is_even(&self) -> bool {
        self.sum == 0
    }

    /// A directory's hash covers its parent, so that its one name must be there.
    fn add(&mut self, ino: Ino, format: u32, parent: Ino, times: i64) {
        let parent = (format == libc::S_IFDIR).then_some(parent);
        let hash = self.key.hash_one((ino, format, parent));
        self.sum = self.sum.wrapping_add(hash.wrapping_mul(times as u64));
    }

    /// `sign` is 1 for a row that is added, and -1 for one that is removed.
    pub fn count_name(&mut self, directory: Ino, entry: &Entry, sign: i64) {
        self.add(entry.ino, entry.mode(), directory, sign);
    }

    pub fn count_inode(&mut self, ino: Ino, inode: &Inode, sign: i64) {
        let names = if inode.is_dir() {
            i64::from(inode.links > 0 && ino != Ino::ROOT)
        } else {
            inode.links.into()
        };
        self.add(ino, inode.format(), inode.parent, -sign * names);
    }
}
