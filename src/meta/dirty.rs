//! Tracks which keys have changed since a copy of the rows was made.

use std::collections::BTreeMap;
use std::ops::{Bound, Range};

use super::key::RawKey;

/// Beyond this many ranges, the closest neighbours are joined.
const MOST_RANGES: usize = 32 << 10;
/// Sorts after every key.
const PAST_ALL: [u8; 3] = [0xff; 3];

/// Ranges that cover every changed key, in bounded memory. Each is its first and its last key.
#[derive(Clone, Default)]
pub struct DirtyRanges(BTreeMap<RawKey, RawKey>);

impl DirtyRanges {
    pub fn all() -> DirtyRanges {
        DirtyRanges([(RawKey::new(), RawKey::from_slice(&PAST_ALL))].into())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn is_all(&self) -> bool {
        self.0.contains_key(&RawKey::new())
    }

    pub fn add(&mut self, key: &[u8]) {
        self.add_range(key.into(), key.into());
    }

    pub fn absorb(&mut self, other: DirtyRanges) {
        for (first, last) in other.0 {
            self.add_range(first, last);
        }
    }

    /// Whether any key in `keys` may have changed.
    pub fn touches(&self, keys: Range<&[u8]>) -> bool {
        let starting_before = (Bound::Unbounded, Bound::Excluded(keys.end));
        let nearest = self.0.range::<[u8], _>(starting_before).next_back();
        nearest.is_some_and(|(_, last)| last[..] >= *keys.start)
    }

    /// The first and last key of the first range that reaches `key` or lies after it.
    pub fn next_from(&self, key: &[u8]) -> Option<(&[u8], &[u8])> {
        let mut before = self
            .0
            .range::<[u8], _>((Bound::Unbounded, Bound::Excluded(key)));
        let mut after = self
            .0
            .range::<[u8], _>((Bound::Included(key), Bound::Unbounded));
        let around = before.next_back().filter(|(_, last)| last[..] >= *key);
        around
            .or_else(|| after.next())
            .map(|(first, last)| (&first[..], &last[..]))
    }

    fn add_range(&mut self, mut first: RawKey, mut last: RawKey) {
        while let Some((start, end)) = self.0.range(..=last.clone()).next_back()
            && *end >= first
        {
            let start = start.clone();
            last = last.max(end.clone());
            self.0.remove(&start);
            first = first.min(start);
        }
        self.0.insert(first, last);
        if self.0.len() > MOST_RANGES {
            self.join_closest();
        }
    }

    /// Closes the narrower half of the gaps. Those mostly lie within one page of the copy, so
    /// little that is unchanged has to be read again.
    fn join_closest(&mut self) {
        let ranges: Vec<_> = std::mem::take(&mut self.0).into_iter().collect();
        let gaps: Vec<_> = ranges
            .windows(2)
            .map(|pair| distance(&pair[0].1, &pair[1].0))
            .collect();
        let median = *gaps.clone().select_nth_unstable(gaps.len() / 2).1;
        for (at, (first, last)) in ranges.into_iter().enumerate() {
            match self.0.last_entry() {
                Some(mut previous) if gaps[at - 1] <= median => *previous.get_mut() = last,
                _ => drop(self.0.insert(first, last)),
            }
        }
    }
}

/// How far apart two keys are, going by their first 16 bytes.
fn distance(low: &[u8], high: &[u8]) -> u128 {
    let number = |key: &[u8]| {
        u128::from_be_bytes(std::array::from_fn(|at| key.get(at).copied().unwrap_or(0)))
    };
    number(high) - number(low)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn many_changes_in_two_places_leave_all_between_them_clean() {
        let key = |number: u32| number.to_be_bytes();
        let changed = || {
            (0..100_000)
                .chain(9_000_000..9_100_000)
                .map(|number| key(3 * number))
        };
        let mut dirty = DirtyRanges::default();
        changed().for_each(|key| dirty.add(&key));

        assert!(dirty.0.len() <= MOST_RANGES);
        assert!(changed().all(|key| dirty.touches(&key[..]..&[&key[..], &[0]].concat())));
        assert!(!dirty.touches(&key(300_000)[..]..&key(27_000_000)));
        assert_eq!(dirty.next_from(&key(300_000)).unwrap().0, key(27_000_000));
    }
}
