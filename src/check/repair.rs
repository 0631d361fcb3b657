//! `fsck --repair`. Every step is a transaction or a rename, and the store refuses to mount between
//! the first fix and the last, so a repair can be interrupted and run again.

use std::collections::{BTreeMap, HashSet};

use super::{Checker, Report, lost_and_found};
use crate::base::ChunkId;
use crate::base::progress::Progress;
use crate::base::text;

use crate::fs::{Error, Result};
use crate::meta::{Key, RowsExt, Table};
use crate::pack::record::Head;
use crate::store::descriptor::{Descriptor, descriptors};
use crate::store::rebuild::{self, SET_ASIDE, Source};
use crate::store::{self, Backend, Options, Store, StoreConfig};

/// One fix can bring the next fault to light, but not for this many rounds.
const MOST_ROUNDS: usize = 12;

/// Mends what keeps a store from opening: its settings and its database.
pub fn prepare_repair(
    backend: &Backend,
    options: &Options,
    progress: &dyn Progress,
) -> Result<Report> {
    let mut report = Report::default();
    if !StoreConfig::is_whole(&*backend.disk) {
        StoreConfig::mend(&*backend.disk)?;
        report.add_mended("dedupfs.json or its copy in packs/ was damaged".into());
    }
    rebuild::resume(backend, options)?;
    let why = match read_all_metadata(backend, options, progress) {
        Err(Error::Store(store::Error::Metadata(why))) => why,
        Err(Error::Store(store::Error::Io(error))) if error.raw_os_error() == Some(libc::EIO) => {
            text::cause(&error)
        }
        result => return result.map(|()| report),
    };
    report.add_mended(format!(
        "the metadata was damaged ({why}); what there was of it is now {SET_ASIDE}"
    ));
    report.add_mended(match rebuild::rebuild(backend, options, progress)? {
        Source::Database => {
            "the tree is the one in that database; any later changes are lost".into()
        }
        Source::Replica => {
            "the tree is the last one in the bucket; any later changes are lost".into()
        }
        Source::MetadataBackup {
            time,
            lost_pages: 0,
        } => {
            format!(
                "the tree is restored as it was at {}; any later changes are lost",
                text::utc(time)
            )
        }
        Source::MetadataBackup { time, lost_pages } => {
            format!(
                "the tree is restored as it was at {}, less {lost_pages} damaged pages of it",
                text::utc(time)
            )
        }
        Source::Nowhere => "the packs hold no copy of the tree, so all names are lost".into(),
    });
    Ok(report)
}

/// Fails if there are rows that the passes of a repair could not read or make sense of.
fn read_all_metadata(backend: &Backend, options: &Options, progress: &dyn Progress) -> Result<()> {
    let store = Store::open(
        backend.clone(),
        Options {
            writable: false,
            ..options.clone()
        },
    )?;
    let rows = store.meta.committed();
    for table in Table::ALL {
        rows.scan_all(&Key::<()>::new(table), |_, _| Ok(true))?;
    }
    Checker::new(&store, progress, false).run(&[]).map(drop)
}

/// Gives descriptors back to the chunks that files need and the packs still hold. Otherwise their
/// records would count as dead space.
fn describe_again(checker: &mut Checker, missing: &HashSet<ChunkId>) -> store::Result<()> {
    // Chunk zero stands for what an earlier repair found to be lost.
    if missing.iter().all(|id| id.0 == 0) {
        return Ok(());
    }
    let (packs, mut latest) = (&checker.store.packs, BTreeMap::new());
    let all = packs.list()?;
    checker
        .progress
        .begin("looking for lost chunks", all.len() as u64);
    for pack in all {
        for found in packs.scan(pack.start())?.records() {
            let (place, record) = found?;
            if let Head::Chunk(head) = &record.head
                && missing.contains(&head.id)
            {
                latest.insert(head.id, Descriptor::new(head, place));
            }
        }
        checker.progress.advance(1)?;
    }
    latest.iter().try_for_each(|(id, descriptor)| {
        let what = format!("chunk {id} had no descriptor");
        checker.wrong_row(what, &descriptors().at(id.0), Some(descriptor))
    })
}

/// `so_far` is what [`prepare_repair`] did.
pub fn repair(
    backend: &Backend,
    options: &Options,
    suspects: &[ChunkId],
    mut so_far: Report,
    progress: &dyn Progress,
) -> Result<Report> {
    let store = Store::open(backend.clone(), options.clone())?;
    let is_rebuilt = store
        .meta
        .read()
        .get(&store::repair_mark())?
        .flatten()
        .is_some();
    let mut left = None;
    for _ in 0..MOST_ROUNDS {
        let mut checker = Checker::new(&store, progress, true);
        let missing = checker.run(suspects)?;
        if checker.report.mended_count == 0 && !is_rebuilt {
            describe_again(&mut checker, &missing)?;
        }
        if checker.report.mended_count == 0 {
            left = Some(checker.report);
            break;
        }
        // A new database has no counts at all, which is no news.
        let mut mended = checker.report.mended;
        mended.retain(|what| !is_rebuilt || what.contains("lost"));
        so_far.mended_count += if is_rebuilt {
            0
        } else {
            checker.report.mended_count - mended.len() as u64
        };
        mended.into_iter().for_each(|what| so_far.add_mended(what));
    }
    let left = left.ok_or(store::Error::Bug)?;
    if let Some((name, size)) = lost_and_found::gather_newer_data(&store)? {
        so_far.add_mended(format!(
            "{} that no file claims are in lost+found/{name}",
            text::size(size)
        ));
    }
    if store.meta.read().get(&store::repair_mark())?.is_none() && left.clean {
        return Ok(Report {
            mended: so_far.mended,
            mended_count: so_far.mended_count,
            ..left
        });
    }
    if so_far.mended_count == 0 && left.clean {
        so_far.add_mended("an earlier repair was not finished".into());
    }
    store.meta.write(|txn| {
        txn.delete(&store::repair_mark());
        Ok::<_, store::Error>(())
    })?;
    store.journal.checkpoint()?;
    // Opening again makes the store take up the mended counters.
    drop(store);
    let store = Store::open(backend.clone(), options.clone())?;
    renew_metadata_backup(&store)?;
    let after = super::check(&store, suspects, progress)?;
    if after.problem_count < left.problem_count {
        so_far.add_mended("the metadata backup was damaged".into());
    }
    Ok(Report {
        mended: so_far.mended,
        mended_count: so_far.mended_count,
        ..after
    })
}

fn renew_metadata_backup(store: &Store) -> store::Result<()> {
    let mut collecting = store.collector.lock();
    collecting.backup.distrust();
    crate::base::unless_full(
        collecting
            .backup
            .refresh(store.backup_parts(), ())
            .map(drop),
    )?;
    store.journal.checkpoint()
}
