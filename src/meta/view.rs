//! Read views and transactions: changes in memory, laid over the database.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::changes::Changes;
use super::database::Saved;
use super::key::Key;
use super::read_cache::ReadCache;
use super::rows::{Rows, RowsExt, Visit, encode};
use crate::base::Result;

/// The rows as they were at one instant. It holds no lock, so it holds nobody up.
#[derive(Clone)]
pub struct ReadView {
    /// Changed since the last commit.
    pub(super) uncommitted: Changes,
    pub(super) committed: Committed,
}

/// The rows of the last commit.
#[derive(Clone)]
pub(super) struct Committed {
    /// Changed since the last checkpoint.
    pub unsaved: Changes,
    pub saved: Arc<Saved>,
}

/// Changes that are applied together or not at all. It reads its own writes.
pub struct Txn<'a> {
    pub(super) outcome: Outcome,
    below: &'a ReadView,
    cache: &'a ReadCache,
}

/// What a transaction does, if it is applied.
#[derive(Default)]
pub(super) struct Outcome {
    pub changes: Changes,
    pub effects: Vec<Box<dyn FnOnce()>>,
}

impl<'a> Txn<'a> {
    pub(super) fn over(below: &'a ReadView, cache: &'a mut ReadCache) -> Txn<'a> {
        cache.switch_to(&below.committed.saved);
        Txn {
            outcome: Outcome::default(),
            below,
            cache,
        }
    }

    /// The row, if it has changed since the last checkpoint.
    fn get_unsaved(&self, key: &[u8]) -> Option<Option<&[u8]>> {
        let layers = [
            &self.outcome.changes,
            &self.below.uncommitted,
            &self.below.committed.unsaved,
        ];
        layers.into_iter().find_map(|changes| changes.get(key))
    }

    pub fn put<V: Serialize>(&mut self, key: &Key<V>, value: &V) {
        self.set_raw(key.raw(), Some(&encode(value)));
    }

    pub fn delete<V>(&mut self, key: &Key<V>) {
        self.set_raw(key.raw(), None);
    }

    /// Puts the row, or deletes it if there is no value.
    pub fn set<V: Serialize>(&mut self, key: &Key<V>, value: Option<&V>) {
        self.set_raw(key.raw(), value.map(encode).as_deref());
    }

    pub fn set_raw(&mut self, key: &[u8], value: Option<&[u8]>) {
        self.outcome.changes.set(key.into(), value.map(Arc::from));
    }

    /// Keeps a row of a list in step with the condition that it stands for.
    pub fn relist(&mut self, key: &Key<()>, was_listed: bool, is_listed: bool) {
        if was_listed != is_listed {
            self.set(key, is_listed.then_some(&()));
        }
    }

    /// Changes a row that counts as its default while it is missing.
    pub fn update<V, T>(&mut self, key: &Key<V>, change: impl FnOnce(&mut V) -> T) -> Result<T>
    where
        V: Serialize + DeserializeOwned + Default,
    {
        let mut value = self.get(key)?.unwrap_or_default();
        let result = change(&mut value);
        self.put(key, &value);
        Ok(result)
    }

    /// A transaction may run twice or fail, so it must change nothing else by itself. `effect` runs
    /// only if this run counts, just before its rows can be seen.
    pub fn on_apply(&mut self, effect: impl FnOnce() + 'static) {
        self.outcome.effects.push(Box::new(effect));
    }

    /// Whether the next checkpoint writes this row anyway.
    pub fn is_dirty<V>(&self, key: &Key<V>) -> bool {
        self.get_unsaved(key.raw()).is_some()
    }

    pub fn changed_rows(&self) -> usize {
        self.outcome.changes.len()
    }

    /// What earlier transactions have changed since the last commit.
    pub fn uncommitted(&self) -> &'a Changes {
        &self.below.uncommitted
    }
}

/// Implements [`Rows`] for a type that is some changes over older rows.
macro_rules! layered {
    ($type:ty, |$this:ident| $changes:expr, $below:expr) => {
        impl Rows for $type {
            fn get_raw(&self, key: &[u8]) -> Result<Option<Cow<'_, [u8]>>> {
                let $this = self;
                $changes.get_over($below, key)
            }

            fn scan_raw(&self, keys: Range<&[u8]>, visit: &mut Visit<'_>) -> Result<bool> {
                let $this = self;
                $changes.scan_over($below, keys, visit)
            }
        }
    };
}

layered!(Committed, |rows| rows.unsaved, &*rows.saved);
layered!(ReadView, |view| view.uncommitted, &view.committed);

impl Rows for Txn<'_> {
    fn get_raw(&self, key: &[u8]) -> Result<Option<Cow<'_, [u8]>>> {
        if let Some(value) = self.get_unsaved(key) {
            return Ok(value.map(Cow::Borrowed));
        }
        let saved = self.cache.get(&self.below.committed.saved, key)?;
        Ok(saved.map(Cow::Owned))
    }

    fn scan_raw(&self, keys: Range<&[u8]>, visit: &mut Visit<'_>) -> Result<bool> {
        self.outcome.changes.scan_over(self.below, keys, visit)
    }
}
