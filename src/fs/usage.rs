//! The size of a path, and what deleting it would free.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use super::directory;
use super::error::Result;
use super::extents::{self, Segment};
use super::inode::{self, Ino};
use super::snapshot::{self, references};
use super::view::View;
use crate::base::ChunkId;
use crate::base::progress::Progress;
use crate::meta::{ALL, ReadView, Rows, RowsExt};
use crate::store::descriptor::descriptors;
use crate::store::{self, Store, counts};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    pub logical_bytes: u64,
    /// The stored bytes that nothing else needs.
    pub exclusive_bytes: u64,
}

/// A part of a snapshot cannot be deleted, and so would free nothing.
pub fn usage(store: &Store, top: Ino, progress: &dyn Progress) -> Result<Usage> {
    progress.begin("counting files", 0);
    let (rows, mut tally) = (store.meta.committed(), Tally::default());
    if top == Ino::SNAPSHOTS || (top.snapshot().is_some() && top.within_its_tree() == Ino::ROOT) {
        let mut chosen = snapshot::all(&rows)?;
        chosen.retain(|&(number, _)| top.snapshot().is_none_or(|top| top == number));
        for (_, snapshot) in chosen {
            tally.logical_bytes += snapshot.tree_stats.logical_bytes;
            tally.release(store, &rows, snapshot.root)?;
        }
    } else if top.snapshot().is_some() {
        let view = View::of(store, top)?;
        tally.walk(&*view, view.ino, progress, |_, _| Ok(()))?;
    } else {
        tally.walk(&rows, top, progress, |tally, ino| tally.delete(&rows, ino))?;
    }
    Ok(Usage {
        logical_bytes: tally.logical_bytes,
        exclusive_bytes: tally.freed(&rows)?,
    })
}

/// Deletes on paper: a thing goes when all references to it have been seen.
#[derive(Default)]
struct Tally {
    logical_bytes: u64,
    links: HashMap<Ino, u64>,
    shared_segments: HashMap<u64, u64>,
    holds: HashMap<ChunkId, u64>,
    chunks: HashMap<ChunkId, u64>,
}

/// Counts one more reference, and says how many have been seen.
fn see<K: Eq + std::hash::Hash>(seen: &mut HashMap<K, u64>, thing: K) -> u64 {
    *seen
        .entry(thing)
        .and_modify(|times| *times += 1)
        .or_insert(1)
}

impl Tally {
    /// Adds up the sizes, and calls `delete` for each file with data whose last name is seen.
    fn walk(
        &mut self,
        rows: &dyn Rows,
        top: Ino,
        progress: &dyn Progress,
        delete: impl Fn(&mut Tally, Ino) -> Result<()>,
    ) -> Result<()> {
        let mut waiting = vec![top];
        while let Some(ino) = waiting.pop() {
            let inode = inode::load(rows, ino)?;
            if inode.is_dir() {
                rows.scan(&directory::entries(ino), ALL, |_, entry| {
                    waiting.push(entry.ino);
                    Ok(true)
                })?;
            } else if inode.mapped > 0 {
                let names = if inode.links > 1 {
                    see(&mut self.links, ino)
                } else {
                    1
                };
                self.logical_bytes += if names == 1 { inode.mapped } else { 0 };
                if names >= inode.links.into() {
                    delete(self, ino)?;
                }
            }
            progress.advance(1).map_err(store::Error::from)?;
        }
        Ok(())
    }

    fn delete(&mut self, rows: &ReadView, ino: Ino) -> Result<()> {
        Ok(rows.scan(&extents::segments_of(ino), ALL, |number, row| {
            if let Segment::Shared(shared) = row
                && Some(see(&mut self.shared_segments, shared))
                    != rows.get(&extents::shared_counts().at(shared))?
            {
                return Ok(true);
            }
            for extent in row.extents(rows, number)? {
                see(&mut self.chunks, extent.source.chunk);
            }
            Ok(true)
        })?)
    }

    /// Takes one hold off a snapshot's page.
    fn release(&mut self, store: &Store, rows: &ReadView, page: ChunkId) -> Result<()> {
        see(&mut self.chunks, page);
        let descriptor = rows.get(&descriptors().at(page.0))?;
        let Some(descriptor) =
            descriptor.filter(|it| it.from_snapshots == see(&mut self.holds, page))
        else {
            return Ok(());
        };
        for below in references::referenced_by(store, page, &descriptor)? {
            match descriptor.uses.is_empty() {
                true => drop(see(&mut self.chunks, below)),
                false => self.release(store, rows, below)?,
            }
        }
        Ok(())
    }

    fn freed(&mut self, rows: &ReadView) -> Result<u64> {
        let mut freed = 0;
        let mut waiting: Vec<ChunkId> = self.chunks.keys().copied().collect();
        while let Some(id) = waiting.pop() {
            let Some(descriptor) = rows.get(&descriptors().at(id.0))? else {
                continue;
            };
            let descriptor = counts::exact(rows, id, descriptor)?;
            if self.chunks.get(&id) == Some(&descriptor.count) {
                self.chunks.remove(&id);
                freed += u64::from(descriptor.location.len);
                for &used in &descriptor.uses {
                    see(&mut self.chunks, used);
                }
                waiting.extend(descriptor.uses);
            }
        }
        Ok(freed)
    }
}
