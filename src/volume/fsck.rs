//! All that `dedupfs fsck` does to a store, in its order.

use std::io;
use std::sync::Arc;

use serde::Serialize;

pub use super::data_pass::DataPass;
use super::data_pass::Read;
use super::{Access, Attached};
use crate::base::ChunkId;
use crate::base::progress::Progress;
use crate::check::{self, DataCursor, DataSlice, Report};
use crate::disk::Disk;
use crate::fs::Result;
use crate::s3;
use crate::store::job::{Effort, Kind};
use crate::store::{self, Backend, Options, Store};

/// What a check or a repair has come to. The keys are those of `dedupfs fsck --json`.
#[derive(Debug, Serialize)]
pub struct Verdict {
    #[serde(flatten)]
    pub report: Report,
    /// Whether the pass over the data has reached its end, if there was one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub finished: Option<bool>,
}

impl Verdict {
    /// For a store that is too damaged to be opened.
    pub fn of_problem(problem: impl ToString) -> Verdict {
        let mut report = Report::default();
        report.add_problem(problem.to_string());
        Verdict::new(report, None)
    }

    fn new(mut report: Report, read: Option<Read>) -> Verdict {
        for &finding in read.iter().flat_map(|read| &read.findings) {
            report.add_finding(finding);
        }
        Verdict {
            report,
            finished: read.map(|read| read.is_finished),
        }
    }
}

/// Checks a store that is not mounted, and mends nothing.
pub fn check(
    disk: Arc<dyn Disk>,
    options: Options,
    pass: Option<DataPass>,
    progress: &dyn Progress,
) -> Result<Verdict> {
    let opened = Attached::new(disk, Access::Read)
        .and_then(|it| Ok((Store::open(it.backend, options)?, it.bucket)));
    let (store, bucket) = match opened {
        Err(error) if needs_repair(&error) => return Ok(Verdict::of_problem(error)),
        opened => opened?,
    };
    let mut verdict = check_with(
        pass,
        progress,
        |from, most_bytes| Ok(check::data_slice(&store, from, most_bytes)?),
        |suspects| check::check(&store, &suspects, progress),
    )?;
    if let Some(bucket) = bucket {
        let faults = match bucket.fault() {
            None if verdict.finished == Some(true) => bucket.check_rows()?,
            fault => fault.into_iter().cloned().collect(),
        };
        for fault in faults {
            verdict.report.add_problem(fault.to_string());
        }
    }
    Ok(verdict)
}

/// Whether a store fails to open because it is damaged.
fn needs_repair(error: &store::Error) -> bool {
    use store::Error::{Metadata, Settings, SettingsLost};
    matches!(error, Metadata(_) | Settings | SettingsLost) || s3::Error::damage_in(error).is_some()
}

/// Checks a store wherever it is open, as in a mount. `read_slice` reads its data, and
/// `check_structure` is then given the chunks that could not be read.
pub fn check_with<E: From<store::Error>>(
    pass: Option<DataPass>,
    progress: &dyn Progress,
    read_slice: impl Fn(DataCursor, Option<u64>) -> Result<DataSlice, E>,
    check_structure: impl FnOnce(Vec<ChunkId>) -> Result<Report, E>,
) -> Result<Verdict, E> {
    let read = pass
        .map(|pass| pass.run(false, progress, read_slice))
        .transpose()?;
    let report = check_structure(suspects_of(&read).to_vec())?;
    Ok(Verdict::new(report, read))
}

/// Mends a store that is not mounted: first its structure, then its parity, and then what the pass
/// over the data finds. It may be interrupted anywhere, and run again.
pub fn repair(
    disk: Arc<dyn Disk>,
    options: Options,
    pass: Option<DataPass>,
    progress: &dyn Progress,
) -> Result<Verdict> {
    let options = Options {
        keeps_max_size: false,
        ..options
    };
    let Attached { backend, bucket } = Attached::new(disk, Access::Repair)?;
    let mend = |suspects: &[ChunkId], so_far: Report| -> Result<Report> {
        let report = check::repair(&backend, &options, suspects, so_far, progress)?;
        // Even if nothing was left to mend: an earlier run may have ended just here.
        if bucket.is_none() {
            restore_parity(&backend, &options, progress)?;
        }
        Ok(report)
    };
    let mut report = Report::default();
    for what in bucket.iter().flat_map(|bucket| bucket.mended()) {
        report.add_mended(what.clone());
    }
    report = mend(
        &[],
        check::prepare_repair(&backend, &options, report, progress)?,
    )?;
    // Only now do the counts say which chunks matter.
    let read = scrub(&backend, &options, pass, progress)?;
    if let suspects @ [_, ..] = suspects_of(&read) {
        report = mend(suspects, report)?;
    }
    if let Some(bucket) = bucket {
        bucket.leave(&Store::open(backend, options)?)?;
    }
    Ok(Verdict::new(report, read))
}

/// Protects the packs again: a new database knows of no parity, and a repair's new packs have none.
fn restore_parity(backend: &Backend, options: &Options, progress: &dyn Progress) -> Result<()> {
    let store = Store::open(backend.clone(), options.clone())?;
    let jobs = [Kind::ProtectNew, Kind::ProtectOld];
    store.run(&jobs, Effort::Thorough, progress)?;
    Ok(store.save_all()?)
}

/// Makes the pass over the data, which heals what parity covers, and saves the counts of errors.
fn scrub(
    backend: &Backend,
    options: &Options,
    pass: Option<DataPass>,
    progress: &dyn Progress,
) -> store::Result<Option<Read>> {
    let store = Store::open(backend.clone(), options.clone())?;
    let read_slice = |from, most_bytes| check::data_slice(&store, from, most_bytes);
    let read = pass
        .map(|pass| pass.run(true, progress, read_slice))
        .transpose()?;
    if read.as_ref().is_some_and(|read| read.is_finished) && !store.config().has_bucket {
        sync_packs(&store)?;
    }
    store::health::save(&store)?;
    store.save_all()?;
    Ok(read)
}

/// Makes all packs and their parity durable. What a killed run had healed and not yet synced reads
/// as sound from the cache, and would be damaged again after a power cut.
fn sync_packs(store: &Store) -> io::Result<()> {
    let packs = store.packs().list()?;
    // The pass has reported any pack that is needed and cannot be opened.
    for file in packs.iter().flat_map(|&pack| store.packs().file(pack)) {
        file.sync()?;
    }
    store.healer().sync_parity(&packs)
}

fn suspects_of(read: &Option<Read>) -> &[ChunkId] {
    read.as_ref().map_or(&[], |read| &read.suspects)
}
