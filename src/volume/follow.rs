//! Moves a read-only mount on to its bucket's newest state, and tells the kernel what changed.

use std::collections::BTreeSet;

use crate::fs::directory::Entry;
use crate::fs::inode::Part;
use crate::fs::snapshot::Snapshot;
use crate::fs::{Fs, Ino, Result};
use crate::meta::{Table, decode};
use crate::s3::Bucket;

/// What the kernel may know wrongly, once the changes that were fetched take effect.
#[derive(Default)]
pub(super) struct Outdated {
    inodes: BTreeSet<Ino>,
    names: BTreeSet<(Ino, Vec<u8>)>,
}

impl Outdated {
    /// After a failure, this carries over what the attempt has learned.
    pub fn follow(&mut self, fs: &Fs, bucket: &Bucket) -> Result<()> {
        if bucket.follow(&fs.store, &mut |key, value| self.note(key, value))? {
            let Outdated { inodes, names } = std::mem::take(self);
            for (directory, name) in &names {
                fs.kernel.get().drop_name(*directory, name);
            }
            for ino in inodes {
                fs.kernel.get().drop_inode(ino);
            }
        }
        Ok(())
    }

    fn note(&mut self, key: &[u8], value: &[u8]) {
        let in_tree = key.strip_prefix(&[Table::Tree as u8]);
        let Some((ino, part, _)) = in_tree.and_then(Ino::parse_key) else {
            return;
        };
        let (ino, name) = match part {
            Part::Entries => (ino, decode(value).ok().map(|entry: Entry| entry.name)),
            Part::Snapshots => (
                Ino::SNAPSHOTS,
                decode(value).ok().map(|it: Snapshot| it.name),
            ),
            // A shared row never changes while a file stands on it.
            _ if ino == Ino::COMMON => return,
            _ => (ino, None),
        };
        self.inodes.insert(ino);
        self.names.extend(name.map(|name| (ino, name)));
    }
}
