//! Buffers writes within the memory limit.

use std::cmp::Reverse;
use std::sync::atomic::Ordering::SeqCst;

use nix::errno::Errno;

use super::MAX_SIZE;
use super::runs::Drain;
use crate::fs::error::require;
use crate::fs::{Fs, Ino, Need, Result, inode, setattr};
use crate::store::Commit;

/// A file with more runs than this is being patched, and waiting would not join many of them.
const MOST_RUNS: usize = 512;

impl Fs {
    /// `clear` are the set-id bits that the writer is not entitled to keep.
    pub fn write(&self, ino: Ino, offset: u64, data: &[u8], clear: u32) -> Result<()> {
        let end = offset.saturating_add(data.len() as u64);
        require(end <= MAX_SIZE, Errno::EFBIG)?;
        self.store.await_uploads(self)?;
        self.make_space_in_buffers();
        let file = self.file(ino);
        let _operation = self.begin(Need::SpaceFor(data.len()))?;
        self.require_current(ino)?;
        let mut state = file.state.lock();
        state.check()?;
        self.store.meta.write(|txn| {
            inode::update(txn, ino, |txn, inode| {
                require(inode.is_file(), Errno::EINVAL)?;
                setattr::note_write(txn, ino, inode, clear)
            })
        })?;
        let mut loads = state
            .runs
            .write(offset, data, &self.cutter, &self.files.spares);
        state.end = state.end.max(if data.is_empty() { 0 } else { end });
        if state.runs.count() > MOST_RUNS {
            loads.extend(state.runs.drain(Drain::ForNow, &self.cutter));
        }
        self.launch(&file, &mut state, loads, false);
        // Enough to keep every worker busy while a slow batch holds up those behind it. More
        // would only push each other out of the cache.
        file.landed.wait_while(&mut state, |state| {
            state.flights.len() > 2 * self.pool.threads()
        });
        state.check()
    }

    /// Stores what the file has buffered, and reports any loss. It is durable after the next commit.
    pub fn flush(&self, ino: Ino) -> Result<()> {
        self.settle(&self.file(ino), Drain::ForNow).map(drop)
    }

    pub fn fsync(&self, ino: Ino) -> Result<()> {
        let file = self.file(ino);
        drop(self.settle(&file, Drain::ForNow)?);
        self.commit(Commit::Log)?;
        if self
            .store
            .bucket()
            .is_some_and(|bucket| bucket.remote.fsync_waits)
        {
            self.store.sync_bucket(self)?;
        }
        Ok(())
    }

    /// Stores what all files have buffered. A file whose data is lost reports that itself.
    pub(in crate::fs) fn flush_all(&self) {
        let files = self.files.with_buffers();
        if files.len() > 1 {
            for file in &files {
                let mut state = file.state.lock();
                let loads = state.runs.drain(Drain::ForNow, &self.cutter);
                self.launch(file, &mut state, loads, false);
            }
        }
        for file in &files {
            drop(self.settle(file, Drain::ForNow));
        }
    }

    /// Past the limit, the writer itself stores the largest buffers, whosever they are.
    fn make_space_in_buffers(&self) {
        let limit = self.store.options().memory.write_buffers();
        if self.files.memory() <= limit {
            return;
        }
        let mut files = self.files.with_buffers();
        files.sort_by_cached_key(|file| Reverse(file.memory.load(SeqCst)));
        for file in files
            .iter()
            .take_while(|_| self.files.memory() > limit - limit / 8)
        {
            // Giving up a stream's tail costs its true cuts, until the file is cut again.
            let has_more_than_a_tail =
                file.memory.load(SeqCst) > 2 * self.cutter.chunker().max_size();
            let drain = if has_more_than_a_tail {
                Drain::ForNow
            } else {
                Drain::ForGood
            };
            drop(self.settle(file, drain));
        }
    }
}
