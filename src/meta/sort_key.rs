//! A key in the form that compares fastest. Nearly all keys fit in one machine comparison.

use std::cmp::Ordering;
use std::ops::Deref;
use std::sync::Arc;

const HEAD: usize = 16;

/// It sorts as its bytes do.
#[derive(Clone, PartialEq, Eq)]
pub struct SortKey {
    /// The first bytes, and then zeros.
    head: [u8; HEAD],
    body: Body,
}

#[derive(Clone, PartialEq, Eq)]
enum Body {
    /// The key is this many bytes of the head.
    Short(u8),
    Whole(Arc<[u8]>),
}

impl From<&[u8]> for SortKey {
    fn from(key: &[u8]) -> SortKey {
        let mut head = [0; HEAD];
        let len = key.len().min(HEAD);
        head[..len].copy_from_slice(&key[..len]);
        let body = match key.len() {
            0..=HEAD => Body::Short(len as u8),
            _ => Body::Whole(key.into()),
        };
        SortKey { head, body }
    }
}

impl Deref for SortKey {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match &self.body {
            Body::Short(len) => &self.head[..usize::from(*len)],
            Body::Whole(key) => key,
        }
    }
}

impl Ord for SortKey {
    #[inline]
    fn cmp(&self, other: &SortKey) -> Ordering {
        let heads = u128::from_be_bytes(self.head).cmp(&u128::from_be_bytes(other.head));
        heads.then_with(|| self[..].cmp(&other[..]))
    }
}

impl PartialOrd for SortKey {
    fn partial_cmp(&self, other: &SortKey) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_of_any_length_sort_as_their_bytes_and_read_back() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut key = || -> Vec<u8> { (0..rng.usize(..24)).map(|_| rng.u8(..20) / 19).collect() };
        for _ in 0..20_000 {
            let [first, second] = [key(), key()];
            let [ours, other] = [&first, &second].map(|bytes| SortKey::from(&bytes[..]));
            assert_eq!(ours[..], first);
            assert_eq!(ours.cmp(&other), first.cmp(&second));
            assert_eq!(ours == other, first == second);
        }
    }
}
