//! Changes an extent map, and with it the counts of the chunks.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::Range;

use super::{Extent, Row, row_numbers, row_range, rows_of, shared_counts};
use crate::base::ChunkId;
use crate::fs::Result;
use crate::fs::inode::{self, Ino, Inode};
use crate::ingest::Piece;
use crate::meta::{RowsExt, Txn};

pub struct MapEdit<'t, 'a> {
    txn: &'t mut Txn<'a>,
    ino: Ino,
    /// The rows touched so far, as they now are.
    rows: BTreeMap<u64, Vec<Extent>>,
    /// Only the net changes reach the descriptors.
    counts: BTreeMap<ChunkId, i64>,
    mapped: i64,
}

impl<'t, 'a> MapEdit<'t, 'a> {
    pub fn new(txn: &'t mut Txn<'a>, ino: Ino) -> Self {
        MapEdit {
            txn,
            ino,
            rows: BTreeMap::new(),
            counts: BTreeMap::new(),
            mapped: 0,
        }
    }

    /// Puts the piece in place of whatever its range held. Takes time for each row of the range.
    pub fn put(&mut self, piece: Piece) -> Result<()> {
        let range = piece.offset..piece.offset + piece.len;
        let new = piece.source.map(|source| Extent {
            offset: piece.offset,
            len: piece.len,
            source,
        });
        for number in row_numbers(&range) {
            self.splice(
                number,
                &range,
                new.and_then(|new| new.clip(&row_range(number))),
            )?;
        }
        Ok(())
    }

    /// Makes a hole of the part of `range` that lies in one row.
    pub fn clear_in_row(&mut self, number: u64, range: &Range<u64>) -> Result<()> {
        self.splice(number, range, None)
    }

    fn splice(&mut self, number: u64, range: &Range<u64>, new: Option<Extent>) -> Result<()> {
        let row = self.row(number)?;
        let first = row.partition_point(|extent| extent.end() <= range.start);
        let end = row.partition_point(|extent| extent.offset < range.end);
        let before = row[first..end]
            .first()
            .and_then(|extent| extent.clip(&(0..range.start)));
        let after = row[first..end]
            .last()
            .and_then(|extent| extent.clip(&(range.end..u64::MAX)));
        let added = [before, new, after];
        let removed: Vec<_> = row
            .splice(first..end, added.into_iter().flatten())
            .collect();
        removed.iter().for_each(|extent| self.count(extent, -1));
        added
            .iter()
            .flatten()
            .for_each(|extent| self.count(extent, 1));
        Ok(())
    }

    fn count(&mut self, extent: &Extent, change: i64) {
        *self.counts.entry(extent.source.chunk).or_default() += change;
        self.mapped += change * extent.len as i64;
    }

    /// A shared row becomes the file's own as soon as it is touched.
    pub fn row(&mut self, number: u64) -> Result<&mut Vec<Extent>> {
        let vacant = match self.rows.entry(number) {
            Entry::Occupied(loaded) => return Ok(loaded.into_mut()),
            Entry::Vacant(vacant) => vacant,
        };
        let row = self
            .txn
            .get(&rows_of(self.ino).at(number))?
            .unwrap_or(Row::Own(Vec::new()));
        let extents = row.extents(self.txn, number)?;
        if let Row::Shared(shared) = row {
            let others = self
                .txn
                .get(&shared_counts().at(shared))?
                .unwrap_or(1)
                .saturating_sub(1);
            self.txn
                .set(&shared_counts().at(shared), (others > 0).then_some(&others));
            if others == 0 {
                self.txn.delete(&rows_of(Ino::COMMON).at(shared));
            } else {
                extents
                    .iter()
                    .for_each(|extent| *self.counts.entry(extent.source.chunk).or_default() += 1);
            }
        }
        Ok(vacant.insert(extents))
    }

    /// Makes row `number` the same as row `from` of `source`. That row must not be part of this edit.
    pub fn share_row(&mut self, number: u64, source: Ino, from: u64) -> Result<()> {
        self.clear_in_row(number, &row_range(number))?;
        let Some(row) = self.txn.get(&rows_of(source).at(from))? else {
            return Ok(());
        };
        self.mapped += row
            .extents(self.txn, from)?
            .iter()
            .map(|extent| extent.len as i64)
            .sum::<i64>();
        let shared = match row {
            Row::Shared(shared) => shared,
            Row::Own(_) => {
                let shared = inode::take_next_number(self.txn)?;
                self.txn.put(&rows_of(Ino::COMMON).at(shared), &row);
                self.txn.put(&shared_counts().at(shared), &1);
                self.txn
                    .put(&rows_of(source).at(from), &Row::Shared(shared));
                shared
            }
        };
        self.txn
            .update(&shared_counts().at(shared), |count| *count += 1)?;
        self.rows.remove(&number);
        self.txn
            .put(&rows_of(self.ino).at(number), &Row::Shared(shared));
        Ok(())
    }

    /// The rows touched so far.
    pub fn touched(&self) -> impl Iterator<Item = (u64, &[Extent])> {
        self.rows
            .iter()
            .map(|(&number, extents)| (number, &extents[..]))
    }

    /// How many descriptors the edit will change, roughly.
    pub fn weight(&self) -> usize {
        self.counts.len()
    }

    pub fn finish(self, inode: &mut Inode) -> Result<()> {
        for (number, extents) in &self.rows {
            let row = (!extents.is_empty()).then(|| Row::pack(extents));
            self.txn.set(&rows_of(self.ino).at(*number), row.as_ref());
        }
        for (&chunk, &change) in self.counts.iter().filter(|(_, change)| **change != 0) {
            self.txn.count(chunk, change)?;
        }
        inode.mapped = inode.mapped.saturating_add_signed(self.mapped);
        Ok(())
    }
}
