//! The ranges of keys whose frozen pages are out of date.

use std::collections::BTreeMap;

use crate::meta::{Changes, RawKey, Table};

/// Beyond this, neighbouring ranges are joined. That costs only the rereading of more pages.
const MOST_RANGES: usize = 16 << 10;

/// Each range's first and last key, without the byte that names their table.
#[derive(Default)]
pub struct Stale(BTreeMap<RawKey, RawKey>);

impl Stale {
    pub fn all() -> Stale {
        Stale([(RawKey::new(), RawKey::from_slice(&[0xff; 3]))].into())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn is_all(&self) -> bool {
        self.0.contains_key(&RawKey::new())
    }

    pub fn note(&mut self, changes: &Changes) {
        let in_tree = changes
            .iter()
            .filter_map(|(key, _)| key.strip_prefix(&[Table::Tree as u8]));
        in_tree.for_each(|key| self.add(key));
    }

    pub(super) fn add(&mut self, key: &[u8]) {
        let key = RawKey::from_slice(key);
        if self
            .0
            .range(..=key.clone())
            .next_back()
            .is_none_or(|(_, last)| *last < key)
        {
            self.0.insert(key.clone(), key);
        }
        if self.0.len() > MOST_RANGES {
            let mut ranges = std::mem::take(&mut self.0).into_iter();
            while let Some((first, last)) = ranges.next() {
                self.0
                    .insert(first, ranges.next().map_or(last, |(_, last)| last));
            }
        }
    }

    pub(super) fn ranges(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.0.iter().map(|(first, last)| (&first[..], &last[..]))
    }
}
