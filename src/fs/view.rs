//! From an inode number as users see it to the tree that it is in: the live one, or a snapshot.

use std::ops::Deref;

use nix::errno::Errno;

use super::error::Result;
use super::inode::Ino;
use super::snapshot_list::snapshots;
use super::unfinished;
use crate::meta::{ReadView, Rows, RowsExt};
use crate::store::Store;
use crate::store::image::TreeImage;

/// The rows of one tree.
pub(super) struct View<'a> {
    source: Source<'a>,
    /// The number that the inode has in these rows.
    pub ino: Ino,
    /// What the tree's names are hashed with.
    pub salt: [u8; 16],
}

enum Source<'a> {
    Live(ReadView),
    Snapshot(TreeImage<'a>),
}

impl<'a> View<'a> {
    pub fn of(store: &'a Store, ino: Ino) -> Result<View<'a>> {
        let live = store.rows();
        let snapshot = match ino.snapshot() {
            Some(number) => Some(live.get(&snapshots().at(number))?.ok_or(Errno::ESTALE)?),
            None if ino == Ino::SNAPSHOTS => None,
            None => unfinished::stand_in(store, &live)?,
        };
        let Some(snapshot) = snapshot else {
            return Ok(View {
                source: Source::Live(live),
                ino,
                salt: store.salt(),
            });
        };
        let source = Source::Snapshot(TreeImage::open(store.reader(), snapshot.root)?);
        Ok(View {
            source,
            ino: ino.within_its_tree(),
            salt: snapshot.salt,
        })
    }
}

impl<'a> Deref for View<'a> {
    type Target = dyn Rows + 'a;

    fn deref(&self) -> &Self::Target {
        match &self.source {
            Source::Live(rows) => rows,
            Source::Snapshot(image) => image,
        }
    }
}

/// Fails if the inode is in a snapshot that has been deleted.
pub(super) fn require_tree(live: &dyn Rows, ino: Ino) -> Result<()> {
    match ino.snapshot() {
        Some(number) => live
            .get(&snapshots().at(number))?
            .map(drop)
            .ok_or(Errno::ESTALE.into()),
        None => Ok(()),
    }
}
