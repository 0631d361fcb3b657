//! Makes the tree image of one directory, from that of the whole tree.
//!
//! Its inodes keep their numbers, so it shares pages with the last image of the same directory.

use serde::Serialize;

use super::{Snapshot, paths};
use crate::base::ChunkId;
use crate::base::progress::Progress;
use crate::base::sort::Sorter;
use crate::fs::directory::{self, Entry, Name};
use crate::fs::error::{Refusal, Result};
use crate::fs::extents::{Segment, segments_of};
use crate::fs::inode::{self, Ino, Inode, TreeStats};
use crate::fs::xattr;
use crate::meta::{ALL, Key, RawKey, RowsExt, encode};
use crate::store::image::{Content, Edit, Merge, PageWriter, RawRow, TreeImage};
use crate::store::{self, Permit, Store};

/// What making an image needs. Its user holds the collector.
pub(super) struct Parts<'a> {
    pub store: &'a Store,
    pub permit: &'a Permit,
    pub progress: &'a dyn Progress,
}

/// The new image's rows, which are given in the order of their keys.
struct Writer<'a, 'p> {
    parts: &'a Parts<'a>,
    merge: Merge<'a>,
    pages: &'a mut PageWriter<'p>,
}

impl Parts<'_> {
    /// The root of an image that has the directory at `path`, and of those above it only the way there.
    pub fn image_of(
        &self,
        whole: ChunkId,
        path: &[u8],
        previous: Option<&Snapshot>,
        pages: &mut PageWriter,
    ) -> Result<(ChunkId, TreeStats)> {
        let (reader, salt) = (self.store.reader(), self.store.salt());
        let tree = TreeImage::open(reader, whole)?;
        let way =
            paths::find(&tree, &salt, path)?.filter(|way| way.last().is_none_or(Entry::is_dir));
        let way = way.ok_or_else(|| Refusal::NoDirectory(path.to_vec()))?;
        let above: Vec<Ino> = [Ino::ROOT]
            .into_iter()
            .chain(way.iter().map(|it| it.ino))
            .collect();

        let mut named = self.named_below(&tree, above[way.len()])?;
        above.iter().try_for_each(|&ino| named.push(ino))?;
        let mut named = named.sorted()?;
        let merge = Merge::new(reader, previous.map(|it| it.root))?;
        let mut writer = Writer {
            parts: self,
            merge,
            pages,
        };
        let mut stats = TreeStats::default();
        while let Some(ino) = named.pop()? {
            let further_names = named.pop_all(&ino)?;
            let mut inode = inode::load(&tree, ino)?;
            let only = above.iter().zip(&way).find(|(it, _)| **it == ino);
            let only = match only {
                Some((_, entry)) => {
                    (inode.size, inode.links, inode.device) = (1, 3, Inode::ON_THE_WAY);
                    Name::new(&salt, ino, &entry.name)?.find(&tree)?
                }
                None => None,
            };
            if !inode.is_dir() {
                inode.links = further_names as u32 + 1;
            }
            stats.replace(TreeStats::default(), TreeStats::of(Some(&inode)));
            writer.copy(&tree, ino, &inode, only)?;
        }
        Ok((writer.finish()?, stats))
    }

    /// Each inode below a directory, once for each of its names there.
    fn named_below(&self, tree: &TreeImage, top: Ino) -> store::Result<Sorter<Ino>> {
        let mut named = Sorter::new(self.store.options().memory.sort_buffer());
        let mut waiting = vec![top];
        while let Some(ino) = waiting.pop() {
            self.progress.advance(0)?;
            tree.scan(&directory::entries(ino), ALL, |_, entry| {
                waiting.extend(entry.is_dir().then_some(entry.ino));
                named.push(entry.ino)?;
                Ok(true)
            })?;
        }
        Ok(named)
    }

    fn leaf(
        &self,
        pages: &mut PageWriter,
        rows: &[RawRow],
        same: Option<ChunkId>,
    ) -> store::Result<ChunkId> {
        self.progress.advance(1)?;
        self.store.renew(self.permit)?;
        same.map_or_else(|| pages.leaf(rows), Ok)
    }
}

impl Writer<'_, '_> {
    /// Copies an inode's rows. A directory may keep `only` one entry. No segment stays shared, since
    /// its other users may be outside.
    fn copy(
        &mut self,
        tree: &TreeImage,
        ino: Ino,
        inode: &Inode,
        only: Option<(u64, Entry)>,
    ) -> store::Result<()> {
        self.put(&ino.inode(), inode)?;
        let entries = directory::entries(ino);
        match only {
            Some((slot, entry)) => self.put(&entries.at(slot), &entry)?,
            None if inode.is_dir() => tree.scan(&entries, ALL, |slot, entry| {
                self.put(&entries.at(slot), &entry).map(|()| true)
            })?,
            None => tree.scan(&segments_of(ino), ALL, |number, segment| {
                let own = Segment::pack(&segment.extents(tree, number)?);
                self.put(&segments_of(ino).at(number), &own).map(|()| true)
            })?,
        }
        let attributes = xattr::attributes(ino);
        tree.scan_all(&attributes, |name, value| {
            self.put_raw(attributes.with(name).raw(), value.to_vec())
                .map(|()| true)
        })
    }

    fn put<V: Serialize>(&mut self, key: &Key<V>, value: &V) -> store::Result<()> {
        self.put_raw(key.raw(), encode(value))
    }

    fn put_raw(&mut self, key: &[u8], value: Vec<u8>) -> store::Result<()> {
        let edit = Edit {
            key: RawKey::from_slice(&key[1..]),
            content: Content::Row(value.into()),
        };
        (self.merge).apply(edit, &mut |rows, same| {
            self.parts.leaf(self.pages, rows, same)
        })
    }

    fn finish(self) -> store::Result<ChunkId> {
        let leaves = self
            .merge
            .end_leaves(&mut |rows, same| self.parts.leaf(self.pages, rows, same))?;
        leaves.root(self.pages)
    }
}
