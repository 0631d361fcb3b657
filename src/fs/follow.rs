//! Moves a read-only mount on to its bucket's newest state, and tells the kernel what changed.

use std::collections::BTreeSet;

use super::directory::Entry;
use super::inode::Part;
use super::snapshot::Snapshot;
use super::{Fs, Ino, Result};
use crate::meta::{Table, decode};

/// What the kernel may know wrongly, once the changes that were fetched take effect.
#[derive(Default)]
pub(super) struct Outdated {
    inodes: BTreeSet<Ino>,
    names: BTreeSet<(Ino, Vec<u8>)>,
}

impl Outdated {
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

impl Fs {
    /// `outdated` carries over what a failed attempt has learned.
    pub(super) fn follow(&self, outdated: &mut Outdated) -> Result<()> {
        if self
            .store
            .follow_bucket(&mut |key, value| outdated.note(key, value))?
        {
            let Outdated { inodes, names } = std::mem::take(outdated);
            names
                .iter()
                .for_each(|(directory, name)| self.kernel().drop_name(*directory, name));
            inodes
                .into_iter()
                .for_each(|ino| self.kernel().drop_inode(ino));
        }
        Ok(())
    }
}
