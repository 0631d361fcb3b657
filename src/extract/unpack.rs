//! Writes a snapshot's files into a directory.
//!
//! One walk makes the directories and plans the rest. All threads then write the files' data in the
//! order of the packs. Hard links follow, and last the directories get their modes and times.

use std::collections::hash_map::{Entry, HashMap};
use std::fs::{self, DirBuilder, File};
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::directories::{Directories, DirectoryId};
use super::error::Result;
use super::metadata::Made;
use super::place::Placer;
use super::plan::{Plan, Run, Target};
use super::report::{DAMAGED, Report};
use super::walk::{Node, Selection};
use crate::base::memory::Memory;
use crate::base::parallel::Workers;
use crate::base::sort::Sorted;
use crate::fs::{Ino, extents, inode};
use crate::repository::SnapshotTree;

/// What a thread reads and writes at a time: about a solid group, or this many chunks.
const SLICE_BYTES: u64 = 4 << 20;
const SLICE_CHUNKS: usize = 256;
/// The extents of this much of a file are planned at a time.
const PLANNED: u64 = 256 << 20;

/// Where files are written, and how.
pub struct Destination<'a> {
    pub directory: &'a Path,
    /// Whether files that are there are replaced. A directory is never removed.
    pub overwrites: bool,
    pub threads: usize,
    pub memory: Memory,
}

/// What the walk leaves for later.
struct Planned<'a> {
    plan: Plan<'a>,
    /// The directory at each depth of the walk.
    above: Vec<DirectoryId>,
    /// The first name of each file that has several, and the further ones.
    firsts: HashMap<Ino, Target>,
    further: Vec<Target>,
    bytes: u64,
}

/// Each path keeps its place below the directory, which is made if it is missing. All is durable at the end.
pub fn to_directory(
    tree: &SnapshotTree,
    selection: &Selection,
    to: &Destination,
    report: &Report,
) -> Result<()> {
    let mut placer = Placer::new(tree, open_top(to.directory)?, report, to.overwrites);
    let mut planned = Planned {
        plan: Plan::new(tree.repository, to.memory.write_buffers()),
        above: vec![0],
        firsts: HashMap::new(),
        further: Vec::new(),
        bytes: 0,
    };
    selection.walk(tree, report, |node| {
        planned.add(&mut placer, node).map(|()| true)
    })?;
    report.total_bytes.store(planned.bytes, Relaxed);

    let runs = Mutex::new(Some(planned.plan.finish()?));
    let threads = to
        .threads
        .min(to.memory.write_buffers() / SLICE_BYTES as usize / 2)
        .max(1);
    // A failure ends the work of the other threads too.
    let work = |_: &()| Ok(write_runs(&placer, &runs).inspect_err(|_| *runs.lock() = None));
    let written = Workers::start(threads)?.map(&vec![(); threads], work);
    let unfinished = placer.drop_unfinished();
    written?.into_iter().collect::<Result<()>>()?;
    for target in unfinished {
        report.fail(&path_of(&placer, &target), DAMAGED);
    }
    for target in &planned.further {
        let linked = placer.link(&planned.firsts[&target.ino], target);
        report.unless_failed(linked, || path_of(&placer, target))?;
    }
    for id in placer.directories.deepest_first() {
        report.unless_failed(end_directory(&placer, id), || {
            placer.directories.path(id, b"")
        })?;
    }
    // A disk that is full or failing may say so only now.
    rustix::fs::syncfs(placer.directories.open(0)?)?;
    Ok(())
}

fn open_top(path: &Path) -> Result<Directories> {
    if let Some(parent) = path.parent() {
        fs::create_dir_all(parent)?;
    }
    let is_new = match DirBuilder::new().mode(0o700).create(path) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => false,
        made => made.map(|()| true)?,
    };
    let top = File::options()
        .read(true)
        .custom_flags(libc::O_DIRECTORY)
        .open(path)?;
    Ok(Directories::new(top.into(), is_new))
}

fn path_of(placer: &Placer, target: &Target) -> PathBuf {
    placer.directories.path(target.directory, &target.name)
}

impl Planned<'_> {
    fn add(&mut self, placer: &mut Placer, node: &Node) -> Result<()> {
        self.above.truncate(node.depth);
        let directory = self.above[node.depth - 1];
        let Node {
            name,
            ino,
            ref inode,
            ..
        } = *node;
        if inode.is_dir() {
            let is_above = node.is_above || inode.is_on_the_way();
            let id = (placer.directories).add(directory, name, ino, placer.overwrites, is_above)?;
            self.above.push(id);
            return Ok(());
        }
        let target = Target {
            ino,
            directory,
            name: name.to_vec().into(),
        };
        placer.check_vacant(&target)?;
        if inode.links > 1 {
            let Entry::Vacant(first) = self.firsts.entry(ino) else {
                self.further.push(target);
                return Ok(());
            };
            first.insert(target.clone());
        }
        if !inode.is_file() {
            return placer.node(&target, inode);
        }
        self.bytes += inode.mapped;
        let mut from = 0;
        loop {
            let mut extents = Vec::new();
            let mut len = 0;
            extents::visit(placer.tree, ino, &(from..inode.size), |extent| {
                extents.push(extent);
                len += extent.len;
                len < PLANNED
            })?;
            let end = extents.last().map(|last| last.end());
            if from == 0 || end.is_some() {
                self.plan.add(target.clone(), extents)?;
            }
            match end.filter(|_| len >= PLANNED) {
                Some(end) => from = end,
                None => return Ok(()),
            }
        }
    }
}

/// One thread's share of the runs.
fn write_runs(placer: &Placer, runs: &Mutex<Option<Sorted<Run>>>) -> Result<()> {
    loop {
        let slice = runs.lock().as_mut().map_or(Ok(Vec::new()), next_slice)?;
        if slice.is_empty() {
            return Ok(());
        }
        let extents = slice.iter().flat_map(|run| &run.extents);
        let ids: Vec<_> = extents.map(|extent| extent.source.chunk).collect();
        let chunks = placer.tree.repository.read(&ids)?;
        let mut chunks = &chunks[..];
        for run in &slice {
            let own = chunks.split_off(..run.extents.len()).unwrap_or_default();
            (placer.report).unless_failed(placer.run(run, own), || path_of(placer, &run.target))?;
            placer.report.count(0, run.len());
        }
    }
}

fn next_slice(runs: &mut Sorted<Run>) -> Result<Vec<Run>> {
    let mut slice = Vec::new();
    let (mut bytes, mut chunks) = (0, 0);
    while bytes < SLICE_BYTES
        && chunks < SLICE_CHUNKS
        && let Some(run) = runs.pop()?
    {
        bytes += run.len();
        chunks += run.extents.len().max(1);
        slice.push(run);
    }
    Ok(slice)
}

fn end_directory(placer: &Placer, id: DirectoryId) -> Result<()> {
    let directory = placer.directories.get(id);
    if !directory.is_restored {
        return Ok(());
    }
    let inode = inode::load(placer.tree, directory.ino)?;
    let fd = placer.directories.open(id)?;
    let made = Made::Open(fd.as_fd());
    if !directory.is_new {
        made.drop_acls();
    }
    let set = placer
        .writer
        .set_all(made, placer.tree, directory.ino, &inode);
    made.set_times(&inode).and(set)
}
