//! Open files and their data.
//!
//! A write goes into the file's buffer. That is cut into batches, which the workers store and which
//! are then applied to the extent map in order. A read lays the pending batches, and then the
//! buffer, over what the map holds.

mod assemble;
mod buffer_pool;
mod clone;
mod flusher;
mod fragments;
mod open_file;
mod read;
mod read_ahead;
mod rechunk;
mod resize;
mod seek;
mod streams;
mod suspects;
mod table;
mod trim;
mod write_buffer;

use std::cmp::Reverse;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use nix::errno::Errno;

use super::error::{Result, require};
use super::extents::clear_slice;
use super::gate::{Gate, Quiesce};
use super::inode::{self, Ino, Inode, Time};
use super::layout::{self, Layout};
use super::view::{View, require_tree};
use super::xattr;
use crate::base::caller;
use crate::chunk::Device;
use crate::meta::Txn;
use crate::store::{Class, Permit, Store};
pub use assemble::Assembled;
use clone::{At, SnapshotSlice};
use flusher::Flusher;
use open_file::Buffered;
pub use rechunk::Rechunker;
pub use resize::Allocate;
pub use seek::Seek;
pub use suspects::suspect_files;
pub use trim::untrimmed;
use write_buffer::Drain;

/// The largest size of a file, as for `off_t`.
pub const MAX_SIZE: u64 = i64::MAX as u64;
/// A file with more runs than this is being patched, and waiting would not join many of them.
const MOST_RUNS: usize = 512;

/// The data of all files. Where a method takes `clear`, those are the set-id bits that the caller is
/// not entitled to keep.
pub struct OpenFiles {
    store: Arc<Store>,
    gate: Arc<Gate>,
    flusher: Arc<Flusher>,
}

impl OpenFiles {
    pub(super) fn new(store: Arc<Store>, gate: Arc<Gate>, threads: usize) -> Result<OpenFiles> {
        let flusher = Arc::new(Flusher::new(store.clone(), threads)?);
        Ok(OpenFiles {
            store,
            gate,
            flusher,
        })
    }

    /// Keeps the file, and its buffers, until [`Self::release`].
    pub fn open(&self, ino: Ino) -> Result<()> {
        self.flusher.acquire(ino);
        let opened = self.require_openable(ino);
        if opened.is_err() {
            self.release(ino);
        }
        opened
    }

    /// Opens a file that is to be changed, once no restore is under way.
    pub fn open_for_writing(&self, ino: Ino) -> Result<()> {
        let _not_restoring = self.gate.enter_for_writing(ino)?;
        self.open(ino)
    }

    /// The kernel may still know a file that a restore has dropped, and that is being purged.
    fn require_openable(&self, ino: Ino) -> Result<()> {
        self.gate.require_current(ino)?;
        let has_a_name = self.inode(ino)?.links > 0;
        require(has_a_name || self.gate.is_lingering(ino), Errno::ESTALE)
    }

    fn inode(&self, ino: Ino) -> Result<Inode> {
        let rows = View::of(&self.store, ino)?;
        inode::load(&*rows, rows.ino)
    }

    pub fn release(&self, ino: Ino) {
        self.flusher.release(ino);
    }

    /// For when nothing uses the file system any more.
    pub(super) fn release_all(&self) {
        for ino in self.flusher.table.abandon_handles() {
            self.release(ino);
        }
    }

    pub fn any_open(&self) -> bool {
        !self.flusher.table.is_empty()
    }

    pub(super) fn is_open(&self, ino: Ino) -> bool {
        self.flusher.table.get(ino).is_some()
    }

    pub(super) fn buffered(&self, ino: Ino) -> Buffered {
        let file = self.flusher.table.get(ino);
        file.map(|file| *file.buffered.lock()).unwrap_or_default()
    }

    /// Whether the file's count of blocks is a guess, because bytes are still buffered.
    pub fn has_buffered(&self, ino: Ino) -> bool {
        self.buffered(ino).unstored > 0
    }

    /// Whether flushing or releasing the file may have to store something.
    pub fn holds_buffers(&self, ino: Ino) -> bool {
        (self.flusher.table.get(ino)).is_some_and(|file| file.memory.load(SeqCst) > 0)
    }

    pub(super) fn has_buffers(&self) -> bool {
        self.flusher.table.memory() > 0
    }

    /// What cuts the chunks.
    pub fn device(&self) -> Device {
        self.flusher.cutter.chunker().device()
    }

