//! What files would take in a store. They go through the real pipeline, onto a session that only
//! counts; the metadata is reckoned from the sizes of its rows.

mod optimized;
mod sample;
mod session;
mod walk;

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use nix::unistd::{Whence, lseek};
use parking_lot::Mutex;
use rayon::prelude::*;
use serde::Serialize;

use crate::base::memory::Memory;
use crate::base::progress::Progress;
use crate::base::{ChunkId, cores};
use crate::chunk::Cpu;
use crate::fs::Result;
use crate::ingest::{Batch, Cutter, InFlight, LocalityHint, Pipeline};
use crate::meta::encode;
use crate::store::{Error, Settings};
use session::{CountingSession, Ledger};
use walk::walk;

// What real stores take, in the database and its backup together, beyond names and descriptors.
const EMPTY_STORE: u64 = 400 << 10;
const PER_INODE: u64 = 170;
const PER_EXTENT: u64 = 10;
const PER_DESCRIPTOR: u64 = 22;
/// The default parity of 1%, with its checksums.
const BYTES_PER_PARITY_BYTE: u64 = 80;

/// What some files would take. The keys are those of `dedupfs estimate --json`.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Estimate {
    pub files: u64,
    pub logical_bytes: u64,
    pub unique_bytes: u64,
    pub stored_bytes: u64,
    /// What a store would take after `optimize`.
    pub optimized_bytes: u64,
}

/// A batch, and where in which file it starts.
struct Job {
    file: Arc<Path>,
    offset: u64,
    batch: Batch,
}

/// Takes the files that are to be estimated.
struct Feed<'a> {
    cutter: &'a Cutter,
    jobs: crossbeam::channel::Sender<Job>,
    work: &'a (dyn Fn(Job) + Sync),
    progress: &'a dyn Progress,
    estimate: Estimate,
}

/// What the files under `paths` would take in a new store. `skip` hears of each that cannot be read.
pub fn estimate(
    settings: Settings,
    paths: &[PathBuf],
    progress: &dyn Progress,
    mut skip: impl FnMut(&Path, io::Error),
) -> Result<Estimate> {
    progress.begin("looking for files", 0);
    let mut total = 0;
    walk(paths, |_, found| total += found.ok().flatten().unwrap_or(0));
    progress.begin("reading", total);

    let cutter = &Cutter::new(&settings, Cpu::widest().device())?;
    let ledger = Ledger::new(settings, Memory::default_for(cutter.chunker().max_size()));
    let last_hint = Mutex::new(LocalityHint::default());
    let in_flight = InFlight::default();
    let failure = Mutex::new(None::<Error>);
    let work = |job: Job| {
        let mut session = CountingSession {
            ledger: &ledger,
            file: &job.file,
            batch: &job.batch,
            offset: job.offset,
        };
        let mut hint = *last_hint.lock();
        let mut pipeline = Pipeline {
            session: &mut session,
            hint: &mut hint,
            in_flight: &in_flight,
            replaced: &|_| None,
        };
        match pipeline.store(&job.batch) {
            Ok(_) => *last_hint.lock() = hint,
            Err(error) => *failure.lock() = Some(error),
        }
    };
    // A pool of its own, since its threads wait for the files to be read.
    let pool = rayon::ThreadPoolBuilder::new().num_threads(cores()).build();
    let pool = pool.map_err(|error| Error::from(io::Error::other(error)))?;
    let mut estimate = pool.in_place_scope(|scope| {
        let (jobs, queue) = crossbeam::channel::bounded(1);
        scope.spawn(|_| queue.into_iter().par_bridge().for_each(work));
        let estimate = Estimate {
            stored_bytes: EMPTY_STORE,
            ..Estimate::default()
        };
        let mut feeding = Feed {
            cutter,
            jobs,
            work: &work,
            progress,
            estimate,
        };
        walk(paths, |path, found| {
            match found.and_then(|data| data.map_or(Ok(()), |_| feeding.add_data(path))) {
                Ok(()) => feeding.add_name(path.file_name().map_or(0, |name| name.len())),
                Err(error) => skip(path, error),
            }
        });
        feeding.estimate
    });
    failure.into_inner().map_or(Ok(()), Err)?;
    let mut records = 0;
    for descriptor in (1..=ledger.count()).filter_map(|id| ledger.descriptor(ChunkId(id))) {
        estimate.unique_bytes += u64::from(descriptor.size);
        estimate.stored_bytes += encode(&descriptor).len() as u64 + PER_DESCRIPTOR;
        records += descriptor.stored();
    }
    estimate.optimized_bytes =
        estimate.stored_bytes + optimized::stored_bytes(&ledger, settings, progress)?;
    estimate.stored_bytes += records;
    for bytes in [&mut estimate.stored_bytes, &mut estimate.optimized_bytes] {
        *bytes += *bytes / BYTES_PER_PARITY_BYTE;
    }
    Ok(estimate)
}

impl Feed<'_> {
    /// Counts a file, directory or link, by the length of its name and target.
    fn add_name(&mut self, len: usize) {
        self.estimate.stored_bytes += PER_INODE + len as u64 * 2;
    }

    /// Reads a file's data as `cp` would, skipping its holes.
    fn add_data(&mut self, path: &Path) -> io::Result<()> {
        let mut file = File::open(path)?;
        let path = Arc::from(path);
        let size = file.seek(SeekFrom::End(0))?;
        let mut done = 0;
        while let Some(range) = next_data(&file, done..size) {
            let _ = self.progress.advance(range.start - done);
            done = range.end;
            file.seek(SeekFrom::Start(range.start))?;
            self.add_range(&path, &file, range)?;
        }
        let _ = self.progress.advance(size - done);
        self.estimate.files += 1;
        Ok(())
    }

    fn add_range(&mut self, path: &Arc<Path>, file: &File, range: Range<u64>) -> io::Result<()> {
        let Range { start, end } = range;
        let mut offset = start;
        let mut tail = Vec::new();
        while offset < end {
            let wanted = (end - offset).min(self.cutter.batch_size() as u64) as usize;
            let mut data = tail;
            let missing = wanted - data.len();
            data.reserve_exact(missing);
            file.take(missing as u64).read_to_end(&mut data)?;
            let is_last = data.len() < wanted || offset + wanted as u64 == end;
            let batch = self.cutter.cut_on_cpu(data, offset, is_last);
            let covered = batch.covered();
            tail = batch.data[covered..].to_vec();
            for span in batch.spans.iter().filter(|span| !span.is_hole) {
                self.estimate.logical_bytes += span.range.len() as u64;
                self.estimate.stored_bytes += PER_EXTENT;
            }
            let job = Job {
                file: path.clone(),
                offset,
                batch,
            };
            // A mount stores small files one after the other, and each guides the next.
            if is_last && offset == start {
                (self.work)(job)
            } else {
                drop(self.jobs.send(job))
            }
            let _ = self.progress.advance(covered as u64);
            offset = if is_last {
                end
            } else {
                offset + covered as u64
            };
        }
        Ok(())
    }
}

/// The first range of data within `rest`. What cannot tell its holes has none.
fn next_data(file: &File, rest: Range<u64>) -> Option<Range<u64>> {
    let start = match lseek(file, rest.start as i64, Whence::SeekData) {
        Err(nix::errno::Errno::ENXIO) => return None,
        found => found.map_or(rest.start, |start| start as u64),
    };
    let end = lseek(file, start as i64, Whence::SeekHole)
        .map_or(rest.end, |end| rest.end.min(end as u64));
    (start < end).then_some(start..end)
}
