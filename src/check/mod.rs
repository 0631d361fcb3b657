//! fsck: checks a store's structure, counts and data, and mends what can be mended.
//!
//! Checking and mending are the same passes. Each fault comes with its fix, which only a repair
//! applies. Where a pass has to count references, it takes as many things at a time as fit in
//! memory, and reads the tree once for each such window.

mod chunks;
mod damage;
mod data;
mod inodes;
mod links;
mod lost_and_found;
mod repair;
mod snapshots;

use std::collections::HashSet;

use serde::{Deserialize, Serialize};

pub use data::{DataSlice, data_slice};
pub use repair::{prepare_repair, repair};

use crate::base::progress::Progress;
use crate::base::{ChunkId, unless_full};
use crate::fs::inode::Part;
use crate::fs::{Fs, Ino, Result};
use crate::meta::{Key, ReadView, RowsExt, Table, Txn, take_number};
use crate::store::{self, Store};

/// More faults than this are only counted.
const MOST_LISTED: usize = 100;

/// The keys are those of `dedupfs fsck --json`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Report {
    pub clean: bool,
    pub damaged_files: Vec<String>,
    pub problems: Vec<String>,
    pub problem_count: u64,
    pub mended: Vec<String>,
    pub mended_count: u64,
}

impl Report {
    pub fn add_problem(&mut self, what: String) {
        self.clean = false;
        self.problem_count += 1;
        self.problems
            .extend((self.problems.len() < MOST_LISTED).then_some(what));
    }

    pub fn add_mended(&mut self, what: String) {
        self.mended_count += 1;
        self.mended
            .extend((self.mended.len() < MOST_LISTED).then_some(what));
    }
}

/// The same as [`check`] for a store that is in use. It includes every write that has returned.
pub fn check_online(fs: &Fs, suspects: &[ChunkId], progress: &dyn Progress) -> Result<Report> {
    unless_full(fs.store.journal.commit_while(fs.files.quiesce()).map(drop))?;
    check(&fs.store, suspects, progress)
}

/// Changes nothing. `suspects` are the chunks that [`data_slice`] found damaged.
pub fn check(store: &Store, suspects: &[ChunkId], progress: &dyn Progress) -> Result<Report> {
    // While this is held, nothing goes away.
    let mut collecting = store.collector.lock();
    unless_full(store.journal.commit())?;
    let mut checker = Checker::new(store, progress, false);
    match checker.run(suspects) {
        Err(crate::fs::Error::Store(error @ store::Error::Metadata(_))) => {
            checker.report.add_problem(error.to_string())
        }
        result => drop(result?),
    }
    if !checker.report.clean {
        // Otherwise the next snapshot could take a damaged page of it for its own.
        collecting.backup.distrust();
    }
    Ok(checker.report)
}

struct Checker<'a> {
    store: &'a Store,
    rows: ReadView,
    progress: &'a dyn Progress,
    mends: bool,
    report: Report,
}

/// A row of the tree, with its key taken apart.
struct TreeRow<'a> {
    ino: Ino,
    part: Part,
    /// What follows the part in the key.
    rest: &'a [u8],
    value: &'a [u8],
}

impl TreeRow<'_> {
    fn number(&self) -> Option<u64> {
        let mut rest = self.rest;
        take_number(&mut rest).filter(|_| rest.is_empty())
    }
}

impl<'a> Checker<'a> {
    fn new(store: &'a Store, progress: &'a dyn Progress, mends: bool) -> Checker<'a> {
        Checker {
            store,
            rows: store.meta.committed(),
            progress,
            mends,
            report: Report {
                clean: true,
                ..Report::default()
            },
        }
    }

    /// Returns the chunks that are referred to and have no descriptor.
    fn run(&mut self, suspects: &[ChunkId]) -> Result<HashSet<ChunkId>> {
        if !self.store.config.is_whole() {
            self.report
                .add_problem("dedupfs.json or its copy in packs/ is damaged".into());
        }
        if !self.mends && self.rows.get(&store::repair_mark())?.is_some() {
            self.report.add_problem("a repair was not finished".into());
        }
        self.check_inodes()?;
        self.next_pass()?;
        self.check_links()?;
        self.next_pass()?;
        self.check_shared_segments()?;
        self.next_pass()?;
        self.check_snapshots()?;
        self.next_pass()?;
        let missing = self.check_counts()?;
        self.next_pass()?;
        self.check_totals()?;
        self.next_pass()?;
        self.name_damaged_files(missing.clone(), suspects)?;
        Ok(missing)
    }

    /// Lets the next pass see what this one mended.
    fn next_pass(&mut self) -> Result<()> {
        if self.mends {
            self.store.journal.checkpoint()?;
            self.rows = self.store.meta.committed();
        }
        Ok(())
    }

    fn fault(
        &mut self,
        what: String,
        mut fix: impl FnMut(&mut Txn) -> Result<()>,
    ) -> store::Result<()> {
        if !self.mends {
            self.report.add_problem(what);
            return Ok(());
        }
        self.report.add_mended(what);
        let fixed = self.store.meta.write(|txn| {
            txn.update(&store::repair_mark(), |_| ())?;
            fix(txn)
        });
        fixed.map_err(|error| match error {
            crate::fs::Error::Store(error) => error,
            error => store::Error::metadata(error),
        })?;
        self.store.journal.checkpoint_if_due()
    }

    /// A fault that is mended by putting a row, or by deleting it.
    fn wrong_row<V: Serialize>(
        &mut self,
        what: String,
        key: &Key<V>,
        right: Option<&V>,
    ) -> store::Result<()> {
        self.fault(what, |txn| {
            txn.set(key, right);
            Ok(())
        })
    }

    /// How many things a pass may count references to at once.
    fn window(&self) -> usize {
        self.store.options.memory.total() / 8 / 32
    }

    /// Visits the rows of the tree. Those whose keys make no sense are left to the first pass.
    fn scan_tree(
        &mut self,
        stage: &str,
        mut visit: impl FnMut(&mut Self, TreeRow) -> store::Result<()>,
    ) -> store::Result<()> {
        let rows = self.rows.clone();
        self.progress.begin(
            stage,
            rows.get(&crate::fs::inode::tree_stats())
                .ok()
                .flatten()
                .unwrap_or_default()
                .inodes,
        );
        rows.scan_all(&Key::<()>::new(Table::Tree), |key, value| {
            if let Some((ino, part, rest)) = Ino::parse_key(key) {
                self.progress.advance((part == Part::Inode).into())?;
                visit(
                    self,
                    TreeRow {
                        ino,
                        part,
                        rest,
                        value,
                    },
                )?;
            }
            Ok(true)
        })
    }
}