    pub(super) fn rechunker(&self) -> Rechunker<'_> {
        Rechunker {
            gate: &self.gate,
            flusher: &self.flusher,
        }
    }

    /// Up to `len` bytes; fewer only at the end of the file.
    pub fn read(&self, ino: Ino, offset: u64, len: usize) -> Result<Assembled> {
        read::read(&self.flusher, ino, offset, len)
    }

    pub fn seek(&self, ino: Ino, offset: u64, seek: Seek) -> Result<u64> {
        self.flush(ino)?;
        seek::seek(&View::of(&self.store, ino)?, offset, seek)
    }

    /// The file's first extents from `from` on, for use outside the store.
    pub fn layout(&self, ino: Ino, from: u64) -> Result<Layout> {
        self.flush(ino)?;
        layout::layout(&self.store, ino, from)
    }

    pub fn write(&self, ino: Ino, offset: u64, data: &[u8], clear: u32) -> Result<()> {
        let end = offset.saturating_add(data.len() as u64);
        require(end <= MAX_SIZE, Errno::EFBIG)?;
        ino.require_live()?;
        self.store.prepare_indexes()?;
        self.limit_buffers();

        let flusher = &self.flusher;
        let admitted = self.gate.admit(&[ino], Class::Data, data.len() as u64)?;
        let file = flusher.use_file(ino);
        let _buffering = self.gate.begin_buffering();
        let mut state = file.state.lock();
        state.check()?;
        self.drop_privileges(&admitted.permit, ino, clear)?;
        state.add_permit(admitted.permit);

        let mut batches = state
            .buffer
            .write(offset, data, &flusher.cutter, &flusher.spares);
        state.end = state.end.max(if data.is_empty() { 0 } else { end });
        state.modified = Some(Time::now());
        if !batches.is_empty() && state.stream.is_none() {
            state.stream = Some(flusher.streams.lease());
        }
        if state.buffer.run_count() > MOST_RUNS {
            batches.extend(state.buffer.drain(Drain::KeepTail, &flusher.cutter));
        }
        flusher.submit(&file, &mut state, batches, false);
        // Enough to keep every worker busy while a slow batch holds up those behind it. More
        // would only push each other out of the cache.
        file.applied.wait_while(&mut state, |state| {
            state.pending.len() > 2 * flusher.pool.threads()
        });
        state.check()
    }

    /// Most writes have none to drop, and need no transaction.
    fn drop_privileges(&self, permit: &Permit, ino: Ino, clear: u32) -> Result<()> {
        let rows = self.store.rows();
        let inode = inode::load(&rows, ino)?;
        require(inode.is_file(), Errno::EINVAL)?;
        if inode.mode & clear != 0 || xattr::has_capabilities(&rows, ino, &inode)? {
            self.store.write(permit, |txn| {
                inode::update(txn, ino, |txn, inode| {
                    xattr::note_write(txn, ino, inode, clear)
                })
            })?;
        }
        Ok(())
    }

    /// Past the limit, the writer itself stores the largest buffers, whosever they are.
    fn limit_buffers(&self) {
        let table = &self.flusher.table;
        let limit = self.store.options().memory.write_buffers();
        if table.memory() <= limit {
            return;
        }
        let mut files = table.with_buffers();
        files.sort_by_cached_key(|file| Reverse(file.memory.load(SeqCst)));
        for file in files
            .iter()
            .take_while(|_| table.memory() > limit - limit / 8)
        {
            // Giving up a stream's tail costs its true cuts, until the file is rechunked.
            let has_more_than_a_tail =
                file.memory.load(SeqCst) > 2 * self.flusher.cutter.chunker().max_size();
            let drain = if has_more_than_a_tail {
                Drain::KeepTail
            } else {
                Drain::Final
            };
            drop(self.flusher.flush(file, drain));
        }
    }

    /// Stores what the file has buffered, and reports any loss. It is durable after the next commit.
    pub fn flush(&self, ino: Ino) -> Result<()> {
        self.flusher
            .flush(&self.flusher.use_file(ino), Drain::KeepTail)
            .map(drop)
    }

    /// The same, but a loss is left for the file's writers to hear of.
    pub(super) fn flush_quietly(&self, ino: Ino) {
        if self.has_buffered(ino) {
            let _ = self.flush(ino);
        }
    }

    /// Makes the file's data durable, with every change of names and attributes so far. Other files
    /// keep their buffers, unless this is the root, which stands for everything.
    pub fn fsync(&self, ino: Ino) -> Result<()> {
        if ino == Ino::ROOT {
            self.store.commit_releasing(self.quiesce())?;
        } else {
            let file = self.flusher.use_file(ino);
            let state = self.flusher.flush(&file, Drain::KeepTail)?;
            // Whoever syncs is likely to do so again.
            for stream in self.flusher.streams.beside(state.stream.as_ref()) {
                self.store.sync_ahead(stream);
            }
            drop(state);
            drop(file);
            self.store.commit()?;
        }
        if self.store.is_replicated_at_once() {
            let store = self.store.clone();
            caller::wait_for(move || store.await_replication())?;
        }
        Ok(())
    }

    /// Waits for the running writes and stores all buffers, so that the rows are one instant's.
    pub fn quiesce(&self) -> Quiesce<'_> {
        let quiesce = self.gate.quiesce();
        self.flusher.flush_all();
        quiesce
    }

    /// Runs a change of the inode that takes in the time of the file's last buffered write, so that
    /// storing that write later leaves the times alone.
    pub(super) fn taking_write_time<T>(
        &self,
        ino: Ino,
        change: impl FnOnce(Option<Time>) -> Result<T>,
    ) -> Result<T> {
        let Some(file) = self.flusher.table.get(ino) else {
            return change(None);
        };
        let mut state = file.state.lock();
        let value = change(state.modified)?;
        state.modified = None;
        self.flusher.table.account(&file, &mut state);
        Ok(value)
    }

    pub(super) fn truncate(&self, ino: Ino, size: u64, clear: u32) -> Result<()> {
        require(size <= MAX_SIZE, Errno::EFBIG)?;
        let chunk_size = self.store.settings().chunk_size;
        let slice = |txn: &mut Txn, inode: &mut Inode| {
            resize::truncate_slice(txn, ino, inode, size, chunk_size)
        };
        while self.edit(ino, Class::Freeing, clear, slice)? != size {}
        Ok(())
    }

    /// No space can be set aside for data that is not known yet, so without `zeroes` this only sets
    /// the size. It refuses what has no chance to fit.
    pub fn allocate(&self, ino: Ino, range: Range<u64>, how: Allocate, clear: u32) -> Result<()> {
        require(range.end <= MAX_SIZE, Errno::EFBIG)?;
        if how.wants_space {
            let new = (range.end - range.start).saturating_sub(self.inode(ino)?.mapped);
            require(resize::could_fit(&self.store, new)?, Errno::ENOSPC)?;
        }
        let class = if how.zeroes {
            Class::Freeing
        } else {
            Class::Data
        };
        let mut rest = if how.zeroes { range.clone() } else { 0..0 };
        loop {
            rest = self.edit(ino, class, clear, |txn, inode| {
                inode.size = inode.size.max(if how.keeps_size { 0 } else { range.end });
                clear_slice(txn, ino, inode, rest.clone())
            })?;
            if rest.is_empty() {
                return Ok(());
            }
        }
    }

    /// Returns how many bytes were copied: fewer than `len` only at the end of the source.
    pub fn copy_range(&self, from: At, to: At, len: u64, clear: u32) -> Result<u64> {
        self.flush(from.0)?;
        self.flush(to.0)?;
        let source = self.inode(from.0)?;
        let len = len.min(source.size.saturating_sub(from.1));
        require(
            source.is_file() && (from.0 != to.0 || from.1.abs_diff(to.1) >= len),
            Errno::EINVAL,
        )?;
        require(to.1.saturating_add(len) <= MAX_SIZE, Errno::EFBIG)?;
        let mut done = 0;
        while done < len {
            done += self.copy_slice(
                (from.0, from.1 + done),
                (to.0, to.1 + done),
                len - done,
                clear,
            )?;
        }
        Ok(len)
    }

    fn copy_slice(&self, from: At, to: At, len: u64, clear: u32) -> Result<u64> {
        if from.0.snapshot().is_none() {
            return self.edit(to.0, Class::Data, clear, |txn, inode| {
                clone::copy_slice(txn, inode, from, to, len)
            });
        }
        let slice = SnapshotSlice::read(&View::of(&self.store, from.0)?, from.1, len)?;
        self.edit(to.0, Class::Data, clear, |txn, inode| {
            require_tree(txn, from.0)?;
            slice.put(txn, inode, to)
        })
    }

    /// Changes a file's map while it has nothing buffered.
    fn edit<T>(
        &self,
        ino: Ino,
        class: Class,
        clear: u32,
        change: impl Fn(&mut Txn, &mut Inode) -> Result<T>,
    ) -> Result<T> {
        ino.require_live()?;
        let file = self.flusher.use_file(ino);
        let admitted = self.gate.admit(&[ino], class, 0)?;
        // A file that has lost writes can still be cut back to what it has.
        let _state = self
            .flusher
            .flush(&file, Drain::Final)
            .unwrap_or_else(|_| file.state.lock());
        self.store.write(&admitted.permit, |txn| {
            let old = inode::load(txn, ino)?;
            require(
                old.is_file(),
                if old.is_dir() {
                    Errno::EISDIR
                } else {
                    Errno::EINVAL
                },
            )?;
            let mut new = old.clone();
            xattr::note_write(txn, ino, &mut new, clear)?;
            let value = change(txn, &mut new)?;
            inode::replace(txn, ino, Some(&old), Some(&new))?;
            Ok(value)
        })
    }
}
