//! The passes of a check, in their order.

use std::collections::HashSet;

use super::checker::{Checker, Mode};
use super::damage::{self, Damage};
use super::lists::Lists;
use super::packs::PackTallies;
use super::references::References;
use super::report::Report;
use super::{counts, inodes, links, packs, pending, shared_segments, snapshots};
use crate::base::progress::Progress;
use crate::base::{ChunkId, ignore_no_space};
use crate::fs::{self, Fs};
use crate::meta::RowsExt;
use crate::store::scrub::Finding;
use crate::store::{DamageNote, Error, Result, Store, health, repair_mark};

/// What a repair needs to know of a run, beyond its report.
#[derive(Default)]
pub struct Findings {
    /// The chunks that are referred to and have no descriptor.
    pub missing: HashSet<ChunkId>,
    /// Each chunk before this has one reference that stands in for those of lost pages.
    pub guarded_below: ChunkId,
}

impl Findings {
    pub fn has_missing_chunks(&self) -> bool {
        // Chunk zero stands for what an earlier repair found to be lost.
        self.missing.iter().any(|id| id.0 != 0)
    }
}

/// Stores what is buffered and then runs [`check`], which so includes every write that has returned.
pub fn check_online(fs: &Fs, suspects: &[ChunkId], progress: &dyn Progress) -> fs::Result<Report> {
    ignore_no_space(fs.store().commit_releasing(fs.files().quiesce()))?;
    check(fs.store(), suspects, progress)
}

/// Mends nothing. `suspects` are the chunks that the pass over the data could not read. A store that
/// is open for writing remembers which of them are damaged.
pub fn check(store: &Store, suspects: &[ChunkId], progress: &dyn Progress) -> fs::Result<Report> {
    let _paused = store.collector().pause_removals();
    ignore_no_space(store.commit())?;
    let mut checker = Checker::new(store, Mode::Check, Report::default(), progress);
    match run(&mut checker, suspects) {
        Ok(_) => {}
        Err(error @ Error::Metadata(_)) => checker.report.add_problem(error.to_string()),
        Err(error) => return Err(error.into()),
    }
    if !checker.report.clean {
        // Otherwise the next snapshot could take a damaged page of it for its own.
        store.collector().lock().backup.distrust();
    }
    Ok(checker.report)
}

/// A run that has mended something may end early, and is to be followed by another.
pub fn run(checker: &mut Checker, suspects: &[ChunkId]) -> Result<Findings> {
    checker.store.require_current_rows()?;
    if !checker.store.has_whole_config() {
        let what = "dedupfs.json or its copy in packs/ is damaged";
        checker.report.add_problem(what.into());
    }
    if !checker.mends() && checker.rows.get(&repair_mark())?.is_some() {
        let what = "a repair was not finished";
        checker.report.add_problem(what.into());
    }
    for pass in [
        inodes::check,
        links::check,
        shared_segments::check,
        pending::check,
    ] {
        checker.next_pass()?;
        pass(checker)?;
    }
    checker.next_pass()?;

    let fixes = checker.fixes;
    let mut references = References::gather(checker)?;
    let lost_pages = snapshots::check(checker, &mut references)?;
    if checker.fixes > fixes {
        // The references are no longer the ones that were gathered.
        return Ok(Findings::default());
    }
    let mut lists = Lists::new(checker)?;
    let mut tallies = PackTallies::new(checker);
    let missing = counts::check(checker, references, &lost_pages, |checker, id, chunk| {
        tallies.add(chunk)?;
        lists.expect_chunk(checker, id, chunk)
    })?;
    let short_packs = packs::check(checker, tallies, &mut lists)?;
    lists.check(checker)?;
    checker.next_pass()?;

    let unreadable = damage::read_again(checker, suspects)?;
    let damage = Damage {
        chunks: missing
            .iter()
            .chain(&lost_pages.referenced)
            .chain(&unreadable)
            .copied()
            .collect(),
        short_packs,
    };
    damage::name_files(checker, damage)?;
    let is_any_file_hit = !checker.report.damaged_files.is_empty();
    let lost_chunks = if is_any_file_hit {
        missing.len() as u64
    } else {
        0
    };
    health::note_lost_chunks(checker.store, lost_chunks)?;
    checker.report.note = Some(DamageNote {
        unreadable,
        lost_chunks,
    });
    for pack in checker.store.healer().unmended() {
        checker.report.add_finding(Finding::Pack(pack, false));
    }
    Ok(Findings {
        missing,
        guarded_below: lost_pages.guarded_below,
    })
}
