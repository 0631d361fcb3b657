//! The index on disk: a few sorted runs, each for a range of chunk ids.
//!
//! It is a cache. Its answers are checked against the descriptors, so it needs no deletions, and a
//! run that is missing or damaged is made again.

mod file;
mod merge;

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::RwLock;
use quick_cache::sync::Cache;

use crate::base::ChunkId;
use crate::disk::{Disk, if_present, sealed_blocks};
pub use file::Entry;
use file::{BLOCK, RunFile, RunWriter};
pub use merge::Merge;

pub const DIRECTORY: &str = "index";
/// A run has its real name only once it is durable.
const UNFINISHED: &str = "index/new";
const UNFINISHED_MERGE: &str = "index/merged";
/// Runs are merged until each is this many times as large as the next.
const SIZE_RATIO: u64 = 4;
/// After this many single blocks of filters have been read, they are read a burst at a time.
const SINGLE_FILTER_READS: u64 = 1024;
const FILTER_BURST: u64 = 64;

/// The runs of one store. Only one thread at a time may add or merge them.
pub struct Runs {
    disk: Arc<dyn Disk>,
    seed: u32,
    /// In the order of their ids, which do not overlap.
    runs: RwLock<Arc<Vec<Arc<RunFile>>>>,
    /// By a run's first id, end and number of entries, and the number of the block.
    filters: Cache<(u64, u64, u64, u64), Arc<[u8]>>,
    filter_misses: AtomicU64,
}

fn name_of(ids: &Range<u64>) -> String {
    format!("{DIRECTORY}/{}-{}", ids.start, ids.end)
}

impl Runs {
    /// Opens the runs, and removes any file that is not a sound one for ids before `end`.
    pub fn open(disk: Arc<dyn Disk>, seed: u32, end: ChunkId, memory: usize) -> io::Result<Runs> {
        let mut found = Vec::new();
        for name in if_present(disk.list(DIRECTORY))?.unwrap_or_default() {
            let name = format!("{DIRECTORY}/{name}");
            match sealed_blocks::over(&*disk, disk.open(&name)?)
                .and_then(|file| RunFile::open(file, seed))
            {
                Ok(run) if name == name_of(&run.header.ids) && run.header.ids.end <= end.0 => {
                    found.push(Arc::new(run))
                }
                _ => disk.remove(&name)?,
            }
        }
        // A crash can leave the inputs of a merge beside its output.
        found.sort_by_key(|run| (run.header.ids.start, std::cmp::Reverse(run.header.ids.end)));
        let mut runs: Vec<Arc<RunFile>> = Vec::new();
        let mut covered = Vec::new();
        for run in found {
            match runs.last() {
                Some(last) if run.header.ids.start < last.header.ids.end => covered.push(run),
                _ => runs.push(run),
            }
        }
        remove_covered(&*disk, &covered)?;
        let filters = Cache::new((memory / (BLOCK + 128)).max(1));
        Ok(Runs {
            disk,
            seed,
            runs: RwLock::new(Arc::new(runs)),
            filters,
            filter_misses: AtomicU64::new(0),
        })
    }

    /// For a store whose descriptors are replaced.
    pub fn remove_all(disk: &dyn Disk) -> io::Result<()> {
        for name in if_present(disk.list(DIRECTORY))?.unwrap_or_default() {
            disk.remove(&format!("{DIRECTORY}/{name}"))?;
        }
        Ok(())
    }

    fn current(&self) -> Arc<Vec<Arc<RunFile>>> {
        self.runs.read().clone()
    }

    /// No run has an id from this one on.
    pub fn end(&self) -> ChunkId {
        ChunkId(self.current().last().map_or(0, |run| run.header.ids.end))
    }

    /// About how many chunks the runs were made for.
    pub fn chunks(&self) -> u64 {
        self.current().iter().map(|run| run.header.chunks).sum()
    }

    pub fn entries(&self) -> u64 {
        self.current().iter().map(|run| run.header.entries).sum()
    }

    /// The first ids that no run covers.
    pub fn first_gap(&self) -> Range<u64> {
        let mut covered = 0;
        for run in self.current().iter() {
            if run.header.ids.start > covered {
                return covered..run.header.ids.start;
            }
            covered = run.header.ids.end;
        }
        covered..u64::MAX
    }

    /// The chunks that may have this hash, the newest first.
    pub fn candidates(&self, hash: u64) -> Vec<ChunkId> {
        let tag = file::tag_of(hash);
        let mut found = Vec::new();
        for run in self.current().iter() {
            let searched = self
                .filter_block(run, run.header.filter_block_of(tag))
                .and_then(|filter| {
                    if file::may_hold(&filter, tag) {
                        run.find(tag, &mut found)
                    } else {
                        Ok(())
                    }
                });
            if let Err(error) = searched {
                self.discard(run, &error);
            }
        }
        found.reverse();
        found
    }

