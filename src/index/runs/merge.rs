//! Merges runs into one, a step at a time.

use std::io;
use std::sync::Arc;

use super::file::{Entry, RunFile, RunWriter};
use crate::base::ChunkId;

/// Blocks read from a run at once.
const BURST: u64 = 64;
const ENTRIES_PER_STEP: usize = 128 << 10;

/// A merge that is under way.
pub struct Merge {
    inputs: Vec<Input>,
    pub(super) output: RunWriter,
}

struct Input {
    run: Arc<RunFile>,
    next_block: u64,
    /// The next entry is the last.
    entries: Vec<Entry>,
}

impl Merge {
    pub(super) fn new(runs: Vec<Arc<RunFile>>, output: RunWriter) -> Merge {
        let input = |run| Input {
            run,
            next_block: 0,
            entries: Vec::new(),
        };
        Merge {
            inputs: runs.into_iter().map(input).collect(),
            output,
        }
    }

    /// Copies some entries, leaving out those of chunks that are gone. False once all are copied.
    /// A run that cannot be read is told to `lost`.
    pub(super) fn step(
        &mut self,
        is_live: &dyn Fn(ChunkId) -> bool,
        lost: &dyn Fn(&RunFile, &io::Error),
    ) -> io::Result<bool> {
        for _ in 0..ENTRIES_PER_STEP {
            for input in &mut self.inputs {
                input.fill().inspect_err(|error| lost(&input.run, error))?;
            }
            let waiting = self
                .inputs
                .iter_mut()
                .filter(|input| !input.entries.is_empty());
            let first = waiting.min_by_key(|input| input.entries.last().copied());
            let Some(entry) = first.and_then(|input| input.entries.pop()) else {
                return Ok(false);
            };
            if is_live(entry.id) {
                self.output.add(entry)?;
            }
        }
        Ok(true)
    }
}

impl Input {
    fn fill(&mut self) -> io::Result<()> {
        while self.entries.is_empty() && self.next_block < self.run.header.entry_blocks {
            let end = (self.next_block + BURST).min(self.run.header.entry_blocks);
            self.entries = self.run.read_entries(self.next_block..end)?;
            self.entries.reverse();
            self.next_block = end;
        }
        Ok(())
    }
}
