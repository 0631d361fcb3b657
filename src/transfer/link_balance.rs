//! Shows whether the names of a tree agree with its inodes, with no memory for each.

use std::hash::{BuildHasher, RandomState};

use crate::fs::directory::Entry;
use crate::fs::{Ino, Inode, rules};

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
        let names = i64::from(inode.links.min(rules::most_names(ino, inode)));
        self.add(ino, inode.format(), inode.parent, -sign * names);
    }
}
