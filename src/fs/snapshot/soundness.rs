//! Tells which of a store's pages still have all that is below them.
//!
//! A page that a new snapshot shares is not sent or read again, and neither are its chunks. So a transfer or
//! a backup begins with a survey of the packs. Where that and earlier reads have found nothing, no page is read.

use std::cell::RefCell;
use std::collections::HashSet;

use crate::base::{ChunkId, Result};
use crate::fs::snapshot::Snapshot;
use crate::fs::snapshot::references::referenced_by;
use crate::meta::{ALL, RowsExt};
use crate::pack::PackId;
use crate::store::Store;
use crate::store::chunks::Trust;
use crate::store::descriptor::{Descriptor, damaged_chunks};

/// What is known of a store's damage during one transfer or backup.
pub struct Soundness<'a> {
    store: &'a Store,
    packs_in_doubt: HashSet<PackId>,
    has_damaged_chunks: bool,
    /// The other pages are looked at again each time, since the transfer heals their chunks.
    sound_pages: RefCell<HashSet<ChunkId>>,
}

impl<'a> Soundness<'a> {
    pub fn survey(store: &'a Store) -> Result<Soundness<'a>> {
        let damaged = store.rows().first_numbers(&damaged_chunks(), ALL, 1)?;
        Ok(Soundness {
            store,
            packs_in_doubt: store.reader().survey_packs()?,
            has_damaged_chunks: !damaged.is_empty(),
            sound_pages: RefCell::default(),
        })
    }

    /// Whether the snapshot needs nothing that is known to be lost.
    pub fn is_whole(&self, snapshot: &Snapshot) -> Result<bool> {
        // A repair that could not read all of it has given the root another digest.
        let root = self.store.reader().descriptor(snapshot.root)?;
        Ok(
            root.is_some_and(|root| root.digest == Some(snapshot.digest))
                && self.is_sound(snapshot.root)?,
        )
    }

    /// Whether a page or a chunk needs nothing that is known to be lost. It notes the damage that it
    /// meets, and so cannot be called in a transaction.
    pub fn is_sound(&self, id: ChunkId) -> Result<bool> {
        let has_damage = self.has_damaged_chunks || !self.packs_in_doubt.is_empty();
        if !has_damage || self.sound_pages.borrow().contains(&id) {
            return Ok(true);
        }
        match self.check(id) {
            Err(error) if error.is_about_a_chunk() => Ok(false),
            result => result,
        }
    }

    fn check(&self, id: ChunkId) -> Result<bool> {
        let Some(descriptor) = self.store.reader().descriptor(id)? else {
            return Ok(false);
        };
        if self.is_in_doubt(id, &descriptor)? {
            self.store.reader().check_records(id, Trust::Bucket)?;
        }
        if descriptor.kind.is_data() {
            return Ok(true);
        }
        for below in referenced_by(self.store, id, &descriptor)? {
            if !self.is_sound(below)? {
                return Ok(false);
            }
        }
        self.sound_pages.borrow_mut().insert(id);
        Ok(true)
    }

    /// Whether the chunk's record or that of a base has to be checked.
    fn is_in_doubt(&self, id: ChunkId, descriptor: &Descriptor) -> Result<bool> {
        let rows = self.store.rows();
        let bases = descriptor.all_bases(&rows)?;
        for id in bases.into_keys().chain([id]) {
            let found = self.store.reader().descriptor(id)?;
            if found.is_none_or(|it| self.packs_in_doubt.contains(&it.location.at.pack))
                || rows.get(&damaged_chunks().at(id.0))?.is_some()
            {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
