//! The rows in which a tree image differs from a sound one.
//!
//! Pages that both have are passed over unread. All others are checked to be in order.

use std::cmp::Ordering;
use std::collections::{HashMap, HashSet, VecDeque};

use super::pages::{Child, children, rows_of};
use crate::base::{ChunkId, Error};
use crate::store::chunks::ChunkReader;

type Result<T> = std::result::Result<T, DiffError>;

/// Why two tree images could not be compared.
#[derive(Debug, thiserror::Error)]
pub enum DiffError {
    #[error("a tree image has {0}")]
    OutOfOrder(&'static str),
    #[error(transparent)]
    Store(#[from] Error),
}

impl From<DiffError> for Error {
    fn from(error: DiffError) -> Error {
        match error {
            DiffError::Store(error) => error,
            out_of_order => Error::metadata(out_of_order),
        }
    }
}

fn expect(is_in_order: bool, what: &'static str) -> Result<()> {
    is_in_order.then_some(()).ok_or(DiffError::OutOfOrder(what))
}

/// A row that was added, removed or changed.
pub struct Change {
    pub key: Vec<u8>,
    pub old: Option<Vec<u8>>,
    pub new: Option<Vec<u8>>,
}

/// Walks two trees side by side.
pub struct Diff<'a> {
    old: Cursor<'a>,
    new: Cursor<'a>,
}

/// What is left to compare of one tree.
struct Cursor<'a> {
    reader: &'a ChunkReader,
    /// Only those that the other tree lacks.
    branches: VecDeque<ChunkId>,
    /// Of the current branch.
    leaves: VecDeque<Child>,
    /// Of the current leaf.
    rows: VecDeque<(Vec<u8>, Vec<u8>)>,
}

impl<'a> Diff<'a> {
    /// Takes the two roots. With no old one, every row is new.
    pub fn new(reader: &'a ChunkReader, old: Option<ChunkId>, new: ChunkId) -> Result<Diff<'a>> {
        let old = match old {
            Some(root) => children(reader, root)?,
            None => Vec::new(),
        };
        let new = children(reader, new)?;
        check_order_of_leaves(reader, &old, &new)?;
        Ok(Diff {
            old: Cursor::new(reader, &old, &new),
            new: Cursor::new(reader, &new, &old),
        })
    }

    /// Changes come in the order of their keys.
    pub fn next_change(&mut self) -> Result<Option<Change>> {
        let Diff { old, new } = self;
        loop {
            old.find_a_leaf()?;
            new.find_a_leaf()?;
            if let (Some(ours), Some(theirs)) = (old.unread_leaf(), new.unread_leaf())
                && ours.start == theirs.start
                && identity(ours) == identity(theirs)
            {
                old.leaves.pop_front();
                new.leaves.pop_front();
                continue;
            }
            let order = match (old.least_key(), new.least_key()) {
                (None, None) => return Ok(None),
                (Some(_), None) => Ordering::Less,
                (None, Some(_)) => Ordering::Greater,
                (Some(ours), Some(theirs)) => ours.cmp(theirs),
            };
            // Only a side that is not ahead may move.
            if order.is_le() && old.rows.is_empty() {
                old.read_leaf()?;
            } else if order.is_ge() && new.rows.is_empty() {
                new.read_leaf()?;
            } else {
                let old = old.rows.pop_front_if(|_| order.is_le());
                let new = new.rows.pop_front_if(|_| order.is_ge());
                if old != new {
                    let (old_key, old) = old.unzip();
                    let (new_key, new) = new.unzip();
                    let key = old_key.or(new_key).unwrap_or_default();
                    return Ok(Some(Change { key, old, new }));
                }
            }
        }
    }
}

/// A lookup finds a page by the end of its range, so that is a part of what it is.
fn identity(page: &Child) -> (ChunkId, &[u8]) {
    (page.page, &page.end)
}

/// Checks that the ranges of the new tree's leaves ascend. It takes two lists of branches.
fn check_order_of_leaves(reader: &ChunkReader, old: &[Child], new: &[Child]) -> Result<()> {
    let positions: HashMap<_, usize> = old.iter().map(identity).zip(0..).collect();
    let old_position = |branch| positions.get(&identity(branch));
    for branch in new.iter().filter(|branch| old_position(branch).is_none()) {
        let leaves = children(reader, branch.page)?;
        let is_in_order = leaves.windows(2).all(|pair| pair[0].end <= pair[1].start)
            && leaves
                .iter()
                .all(|leaf| leaf.start < leaf.end && leaf.end <= branch.end);
        expect(is_in_order, "pages out of order")?;
    }
    for pair in new.windows(2) {
        if let (Some(first), Some(second)) = (old_position(&pair[0]), old_position(&pair[1]))
            && first < second
        {
            continue;
        }
        let before = children(reader, pair[0].page)?;
        let after = children(reader, pair[1].page)?;
        let neighbours = before.last().zip(after.first());
        let is_in_order = neighbours.is_some_and(|(last, first)| last.end <= first.start);
        expect(is_in_order, "pages out of order")?;
    }
    Ok(())
}

impl<'a> Cursor<'a> {
    fn new(reader: &'a ChunkReader, branches: &[Child], others: &[Child]) -> Cursor<'a> {
        let others: HashSet<_> = others.iter().map(identity).collect();
        let own = branches
            .iter()
            .filter(|branch| !others.contains(&identity(branch)));
        Cursor {
            reader,
            branches: own.map(|branch| branch.page).collect(),
            leaves: VecDeque::new(),
            rows: VecDeque::new(),
        }
    }

    /// Goes on to the next branch if this one has no leaf left.
    fn find_a_leaf(&mut self) -> Result<()> {
        while self.leaves.is_empty()
            && let Some(branch) = self.branches.pop_front()
        {
            self.leaves = children(self.reader, branch)?.into();
        }
        Ok(())
    }

    /// The next leaf, if no row comes before it.
    fn unread_leaf(&self) -> Option<&Child> {
        self.leaves.front().filter(|_| self.rows.is_empty())
    }

    /// No row that is left comes before this. `None` at the end.
    fn least_key(&self) -> Option<&[u8]> {
        let row = self.rows.front().map(|(key, _)| &key[..]);
        row.or(self.leaves.front().map(|leaf| &leaf.start[..]))
    }

    fn read_leaf(&mut self) -> Result<()> {
        let Some(leaf) = self.leaves.pop_front() else {
            return Ok(());
        };
        let page = self.reader.read(leaf.page)?;
        let rows = rows_of(&page)?;
        let range = &leaf.start[..]..&leaf.end[..];
        let is_in_order = rows.is_sorted_by(|(first, _), (second, _)| first < second)
            && rows.iter().all(|(key, _)| range.contains(key));
        expect(is_in_order, "rows out of order")?;
        self.rows.extend(
            rows.into_iter()
                .map(|(key, value)| (key.to_vec(), value.to_vec())),
        );
        Ok(())
    }
}
