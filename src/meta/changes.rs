//! A set of changed rows, and how it reads when laid over older rows.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use imbl::OrdMap;
use serde_bytes::Bytes;

use super::key::Table;
use super::rows::{Rows, Visit, encode};
use super::sort_key::SortKey;
use crate::base::{Error, Result};

/// What the map and the allocator take for a row, beyond its bytes.
const ROW_OVERHEAD: usize = 128;

/// Rows that were put or deleted. A clone shares its memory, and so costs nothing.
#[derive(Clone, Default)]
pub struct Changes {
    /// `None` is a deleted row.
    rows: OrdMap<SortKey, Option<Arc<[u8]>>>,
    memory: usize,
}

impl Changes {
    pub fn set(&mut self, key: SortKey, value: Option<Arc<[u8]>>) {
        let weight =
            |value: &Option<Arc<[u8]>>| ROW_OVERHEAD + value.as_ref().map_or(0, |v| v.len());
        self.memory += weight(&value);
        if let Some(old) = self.rows.insert(key, value) {
            self.memory -= weight(&old);
        }
    }

    pub fn absorb(&mut self, newer: Changes) {
        if self.is_empty() {
            *self = newer;
        } else {
            newer
                .rows
                .into_iter()
                .for_each(|(key, value)| self.set(key, value));
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (&[u8], Option<&[u8]>)> {
        self.rows
            .iter()
            .map(|(key, value)| (&key[..], value.as_deref()))
    }

    /// `None` if the row has not changed, and `Some(None)` if it was deleted.
    pub(super) fn get(&self, key: &[u8]) -> Option<Option<&[u8]>> {
        self.rows.get(&SortKey::from(key)).map(Option::as_deref)
    }

    pub fn len(&self) -> usize {
        self.rows.len()
    }

    pub fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    pub fn memory(&self) -> usize {
        self.memory
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let rows = self
            .iter()
            .map(|(key, value)| (Bytes::new(key), value.map(Bytes::new)));
        encode(&rows.collect::<Vec<_>>())
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Changes> {
        let rows: Vec<(&[u8], Option<&[u8]>)> = postcard::from_bytes(bytes)
            .map_err(|_| Error::metadata("a list of rows is malformed"))?;
        let mut changes = Changes::default();
        for (key, value) in rows {
            if key
                .first()
                .is_none_or(|&table| usize::from(table) >= Table::ALL.len())
            {
                return Err(Error::metadata("a row belongs to no table"));
            }
            changes.set(key.into(), value.map(Arc::from));
        }
        Ok(changes)
    }

    pub(super) fn get_over<'a>(
        &'a self,
        below: &'a dyn Rows,
        key: &[u8],
    ) -> Result<Option<Cow<'a, [u8]>>> {
        match self.get(key) {
            Some(value) => Ok(value.map(Cow::Borrowed)),
            None => below.get_raw(key),
        }
    }

    pub(super) fn scan_over(
        &self,
        below: &dyn Rows,
        keys: Range<&[u8]>,
        visit: &mut Visit<'_>,
    ) -> Result<bool> {
        if self.is_empty() || keys.is_empty() {
            return below.scan_raw(keys, visit);
        }
        let bounds = SortKey::from(keys.start)..SortKey::from(keys.end);
        let mut ours = self.rows.range(bounds).peekable();
        let offer = |visit: &mut Visit<'_>, key: &[u8], value: &Option<Arc<[u8]>>| {
            value.as_ref().map_or(Ok(true), |value| visit(key, value))
        };
        let reached_end = below.scan_raw(keys, &mut |key, value| {
            while let Some((our_key, our_value)) = ours.next_if(|(ours, _)| ours[..] <= *key) {
                let go_on = offer(visit, our_key, our_value)?;
                if !go_on || our_key[..] == *key {
                    return Ok(go_on);
                }
            }
            visit(key, value)
        })?;
        if !reached_end {
            return Ok(false);
        }
        for (key, value) in ours {
            if !offer(visit, key, value)? {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
