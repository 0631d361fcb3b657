//! What a check has found in a store that it could only read.
//!
//! Opening the store for writing would upgrade its format, or take its bucket's lease. So the findings
//! wait in a file of their own, until the next writer moves them into the rows.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::descriptor::{damaged_chunks, descriptors};
use super::health::lost_chunks;
use super::parts::Store;
use crate::base::{ChunkId, Error, Result};
use crate::disk::{Disk, if_present, replace};
use crate::meta::RowsExt;

const FILE: &str = "damage.json";

/// The contents of `damage.json`. The default stands for no such file.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct DamageNote {
    /// The chunks that could not be read.
    pub unreadable: BTreeSet<ChunkId>,
    /// How many chunks files refer to that have no descriptor.
    pub lost_chunks: u64,
}

impl DamageNote {
    /// A note that cannot be read counts as none, since the next check finds the damage again.
    pub fn read(disk: &dyn Disk) -> DamageNote {
        let read = || {
            let file = disk.open(FILE).ok()?;
            let mut bytes = vec![0; file.size().ok()? as usize];
            file.read_at(&mut bytes, 0).ok()?;
            serde_json::from_slice(&bytes).ok()
        };
        read().unwrap_or_default()
    }

    /// Makes this the directory's note.
    pub fn write(&self, disk: &dyn Disk) -> Result<()> {
        if *self == DamageNote::default() {
            if_present(disk.remove(FILE))?;
            return Ok(disk.sync_dir("")?);
        }
        let bytes = serde_json::to_vec(self).map_err(|_| Error::Bug)?;
        Ok(replace(disk, FILE, &bytes)?)
    }
}

impl Store {
    /// The findings that are not in the rows yet.
    pub fn damage_note(&self) -> DamageNote {
        DamageNote::read(&*self.backend.disk)
    }

    /// Moves the note into the rows, where writing a chunk again heals it.
    pub(super) fn take_in_damage_note(&self) -> Result<()> {
        let note = self.damage_note();
        if note == DamageNote::default() {
            return Ok(());
        }
        self.meta.write(|txn| {
            for id in &note.unreadable {
                if txn.get(&descriptors().at(id.0))?.is_some() {
                    txn.put(&damaged_chunks().at(id.0), &());
                }
            }
            if note.lost_chunks > 0 {
                txn.put(&lost_chunks(), &note.lost_chunks);
            }
            Ok::<_, Error>(())
        })?;
        self.commit()?;
        DamageNote::default().write(&*self.backend.disk)
    }
}
