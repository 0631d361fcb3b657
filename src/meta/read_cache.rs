//! The rows that a transaction has read from the database, kept for its second run.
//!
//! That run holds the lock, and the database's own cache may be too small to spare it the disk.

use std::borrow::Cow;
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::{Arc, Weak};

use super::database::Saved;
use super::rows::Rows;
use super::sort_key::SortKey;
use crate::base::Result;

/// Rows of the database as of one checkpoint.
#[derive(Default)]
pub struct ReadCache {
    checkpoint: Weak<Saved>,
    rows: RefCell<BTreeMap<SortKey, Option<Vec<u8>>>>,
}

impl ReadCache {
    /// Forgets all that was read from any other checkpoint.
    pub fn switch_to(&mut self, saved: &Arc<Saved>) {
        if self.checkpoint.as_ptr() != Arc::as_ptr(saved) {
            self.checkpoint = Arc::downgrade(saved);
            self.rows.get_mut().clear();
        }
    }

    pub fn get(&self, saved: &Saved, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(match self.rows.borrow_mut().entry(key.into()) {
            Entry::Occupied(known) => known.get().clone(),
            Entry::Vacant(new) => new.insert(saved.get_raw(key)?.map(Cow::into_owned)).clone(),
        })
    }
}
