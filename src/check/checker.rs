//! What the passes share: the rows that they read, and the way to report or mend a fault.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::report::Report;
use crate::base::progress::Progress;
use crate::base::sort::{Item, Sorter};
use crate::fs::inode::{self, Part};
use crate::fs::{self, rules::RowKey};
use crate::meta::{Key, ReadView, RowsExt, Table, Txn};
use crate::store::{Class, Error, Result, Store, repair_mark};

/// A repair may use all of the reserve. It must reclaim nothing, as the counts may be wrong.
pub const REPAIR: Class = Class::Freeing;

/// What is done about a fault.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Check,
    Mend,
    /// A rebuilt database has no counts at all, which is no news. Only losses are reported.
    MendRebuilt,
}

/// One run of the passes over a store.
pub struct Checker<'a> {
    pub store: &'a Store,
    /// As they were when the pass began.
    pub rows: ReadView,
    pub progress: &'a dyn Progress,
    pub report: Report,
    /// How many faults have been mended.
    pub fixes: u64,
    mode: Mode,
}

/// A row of the tree, with its key taken apart.
pub struct TreeRow<'a> {
    pub key: RowKey<'a>,
    pub value: &'a [u8],
}

impl<'a> TreeRow<'a> {
    pub fn parse(key: &'a [u8], value: &'a [u8]) -> Option<TreeRow<'a>> {
        RowKey::parse(key).map(|key| TreeRow { key, value })
    }
}

impl<'a> Checker<'a> {
    /// It adds to what `earlier` says was mended.
    pub fn new(
        store: &'a Store,
        mode: Mode,
        earlier: Report,
        progress: &'a dyn Progress,
    ) -> Checker<'a> {
        Checker {
            store,
            rows: store.committed_rows(),
            progress,
            report: earlier.for_next_check(),
            fixes: 0,
            mode,
        }
    }

    pub fn mends(&self) -> bool {
        self.mode != Mode::Check
    }

    /// Lets the pass see what those before it have mended.
    pub fn next_pass(&mut self) -> Result<()> {
        if self.mends() {
            self.store.save_all()?;
            self.rows = self.store.committed_rows();
        }
        Ok(())
    }

    pub fn sorter<T: Item>(&self) -> Sorter<T> {
        Sorter::new(self.store.options().memory.sort_buffer())
    }

    /// Reports a fault, or in a repair mends it.
    pub fn fault(
        &mut self,
        what: String,
        mut fix: impl FnMut(&mut Txn) -> fs::Result<()>,
    ) -> Result<()> {
        match self.mode {
            Mode::Check => {
                self.report.add_problem(what);
                return Ok(());
            }
            Mode::Mend => self.report.add_mended(what),
            Mode::MendRebuilt => {}
        }
        self.fixes += 1;
        self.write_if_repairing(|txn| {
            txn.update(&repair_mark(), |_| ())?;
            fix(txn)
        })
    }

    /// A fault whose fix changes what users see.
    pub fn loss(
        &mut self,
        what: String,
        fix: impl FnMut(&mut Txn) -> fs::Result<()>,
    ) -> Result<()> {
        if self.mode == Mode::MendRebuilt {
            self.report.add_mended(what.clone());
        }
        self.fault(what, fix)
    }

    /// A fault that is mended by putting a row, or by deleting it.
    pub fn wrong_row<V: Serialize>(
        &mut self,
        what: String,
        key: &Key<V>,
        right: Option<&V>,
    ) -> Result<()> {
        self.fault(what, |txn| {
            txn.set(key, right);
            Ok(())
        })
    }

    /// Checks a row that sums up others. One that is missing counts as the default.
    pub fn expect_total<V>(&mut self, what: &str, key: &Key<V>, right: V) -> Result<()>
    where
        V: Serialize + DeserializeOwned + Default + PartialEq,
    {
        if self.rows.get(key)?.unwrap_or_default() == right {
            return Ok(());
        }
        self.wrong_row(what.into(), key, Some(&right))
    }

    /// Has a repair make a change that mends no fault.
    pub fn write_if_repairing(&self, change: impl FnMut(&mut Txn) -> fs::Result<()>) -> Result<()> {
        if !self.mends() {
            return Ok(());
        }
        let changed = self.store.change(REPAIR, change);
        changed.map_err(|error| match error {
            fs::Error::Store(error) => error,
            error => Error::metadata(error),
        })
    }

    /// Visits the rows of the tree, or gives the keys of those that make no sense.
    pub fn scan_whole_tree(
        &mut self,
        stage: &str,
        mut visit: impl FnMut(&mut Self, Result<TreeRow, &[u8]>) -> Result<()>,
    ) -> Result<()> {
        let rows = self.rows.clone();
        let stats = rows.get(&inode::tree_stats()).ok().flatten();
        self.progress.begin(stage, stats.unwrap_or_default().inodes);
        rows.scan_all(&Key::<()>::new(Table::Tree), |key, value| {
            let row = TreeRow::parse(key, value).ok_or(key);
            let is_inode = row.as_ref().is_ok_and(|row| row.key.part == Part::Inode);
            self.progress.advance(is_inode.into())?;
            visit(self, row)?;
            Ok(true)
        })
    }

    /// Visits the rows of the tree that are of one part.
    pub fn scan_tree(
        &mut self,
        stage: &str,
        part: Part,
        mut visit: impl FnMut(&mut Self, TreeRow) -> Result<()>,
    ) -> Result<()> {
        self.scan_whole_tree(stage, |checker, row| match row {
            Ok(row) if row.key.part == part => visit(checker, row),
            _ => Ok(()),
        })
    }
}
