//! Reads and verifies every chunk, a slice at a time, so that the work can stop and resume.

use std::thread;

use serde::{Deserialize, Serialize};

use crate::base::ChunkId;
use crate::base::cores;
use crate::meta::{ALL, RowsExt};
use crate::store::descriptor::{descriptors, next_id};
use crate::store::{Error, Result, Store};

const SLICE: usize = 4096;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DataSlice {
    /// Where the next slice starts, if there is one.
    pub next: Option<ChunkId>,
    pub end: ChunkId,
    pub damaged: Vec<ChunkId>,
}

pub fn data_slice(store: &Store, from: ChunkId) -> Result<DataSlice> {
    if from == ChunkId::default() {
        store.packs.storage.drop_copies()?;
    }
    let chunks = match store
        .meta
        .read()
        .first(&descriptors(), from.0..ALL.end, SLICE)
    {
        // The check of the structure meets the same damage, and reports it.
        Err(Error::Metadata(_)) => {
            return Ok(DataSlice {
                next: None,
                end: from,
                damaged: Vec::new(),
            });
        }
        chunks => chunks?,
    };
    let ids: Vec<ChunkId> = chunks
        .iter()
        .filter(|(_, chunk)| chunk.count > 0)
        .map(|&(id, _)| ChunkId(id))
        .collect();
    let damaged = thread::scope(|scope| {
        let shares = ids.chunks(ids.len().div_ceil(cores()).max(1));
        let threads: Vec<_> = shares
            .map(|ids| scope.spawn(|| Ok(damage_among(store, ids)?.into_iter().map(|(id, _)| id))))
            .collect();
        threads
            .into_iter()
            .map(|thread| thread.join().map_err(|_| Error::Bug)?)
            .collect::<Result<Vec<_>>>()
    })?;
    Ok(DataSlice {
        next: chunks.get(SLICE - 1).map(|&(last, _)| ChunkId(last + 1)),
        end: store
            .meta
            .read()
            .get(&next_id())
            .ok()
            .flatten()
            .unwrap_or_default(),
        damaged: damaged.into_iter().flatten().collect(),
    })
}

/// The chunks that cannot be read, each with the reason.
pub(super) fn damage_among(store: &Store, ids: &[ChunkId]) -> Result<Vec<(ChunkId, String)>> {
    let mut damaged = Vec::new();
    for &id in ids {
        match store.reader.check_data(id) {
            Err(Error::Chunk(culprit, why)) if culprit == id => damaged.push((id, why)),
            Err(Error::Chunk(base, _)) => damaged.push((id, format!("its base {base} is"))),
            Err(Error::Metadata(why) | Error::Unreadable(_, why)) => damaged.push((id, why)),
            result => result?,
        }
    }
    Ok(damaged)
}
