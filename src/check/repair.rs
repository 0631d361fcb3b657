//! `fsck --repair`. Every step is a transaction or a rename, and the store refuses to mount between
//! the first fix and the last, so a repair can be interrupted and run again.

use std::collections::{BTreeMap, HashSet};

use super::checker::{Checker, Mode, REPAIR};
use super::lost_and_found;
use super::passes::{self, Findings};
use super::report::Report;
use crate::base::progress::Progress;
use crate::base::{ChunkId, ignore_no_space, text};
use crate::disk::is_bad_sector;
use crate::fs;
use crate::meta::{self, ALL, Key, RowsExt, Table};
use crate::pack::catalog::quarantined_packs;
use crate::pack::{PackId, heads};
use crate::store::descriptor::{Descriptor, descriptors};
use crate::store::job::{Effort, Kind};
use crate::store::rebuild::{self, Source};
use crate::store::{
    Backend, Error, Options, Result, Store, StoreConfig, health, refuse_foreign_key, repair_mark,
};

/// One fix can bring the next fault to light, but not for this many rounds.
const MOST_ROUNDS: usize = 16;

/// Mends what keeps a store from opening: its settings and its database. It adds to `report`.
pub fn prepare_repair(
    backend: &Backend,
    options: &Options,
    mut report: Report,
    progress: &dyn Progress,
) -> fs::Result<Report> {
    refuse_foreign_key(&backend.disk)?;
    if !StoreConfig::is_whole(&*backend.disk) {
        StoreConfig::mend(&*backend.disk)?;
        report.add_mended("dedupfs.json or its copy in packs/ was damaged".into());
    }
    rebuild::resume(backend, options)?;
    if let Some(why) = why_to_rebuild(backend, options, progress)? {
        let kept = meta::name_when_set_aside(&*backend.disk)?;
        let kept = kept.map_or(String::new(), |name| {
            format!("; what there was of it is now {name}")
        });
        report.add_mended(format!("the metadata was damaged ({why}){kept}"));
        report.add_mended(describe(rebuild::rebuild(backend, options, progress)?));
    }
    Ok(report)
}

fn describe(source: Source) -> String {
    let which = match source {
        Source::Nowhere => {
            return "the packs hold no metadata backup, so all names are lost".into();
        }
        Source::PartOfDatabase => {
            return "the tree is the one in that database, less the latest changes on its bad pages"
                .into();
        }
        Source::Database => "the one in that database".into(),
        Source::Replica => "the last one in the bucket".into(),
        Source::MetadataBackup { time, lost_pages } => {
            let which = format!("restored as it was at {}", text::utc(time));
            if lost_pages > 0 {
                return format!("the tree is {which}, less {lost_pages} damaged pages of it");
            }
            which
        }
    };
    format!("the tree is {which}; any later changes are lost")
}

/// `None` if the passes of a repair can read all rows, and make sense of them.
fn why_to_rebuild(
    backend: &Backend,
    options: &Options,
    progress: &dyn Progress,
) -> Result<Option<String>> {
    let read_only = Options {
        writable: false,
        ..options.clone()
    };
    let opened = Store::open(backend.clone(), read_only).and_then(|store| {
        for table in Table::ALL {
            let rows = store.committed_rows();
            rows.scan_all(&Key::<()>::new(table), |_, _| Ok(true))?;
        }
        // A save would meet a bad sector in any page, and not only in those of the rows.
        let database = backend.disk.open(meta::FILE)?;
        let (size, mut buffer) = (database.size()?, vec![0; 1 << 20]);
        for offset in (0..size).step_by(buffer.len()) {
            let len = buffer.len().min((size - offset) as usize);
            database.read_at(&mut buffer[..len], offset)?;
        }
        Ok(store)
    });
    let checked = match opened {
        // Later, such an error would be of a pack, which a new database does not help.
        Err(Error::Io(error)) if is_bad_sector(&error) => {
            return Ok(Some(text::cause(&error)));
        }
        opened => opened.and_then(|store| {
            let mut checker = Checker::new(&store, Mode::Check, Report::default(), progress);
            passes::run(&mut checker, &[])
        }),
    };
    match checked {
        Ok(_) => Ok(None),
        Err(Error::Metadata(why)) => Ok(Some(why)),
        Err(error) => Err(error),
    }
}

