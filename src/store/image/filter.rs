//! Makes a tree image that lacks some rows of another, and shares its other pages.

use std::collections::BTreeSet;
use std::ops::{Bound, Range};

use super::pages::{Child, PageWriter, RawRow, children, rows_of};
use crate::base::{ChunkId, Result};
use crate::store::chunks::ChunkReader;

/// Returns the root of an image without the rows whose keys start with one of `prefixes`. None of
/// those is the start of another.
pub fn without_rows(
    reader: &ChunkReader,
    writer: &mut PageWriter,
    root: ChunkId,
    prefixes: &BTreeSet<Vec<u8>>,
) -> Result<ChunkId> {
    if prefixes.is_empty() {
        return Ok(root);
    }
    let mut branches = Vec::new();
    // A branch's range is that of the ends of its leaves, so its first leaf begins before it.
    let mut least = Vec::new();
    for mut branch in children(reader, root)? {
        let start = std::mem::replace(&mut least, branch.start.clone());
        if touches(prefixes, &start..&branch.end) {
            let leaves = filter_leaves(reader, writer, branch.page, prefixes)?;
            if leaves.is_empty() {
                continue;
            }
            branch.page = writer.branch(&leaves)?;
        }
        branches.push(branch);
    }
    writer.received_root(&branches)
}

/// The leaves of a branch that have rows left.
fn filter_leaves(
    reader: &ChunkReader,
    writer: &mut PageWriter,
    branch: ChunkId,
    prefixes: &BTreeSet<Vec<u8>>,
) -> Result<Vec<Child>> {
    let mut leaves = Vec::new();
    for mut leaf in children(reader, branch)? {
        if touches(prefixes, &leaf.start..&leaf.end) {
            let page = reader.read(leaf.page)?;
            let rows: Vec<RawRow> = (rows_of(&page)?.into_iter())
                .filter(|(key, _)| !touches(prefixes, key..&[key, &[0][..]].concat()))
                .map(|(key, value)| (key.to_vec().into(), value.to_vec().into()))
                .collect();
            if rows.is_empty() {
                continue;
            }
            leaf.page = writer.leaf(&rows)?;
        }
        leaves.push(leaf);
    }
    Ok(leaves)
}

/// Whether a key in the range can start with one of the prefixes.
fn touches(prefixes: &BTreeSet<Vec<u8>>, keys: Range<&[u8]>) -> bool {
    let mut before_end = prefixes.range::<[u8], _>((Bound::Unbounded, Bound::Excluded(keys.end)));
    let last = before_end.next_back();
    last.is_some_and(|last| last[..] >= *keys.start || keys.start.starts_with(last))
}
