//! Puts the chunks that a source may have to send in the order of its packs.
//!
//! A file that was changed a little on many nights lies in the packs of all of them. Read in its own
//! order, it would have the same parts of a bucket downloaded again and again.

use std::collections::{HashMap, HashSet};

use super::bases::visit_new_chunks;
use crate::base::ChunkId;
use crate::base::sort::{Sorted, Sorter};
use crate::fs::snapshot::{Snapshot, leaf, series};
use crate::fs::{Error, Fs, Result};
use crate::pack::Position;
use crate::repository::{Local, Repository};
use crate::store::Store;

/// The chunks that are offered at a time.
const SLICE: usize = 4096;

type Series = Option<Vec<u8>>;

/// Plans the reads for the wanted snapshots. The newest of a series waits for no other, and all older
/// ones share a second pass over the packs.
pub(super) struct PackOrder<'a> {
    store: &'a Store,
    places: Local<'a>,
    /// The roots of each series that has not had its second pass, the newest first.
    roots: HashMap<Series, Vec<ChunkId>>,
    begun: HashSet<Series>,
}

/// The chunks of one pass.
pub(super) struct Slices {
    chunks: Sorted<(Position, ChunkId)>,
    pub count: usize,
}

fn series_of(snapshot: &Snapshot) -> Series {
    series::of(&snapshot.name).map(<[u8]>::to_vec)
}

impl<'a> PackOrder<'a> {
    pub fn new(fs: &'a Fs, wanted: &[&Snapshot]) -> PackOrder<'a> {
        let mut roots = HashMap::<_, Vec<_>>::new();
        for it in wanted {
            roots.entry(series_of(it)).or_default().push(it.root);
        }
        PackOrder {
            store: fs.store(),
            places: Local::new(fs),
            roots,
            begun: HashSet::new(),
        }
    }

    /// The chunks to offer ahead of the wanted `leaves` of a snapshot.
    pub fn slices(&mut self, snapshot: &Snapshot, leaves: &[ChunkId]) -> Result<Slices> {
        let mut sorter = Sorter::new(self.store.options().memory.sort_buffer());
        let mut count = 0usize;
        let mut add = |chunks: &[ChunkId]| {
            for (at, &id) in self.places.locate(chunks)?.into_iter().zip(chunks) {
                sorter.push((at, id))?;
            }
            count += chunks.len();
            Ok::<_, Error>(true)
        };
        for &page in leaves {
            add(&leaf::references(&self.store.reader().read(page)?)?)?;
        }
        let series = series_of(snapshot);
        if !self.begun.insert(series.clone()) {
            let roots = self.roots.remove(&series).unwrap_or_default();
            let pairs = roots.windows(2);
            for pair in pairs.skip_while(|pair| pair[0] != snapshot.root) {
                match visit_new_chunks(self.store, Some(pair[0]), pair[1], &mut add) {
                    // A snapshot that cannot be read fails when its turn comes.
                    Err(Error::Store(error)) if error.is_about_a_chunk() => {}
                    visited => visited?,
                }
            }
        }
        Ok(Slices {
            chunks: sorter.sorted()?,
            count: count.div_ceil(SLICE),
        })
    }
}

impl Slices {
    /// The next chunks, each once.
    pub fn take_next(&mut self) -> Result<Vec<ChunkId>> {
        let mut slice = Vec::new();
        while slice.len() < SLICE
            && let Some((_, id)) = self.chunks.pop()?
        {
            slice.push(id);
        }
        // A chunk that has moved meanwhile is listed in two places.
        let mut seen = HashSet::new();
        slice.retain(|&id| seen.insert(id));
        Ok(slice)
    }
}
