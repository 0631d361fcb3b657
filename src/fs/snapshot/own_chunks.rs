//! The chunks that a key may name by their fingerprints, if it is confined to some series.
//!
//! They are those of its series' latest snapshots, and those that it has sent since. It must send any
//! other, so it neither learns that another series has one, nor gets that one's bytes.

use std::sync::Arc;

use parking_lot::Mutex;

use super::of_series;
use super::references::referenced_by;
use crate::base::id_set::IdSet;
use crate::base::{ChunkId, Result};
use crate::store::Store;

/// Beyond a series' newest snapshot, this many pages of its older ones are read.
const OLDER_PAGES: usize = 4096;

/// It reads the snapshots when it is first needed.
pub struct OwnChunks {
    /// The series that have not been read yet.
    unread: Mutex<Vec<Vec<u8>>>,
    /// The chunks, and the pages that they were found in.
    ids: Mutex<IdSet>,
}

impl OwnChunks {
    /// `None` for a key that has every series.
    pub fn of(series: &[Vec<u8>]) -> Option<Arc<OwnChunks>> {
        let own = OwnChunks {
            unread: Mutex::new(series.to_vec()),
            ids: Mutex::default(),
        };
        (!series.is_empty()).then(|| Arc::new(own))
    }

    /// Reads the snapshots, unless that has been done. It cannot be called in a transaction.
    pub fn load(&self, store: &Store) -> Result<()> {
        let mut unread = self.unread.lock();
        while let Some(series) = unread.pop() {
            let mut ids = IdSet::default();
            let mut members = of_series(&store.rows(), Some(&series))?;
            if let Some((_, newest)) = members.pop() {
                gather(store, newest.root, &mut ids)?;
            }
            let mut pages = 0;
            while let Some((_, older)) = members.pop().filter(|_| pages < OLDER_PAGES) {
                pages += gather(store, older.root, &mut ids)?;
            }
            self.ids.lock().merge(ids);
        }
        Ok(())
    }

    pub fn contains(&self, id: ChunkId) -> bool {
        self.ids.lock().contains(id)
    }

    pub(super) fn add(&self, id: ChunkId) {
        self.ids.lock().insert(id);
    }
}

/// Adds what is below a root and not in `ids` yet, and returns how many pages that took. What is
/// damaged, or has been deleted meanwhile, is left out.
fn gather(store: &Store, root: ChunkId, ids: &mut IdSet) -> Result<usize> {
    let (mut waiting, mut pages) = (vec![root], 0);
    while let Some(page) = waiting.pop() {
        let Some(descriptor) = store.reader().descriptor(page)? else {
            continue;
        };
        let below = match referenced_by(store, page, &descriptor) {
            Err(error) if error.is_about_a_chunk() => continue,
            below => below?,
        };
        pages += 1;
        for id in below {
            if ids.insert(id) && !descriptor.uses.is_empty() {
                waiting.push(id);
            }
        }
    }
    Ok(pages)
}
