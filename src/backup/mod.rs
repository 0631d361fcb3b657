//! Stores files as a snapshot, with no mount in the way.
//!
//! Threads walk the sources beside the series' previous snapshot. A file that has not changed keeps
//! its rows there. Any other is read into its thread's batch, which goes through the same pipeline
//! as a mount's writes. Inode numbers follow the paths from night to night, so the rows are found in
//! no order. They are sorted, and only then merged into the previous snapshot's pages.

mod attributes;
mod error;
mod excludes;
mod file;
mod lane;
mod large;
mod links;
mod listing;
mod pass;
mod report;
mod rows;
mod scope;
mod sources;
mod status;
mod stream;
mod walk;

use std::io;
use std::sync::atomic::AtomicU64;

use crate::base::memory::Memory;
use crate::chunk::Device;
use crate::fs::{self, Ino};
use crate::ingest::Cutter;
use crate::repository::{Made, Outset, Repository, SnapshotTree};
pub use error::{Error, Result};
pub use excludes::Excludes;
use lane::Output;
use pass::Pass;
pub use report::{Report, Skipped};
pub use scope::Scope;
pub use sources::Sources;
pub use stream::Stream;

/// A walk waits for its directory's subdirectories, so the stack grows with the depth.
const STACK: usize = 128 << 20;

/// What a backup stores.
pub enum Input<'a> {
    Files(&'a Scope),
    Stream(Stream),
}

/// What a backup may use of the machine.
#[derive(Clone, Copy)]
pub struct Means {
    pub memory: Memory,
    pub device: Device,
    /// With one, the same files always give the same writes.
    pub threads: usize,
}

/// A backup that the repository has begun.
pub struct Backup<'a> {
    repository: &'a dyn Repository,
    outset: Outset,
    previous: Option<SnapshotTree<'a>>,
    means: Means,
}

impl<'a> Backup<'a> {
    pub fn new(repository: &'a dyn Repository, mut outset: Outset, means: Means) -> Backup<'a> {
        let open = |opened| SnapshotTree::new(repository, opened, means.memory.tree_cache());
        Backup {
            repository,
            previous: outset.previous.take().map(open),
            outset,
            means,
        }
    }

    /// Reads the input, and makes the snapshot.
    pub fn run(&self, mut input: Input, report: &Report) -> Result<Made> {
        let cutter =
            Cutter::new(&self.outset.settings, self.means.device).map_err(fs::Error::from)?;
        let is_gpu_wrong = || cutter.gpu().is_some_and(|gpu| gpu.is_untrusted());
        // Each thread has a batch of small files, one of a large file, and what they are encoded to.
        let affordable = self.means.memory.write_buffers() / cutter.batch_size() / 4;
        let wanted = self.repository.threads(self.means.threads);
        let threads = wanted.min(affordable).max(1);
        loop {
            let was_gpu_wrong = is_gpu_wrong();
            let output = Output::new(self.repository, &cutter, threads, self.means.memory);
            let pass = self.pass(Some(&output), report);
            on_threads(threads, || {
                match &mut input {
                    Input::Files(scope) => walk::run(&pass, scope)?,
                    Input::Stream(stream) => stream.store(&pass, &output)?,
                }
                output.flush()
            })?;
            if is_gpu_wrong() == was_gpu_wrong {
                output.send_rows()?;
                return Ok(self.repository.finish()?);
            }
            // No duplicate may rest on that GPU's word, so the CPU does it all again.
            if let Input::Stream(stream) = &input {
                let why = "the GPU has given a wrong fingerprint; run this again with --device sse";
                return Err(Error::Source(stream.path.clone(), why.into()));
            }
            report.start_anew();
        }
    }

    /// Finds the files that `run` would read, and reads none.
    pub fn rehearse(&self, scope: &Scope, report: &Report) -> Result<()> {
        on_threads(self.means.threads, || {
            walk::run(&self.pass(None, report), scope)
        })
    }

    /// The bytes in the previous snapshot, which are a fair guess of those in this one.
    pub fn expected_bytes(&self) -> Option<u64> {
        Some(self.previous.as_ref()?.snapshot.tree_stats.logical_bytes)
    }

    fn pass<'p>(&'p self, output: Option<&'p Output<'p>>, report: &'p Report) -> Pass<'p> {
        Pass {
            previous: self.previous.as_ref(),
            salt: self.outset.salt,
            next_ino: AtomicU64::new(self.outset.last_ino.0 + 1),
            output,
            report,
            memory: self.means.memory,
        }
    }
}

/// Counts the files of a first backup, and reads none.
pub fn survey(scope: &Scope, means: Means, report: &Report) -> Result<()> {
    let pass = Pass {
        previous: None,
        salt: [0; 16],
        next_ino: AtomicU64::new(Ino::ROOT.0 + 1),
        output: None,
        report,
        memory: means.memory,
    };
    on_threads(means.threads, || walk::run(&pass, scope))
}

fn on_threads(threads: usize, work: impl FnOnce() -> Result<()> + Send) -> Result<()> {
    let builder = rayon::ThreadPoolBuilder::new().num_threads(threads);
    let pool = builder
        .thread_name(|_| "backup".into())
        .stack_size(STACK)
        .build();
    pool.map_err(io::Error::other)?.install(work)
}
