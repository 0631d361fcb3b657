//! What is to be cut, and what comes of it.

use std::ops::Range;

use crate::base::fingerprint::Fingerprint;

/// Bytes of a batch that are cut by themselves, from a true cut on: a small file, or a part of a
/// large one.
#[derive(Clone, Debug)]
pub struct Stretch {
    pub range: Range<usize>,
    /// Whether its stream ends here. If not, the tail whose cuts depend on what follows is left.
    pub is_last: bool,
}

/// The chunks of some stretches, in order.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Chunks {
    pub ranges: Vec<Range<usize>>,
    /// What a GPU says that their BLAKE3 hashes are. It is empty if none was asked.
    pub claims: Vec<Fingerprint>,
}

impl Stretch {
    /// A stretch of the first `len` bytes.
    pub fn of(len: usize, is_last: bool) -> Stretch {
        Stretch {
            range: 0..len,
            is_last,
        }
    }
}

impl Chunks {
    /// Adds the chunks of a stretch, from the offsets in the batch of the cuts that it settles.
    pub(super) fn add(&mut self, stretch: &Stretch, cuts: impl IntoIterator<Item = usize>) {
        let mut start = stretch.range.start;
        for end in cuts {
            self.ranges.push(start..end);
            start = end;
        }
        if stretch.is_last && start < stretch.range.end {
            self.ranges.push(start..stretch.range.end);
        }
    }
}