    /// A first write reads little. Once many follow, filters that fit in memory come in long reads.
    fn filter_block(&self, run: &RunFile, number: u64) -> io::Result<Arc<[u8]>> {
        let header = &run.header;
        let key = |number| (header.ids.start, header.ids.end, header.entries, number);
        if let Some(block) = self.filters.get(&key(number)) {
            return Ok(block);
        }
        let is_busy = self.filter_misses.fetch_add(1, Relaxed) >= SINGLE_FILTER_READS;
        let needed: u64 = self
            .current()
            .iter()
            .map(|run| run.header.filter_blocks)
            .sum();
        let burst = if is_busy && needed <= self.filters.capacity() {
            FILTER_BURST
        } else {
            1
        };
        let first = number - number % burst;
        let bytes = run.read_filter(first..(first + burst).min(header.filter_blocks))?;
        let blocks: Vec<Arc<[u8]>> = bytes.chunks(BLOCK).map(Arc::from).collect();
        for (number, block) in (first..).zip(&blocks) {
            self.filters.insert(key(number), block.clone());
        }
        Ok(blocks[(number - first) as usize].clone())
    }

    fn discard(&self, run: &RunFile, error: &io::Error) {
        let name = name_of(&run.header.ids);
        tracing::warn!("{name} cannot be read and will be made again: {error}");
        Arc::make_mut(&mut self.runs.write()).retain(|other| !std::ptr::eq(&**other, run));
        // One that stays is found to be damaged again.
        let _ = self.disk.remove(&name);
    }

    /// Reads every block of every run, and says whether all are sound.
    pub fn verify(&self) -> bool {
        let is_sound = |run: &Arc<RunFile>| {
            (0..run.header.filter_blocks).all(|block| run.read_filter(block..block + 1).is_ok())
                && (0..run.header.entry_blocks)
                    .all(|block| run.read_entries(block..block + 1).is_ok())
        };
        self.current().iter().all(is_sound)
    }

    /// Adds a run with the entries of all chunks in a gap, and `late` ones for chunks of other runs.
    pub fn add(
        &self,
        ids: Range<u64>,
        mut entries: Vec<Entry>,
        late: Vec<Entry>,
    ) -> io::Result<()> {
        let chunks = entries.chunk_by(|a, b| a.id == b.id).count() as u64;
        entries.extend(late);
        entries.sort_unstable();
        self.disk.create_dir(DIRECTORY)?;
        let file = sealed_blocks::create(&*self.disk, UNFINISHED)?;
        let mut writer = RunWriter::new(&file, self.seed, ids, chunks, entries.len() as u64);
        let written = entries.into_iter().try_for_each(|entry| writer.add(entry));
        let result = written.and_then(|()| self.install(UNFINISHED, writer));
        if result.is_err() {
            if_present(self.disk.remove(UNFINISHED))?;
        }
        result
    }

    /// Starts a merge of the last runs that are too close in size, if there are any.
    pub fn begin_merge(&self) -> io::Result<Option<Merge>> {
        let runs = self.current();
        for adjacent in runs.chunk_by(|a, b| a.header.ids.end == b.header.ids.start) {
            let mut later = 0;
            let too_small = adjacent.iter().rev().take_while(|run| {
                let is_merged = later == 0 || run.header.entries < later * SIZE_RATIO;
                later += run.header.entries.max(1);
                is_merged
            });
            let merged = &adjacent[adjacent.len() - too_small.count()..];
            if merged.len() > 1 {
                return self.merge(merged, u64::MAX);
            }
        }
        Ok(None)
    }

    /// Starts a merge of all runs before the first gap, of whose chunks about `live` are left.
    pub fn begin_full_merge(&self, live: u64) -> io::Result<Option<Merge>> {
        let runs = self.current();
        let adjacent = runs
            .chunk_by(|a, b| a.header.ids.end == b.header.ids.start)
            .next();
        self.merge(adjacent.unwrap_or_default(), live)
    }

    fn merge(&self, runs: &[Arc<RunFile>], live: u64) -> io::Result<Option<Merge>> {
        let Some((first, last)) = runs.first().zip(runs.last()) else {
            return Ok(None);
        };
        let ids = first.header.ids.start..last.header.ids.end;
        let chunks: u64 = runs.iter().map(|run| run.header.chunks).sum();
        let entries: u64 = runs.iter().map(|run| run.header.entries).sum();
        let live = live.min(chunks);
        let planned = (entries as f64 * live as f64 / chunks.max(1) as f64) as u64;
        let file = sealed_blocks::create(&*self.disk, UNFINISHED_MERGE)?;
        let output = RunWriter::new(&file, self.seed, ids, live, planned);
        Ok(Some(Merge::new(runs.to_vec(), output)))
    }