/// `so_far` is what [`prepare_repair`] did.
pub fn repair(
    backend: &Backend,
    options: &Options,
    suspects: &[ChunkId],
    so_far: Report,
    progress: &dyn Progress,
) -> fs::Result<Report> {
    let store = Store::open(backend.clone(), options.clone())?;
    let (mut report, findings) = mend(&store, suspects, so_far, progress)?;
    if let Some(file) = lost_and_found::gather_newer_data(&store, findings.guarded_below)? {
        report.add_mended(format!(
            "{} that no file claims are in lost+found/{}",
            text::size(file.size),
            file.name()
        ));
    }
    if report.clean && store.rows().get(&repair_mark())?.is_none() {
        finish(&store, &findings)?;
        return Ok(report);
    }
    if report.clean && report.mended_count == 0 {
        report.add_mended("an earlier repair was not finished".into());
    }
    store.change(REPAIR, |txn| {
        txn.delete(&repair_mark());
        Ok::<_, Error>(())
    })?;
    store.save_all()?;
    // Opening again makes the store take up the mended counters.
    drop(store);
    let store = Store::open(backend.clone(), options.clone())?;
    renew_metadata_backup(&store)?;
    // A rebuild makes many unused descriptors, and they may name chunks that are long gone.
    store.run(&[Kind::Sweep], Effort::Thorough, progress)?;
    store.save_all()?;

    let problems_before = report.problem_count;
    let mut checker = Checker::new(&store, Mode::Check, report, progress);
    let findings = passes::run(&mut checker, suspects)?;
    let mut report = checker.report;
    drop(checker.rows);
    if report.problem_count < problems_before {
        report.add_mended("the metadata backup was damaged".into());
    }
    finish(&store, &findings)?;
    Ok(report)
}

/// Runs the passes until they find nothing more that they can mend.
fn mend(
    store: &Store,
    suspects: &[ChunkId],
    mut report: Report,
    progress: &dyn Progress,
) -> Result<(Report, Findings)> {
    let mode = match store.rows().get(&repair_mark())?.flatten() {
        Some(_) => Mode::MendRebuilt,
        None => Mode::Mend,
    };
    // A rebuild has just looked at every record.
    let mut has_searched = mode == Mode::MendRebuilt;
    for _ in 0..MOST_ROUNDS {
        let mut checker = Checker::new(store, mode, report, progress);
        let findings = passes::run(&mut checker, suspects)?;
        if checker.fixes == 0 && findings.has_missing_chunks() && !has_searched {
            describe_again(&mut checker, &findings.missing)?;
            // What it has found may name more that is missing.
            has_searched = checker.fixes == 0;
        }
        if checker.fixes == 0 {
            return Ok((checker.report, findings));
        }
        report = checker.report;
    }
    Err(Error::Bug)
}

/// Gives descriptors back to the chunks that are needed and that the packs still hold. Otherwise
/// their records would count as dead space, as would any in a stretch that cannot be read now.
fn describe_again(checker: &mut Checker, missing: &HashSet<ChunkId>) -> Result<()> {
    let packs = checker.store.packs();
    let all = packs.list()?;
    let stage = "looking for lost chunks";
    checker.progress.begin(stage, all.len() as u64);
    let mut latest = BTreeMap::new();
    for pack in all {
        let is_whole = heads::visit_records(
            packs,
            checker.store.healer(),
            pack.start(),
            |location, head| {
                let found = Descriptor::of_record(&head, location).into_iter();
                latest.extend(found.filter(|(id, _)| missing.contains(id)));
                true
            },
        )?;
        if !is_whole {
            quarantine(checker, pack)?;
        }
        checker.progress.advance(1)?;
    }
    for (id, descriptor) in &latest {
        let bases = descriptor.all_bases(&checker.store.rows())?;
        if bases.contains_key(id) {
            continue;
        }
        let what = format!("chunk {id} had no descriptor");
        checker.wrong_row(what, &descriptors().at(id.0), Some(descriptor))?;
    }
    Ok(())
}

fn quarantine(checker: &Checker, pack: PackId) -> Result<()> {
    checker.write_if_repairing(|txn| {
        txn.put(&quarantined_packs().at(pack.0), &());
        Ok(())
    })
}

fn renew_metadata_backup(store: &Store) -> Result<()> {
    let permit = store.admit(REPAIR, 0)?;
    let backup = &mut store.collector().lock().backup;
    backup.distrust();
    ignore_no_space(backup.refresh(store.backup_parts(&permit), ()).map(drop))
}

/// Once nothing is missing, no dead space can be data, and no pack needs to stay as it is.
fn finish(store: &Store, findings: &Findings) -> Result<()> {
    if !findings.has_missing_chunks() {
        store.change(REPAIR, |txn| {
            for pack in txn.first_numbers(&quarantined_packs(), ALL, usize::MAX)? {
                txn.delete(&quarantined_packs().at(pack));
            }
            Ok::<_, Error>(())
        })?;
    }
    health::note_sound_metadata(store)?;
    store.save_all()
}
