//! From an inode number as users see it to the tree that it is in: the live one, or a snapshot.

use std::ops::Deref;

use nix::errno::Errno;
use parking_lot::RwLockReadGuard;

use super::snapshot::snapshots;
use super::{Fs, Ino, Result};
use crate::meta::{Layers, Rows, RowsExt};
use crate::store::image::TreeImage;

/// The rows of one tree. Transactions wait while a view of the live one exists.
pub(super) struct View<'a> {
    source: Source<'a>,
    /// The number that the inode has in these rows.
    pub ino: Ino,
    /// What the tree's names are hashed with.
    pub salt: [u8; 16],
}

enum Source<'a> {
    Live(RwLockReadGuard<'a, Layers>),
    TreeImage(TreeImage<'a>),
}

impl<'a> Deref for View<'a> {
    type Target = dyn Rows + 'a;

    fn deref(&self) -> &Self::Target {
        match &self.source {
            Source::Live(layers) => &**layers,
            Source::TreeImage(frozen) => frozen,
        }
    }
}

impl Fs {
    pub(super) fn view(&self, ino: Ino) -> Result<View<'_>> {
        let live = self.store.meta.read();
        let Some(number) = ino.snapshot() else {
            return Ok(View {
                source: Source::Live(live),
                ino,
                salt: self.store.config().salt,
            });
        };
        let snapshot = live.get(&snapshots().at(number))?.ok_or(Errno::ESTALE)?;
        drop(live);
        let source = Source::TreeImage(TreeImage::open(&self.store, snapshot.root)?);
        Ok(View {
            source,
            ino: ino.within_its_tree(),
            salt: snapshot.salt,
        })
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
