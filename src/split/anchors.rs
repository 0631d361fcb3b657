//! Chooses the chunks at which splits end.

use crate::fs::layout::NamedExtent;

/// After this many times the mean size with no anchor, one is forced.
const LONGEST: u64 = 3;

/// The offsets of the extents that rank lower than all others within half of `size`. They are
/// `size` apart on average, and an edit moves none that is further than that half from it.
///
/// Where a chunk repeats, none ranks lowest, and anchors are counted off from the one before.
pub fn choose(extents: &[NamedExtent], size: u64) -> Vec<u64> {
    let rank = |extent: &NamedExtent| (extent.chunk.prefix(), extent.skip);
    let mut anchors = Vec::new();
    let mut last = 0;
    for (at, extent) in extents.iter().enumerate() {
        let is_near = |other: &&NamedExtent| other.offset.abs_diff(extent.offset) <= size / 2;
        let before = extents[..at].iter().rev().take_while(is_near);
        let after = extents[at + 1..].iter().take_while(is_near);
        let is_lowest = before.chain(after).all(|other| rank(extent) < rank(other));
        let is_overdue = extent.offset - last >= size.saturating_mul(LONGEST);
        if extent.offset >= size / 2 && (is_lowest || is_overdue) {
            anchors.push(extent.offset);
            last = extent.offset;
        }
    }
    anchors
}