    /// Does one step of the merge, and returns it unless it is done.
    pub fn advance(
        &self,
        mut merge: Merge,
        is_live: &dyn Fn(ChunkId) -> bool,
    ) -> io::Result<Option<Merge>> {
        let result = match merge.step(is_live, &|run, error| self.discard(run, error)) {
            Ok(true) => return Ok(Some(merge)),
            Ok(false) => self.install(UNFINISHED_MERGE, merge.output),
            Err(error) => Err(error),
        };
        if result.is_err() {
            if_present(self.disk.remove(UNFINISHED_MERGE))?;
        }
        result.map(|()| None)
    }

    /// Makes a new run durable, and puts it in place of those that it covers.
    fn install(&self, unfinished: &str, writer: RunWriter) -> io::Result<()> {
        let run = Arc::new(writer.finish()?);
        let ids = run.header.ids.clone();
        self.disk.open(unfinished)?.sync()?;
        self.disk.rename(unfinished, &name_of(&ids))?;

        let mut guard = self.runs.write();
        let runs = Arc::make_mut(&mut guard);
        let mut covered: Vec<_> = runs
            .extract_if(.., |old| ids.contains(&old.header.ids.start))
            .collect();
        runs.insert(
            runs.partition_point(|other| other.header.ids.start < ids.start),
            run,
        );
        drop(guard);

        if !covered.is_empty() {
            self.filters.retain(|&(start, ..), _| !ids.contains(&start));
        }
        covered.retain(|old| old.header.ids != ids);
        remove_covered(&*self.disk, &covered)
    }
}

/// The run that covers them gets its name for good first. Otherwise a power cut could leave neither,
/// and all of it would have to be made again.
fn remove_covered(disk: &dyn Disk, covered: &[Arc<RunFile>]) -> io::Result<()> {
    if !covered.is_empty() {
        for directory in [DIRECTORY, ""] {
            disk.sync_dir(directory)?;
        }
    }
    for old in covered {
        if_present(disk.remove(&name_of(&old.header.ids)))?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::LocalDisk;

    fn hash_of(id: u64) -> u64 {
        fastrand::Rng::with_seed(id).u64(..)
    }

    fn open(directory: &tempfile::TempDir) -> Runs {
        let disk = Arc::new(LocalDisk::lock(directory.path(), true).unwrap().unwrap());
        Runs::open(disk, 7, ChunkId::MAX, 64 << 10).unwrap()
    }

    fn add(runs: &Runs, ids: Range<u64>) {
        let entries = ids.clone().map(|id| Entry::new(hash_of(id), ChunkId(id)));
        runs.add(ids, entries.collect(), Vec::new()).unwrap();
    }

    fn finish(runs: &Runs, mut merge: Option<Merge>, is_live: &dyn Fn(ChunkId) -> bool) {
        while let Some(unfinished) = merge {
            merge = runs.advance(unfinished, is_live).unwrap();
        }
    }

    fn found(runs: &Runs, ids: Range<u64>) -> Vec<u64> {
        ids.filter(|&id| runs.candidates(hash_of(id)).contains(&ChunkId(id)))
            .collect()
    }

    #[test]
    fn merged_runs_are_few_and_find_every_live_chunk_after_a_restart() {
        let directory = tempfile::tempdir().unwrap();
        let runs = open(&directory);
        for start in (0..40_000).step_by(1000) {
            add(&runs, start..start + 1000);
            finish(&runs, runs.begin_merge().unwrap(), &|_| true);
            assert!(runs.current().len() <= 3);
        }
        drop(runs);
        let runs = open(&directory);
        assert_eq!(found(&runs, 0..50_000), (0..40_000).collect::<Vec<_>>());

        finish(&runs, runs.begin_full_merge(4000).unwrap(), &|id| {
            id.0 % 10 == 0
        });
        assert_eq!(
            found(&runs, 0..50_000),
            (0..40_000).step_by(10).collect::<Vec<_>>()
        );
    }

    #[test]
    fn a_damaged_run_becomes_a_gap_to_fill_again() {
        let directory = tempfile::tempdir().unwrap();
        let runs = open(&directory);
        add(&runs, 0..5000);
        add(&runs, 5000..6000);
        let first = runs.disk.open(&name_of(&(0..5000))).unwrap();
        first.write_at(b"rot", 5 * BLOCK as u64 + 100).unwrap();
        assert!(!runs.verify());

        found(&runs, 0..5000);
        assert_eq!(runs.first_gap(), 0..5000);
        add(&runs, 0..5000);
        assert_eq!(found(&runs, 0..6000).len(), 6000);
    }
}
