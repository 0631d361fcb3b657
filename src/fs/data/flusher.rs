//! Takes buffered writes through the pipeline and into the extent map.
//!
//! A batch is *submitted* to a worker, which *runs* it through the pipeline. The results are
//! *applied* to the map in the order of submission. To *flush* is to submit all and wait for that.

use std::ops::Deref;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use super::assemble::Assembled;
use super::buffer_pool::BufferPool;
use super::fragments;
use super::open_file::{FileState, OpenFile, PendingWrite, Stored};
use super::read_ahead::AllReads;
use super::streams::Streams;
use super::suspects::Suspects;
use super::table::FileTable;
use super::write_buffer::{Drain, WriteBatch};
use crate::base::Pool;
use crate::fs::error::Result;
use crate::fs::extents::{self, Extent, MapEdit, MapReader, SEGMENT, segment_range};
use crate::fs::inode::{self, Ino};
use crate::ingest::{Batch, ChunkSession, Cutter, InFlight, LocalityHint, Pipeline, StoreSession};
use crate::store::{self, Permit, Store};

/// Owns the open files and the workers that store their batches.
pub struct Flusher {
    pub store: Arc<Store>,
    pub cutter: Cutter,
    pub pool: Pool,
    pub table: FileTable,
    pub spares: BufferPool,
    pub streams: Streams,
    pub all_reads: AllReads,
    /// That of the last batch. A new file starts with it, since trees are copied in one order.
    hint: Mutex<LocalityHint>,
    in_flight: InFlight,
    suspects: Suspects,
}

/// One use of a file. The last one to end stores what is left in its buffers.
pub struct InUse<'a> {
    flusher: &'a Arc<Flusher>,
    file: Arc<OpenFile>,
}

impl Deref for InUse<'_> {
    type Target = Arc<OpenFile>;

    fn deref(&self) -> &Arc<OpenFile> {
        &self.file
    }
}

impl Drop for InUse<'_> {
    fn drop(&mut self) {
        self.flusher.release(self.file.ino);
    }
}

/// A panic must fail the write, and not leave the writer waiting.
fn surviving_panics<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or(Err(store::Error::Bug.into()))
}

impl Flusher {
    pub fn new(store: Arc<Store>, threads: usize) -> Result<Flusher> {
        let cutter = Cutter::new(&store.settings(), store.options().device)?;
        // Each worker needs a batch, and space for what it makes of it.
        let threads =
            threads.min(store.options().memory.write_buffers() / cutter.batch_size() / 3 + 1);
        Ok(Flusher {
            store,
            pool: Pool::new(threads).map_err(store::Error::from)?,
            table: FileTable::default(),
            spares: BufferPool::new(cutter.batch_size(), 2 * threads + 1),
            streams: Streams::default(),
            all_reads: AllReads::default(),
            hint: Mutex::default(),
            in_flight: InFlight::default(),
            suspects: Suspects::default(),
            cutter,
        })
    }

    /// Keeps the file, and its buffers, until [`Self::release`].
    pub fn acquire(&self, ino: Ino) -> Arc<OpenFile> {
        self.table
            .acquire(ino, || OpenFile::new(ino, *self.hint.lock()))
    }

    pub fn release(self: &Arc<Self>, ino: Ino) {
        while let Some(file) = self.table.release_unless_buffered(ino) {
            // A failure has been logged, and there is nobody left to tell.
            drop(self.flush(&file, Drain::Final));
        }
    }

    pub fn use_file(self: &Arc<Self>, ino: Ino) -> InUse<'_> {
        InUse {
            flusher: self,
            file: self.acquire(ino),
        }
    }

    /// Queues the batches behind the file's other pending writes, and has the workers store them.
    /// A caller that `helps`, because it is about to wait anyway, stores the last one itself.
    pub fn submit(
        self: &Arc<Self>,
        file: &Arc<OpenFile>,
        state: &mut MutexGuard<FileState>,
        batches: Vec<WriteBatch>,
        helps: bool,
    ) {
        let batches = batches
            .into_iter()
            .filter(|batch| !batch.chunks.spans.is_empty());
        let mut batches: Vec<_> = batches.map(Arc::new).collect();
        state
            .pending
            .extend(batches.iter().map(|batch| PendingWrite {
                batch: batch.clone(),
                outcome: None,
            }));
        self.table.account(file, state);
        if batches.is_empty() {
            return;
        }
        MutexGuard::unlocked(state, || {
            let own = if helps { batches.pop() } else { None };
            for batch in batches {
                let flusher = self.clone();
                let file = file.clone();
                self.pool.run(move || flusher.run(&file, batch));
            }
            if let Some(batch) = own {
                self.run(file, batch);
            }
        });
    }

    /// Stores all that the file has buffered, and returns it locked.
    pub fn flush<'f>(
        self: &Arc<Self>,
        file: &'f Arc<OpenFile>,
        drain: Drain,
    ) -> Result<MutexGuard<'f, FileState>> {
        let mut state = file.state.lock();
        loop {
            let batches = state.buffer.drain(drain, &self.cutter);
            self.submit(file, &mut state, batches, true);
            // Only these writes are waited for, so that another writer cannot keep us here.
            let last = state
                .pending
                .back()
                .map(|pending| Arc::downgrade(&pending.batch));
            let is_ours = |pending: &PendingWrite| {
                last.as_ref()
                    .is_some_and(|last| last.as_ptr() == Arc::as_ptr(&pending.batch))
            };
            file.applied
                .wait_while(&mut state, |state| state.pending.iter().any(is_ours));
            if drain == Drain::KeepTail
                || (state.buffer.run_count() == 0 && state.pending.is_empty())
            {
                break;
            }
        }
        state.check()?;
        if std::mem::take(&mut state.has_fragmented_tail)
            && let Err(error) = surviving_panics(|| self.join_tail(&*state.permit()?, file.ino))
        {
            tracing::debug!("the end of inode {} stays in pieces: {error}", file.ino);
        }
        Ok(state)
    }

    /// Stores what all files have buffered. A file whose data is lost reports that itself.
    pub fn flush_all(self: &Arc<Self>) {
        let files = self.table.with_buffers();
        if files.len() > 1 {
            for file in &files {
                let mut state = file.state.lock();
                let batches = state.buffer.drain(Drain::KeepTail, &self.cutter);
                self.submit(file, &mut state, batches, false);
            }
        }
        for file in &files {
            drop(self.flush(file, Drain::KeepTail));
        }
    }

    fn run(&self, file: &OpenFile, batch: Arc<WriteBatch>) {
        let state = file.state.lock();
        let hint = state.hint;
        let stream = self.streams.of(state.stream.as_ref());
        let permit = state.permit();
        drop(state);
        let outcome = surviving_panics(|| {
            let mut session = StoreSession::new(&self.store, &*permit?, stream);
            if batch.is_short_lived {
                session = session.without_deltas();
            }
            self.store_batch(file.ino, &batch.chunks, hint, session)
        });

        let mut state = file.state.lock();
        if let Some(pending) = state
            .pending
            .iter_mut()
            .find(|pending| Arc::ptr_eq(&pending.batch, &batch))
        {
            pending.outcome = Some(outcome);
        }
        drop(batch);
        while let Some(PendingWrite {
            batch,
            outcome: Some(outcome),
        }) = state.pending.pop_front_if(|first| first.outcome.is_some())
        {
            if let Err(error) =
                surviving_panics(|| self.apply(file.ino, &mut state, &batch, outcome?))
            {
                state.fail(file.ino, &error);
            }
            if let Some(batch) = Arc::into_inner(batch) {
                self.spares.give_back(batch.chunks.data);
            }
        }
        self.table.account(file, &mut state);
        file.applied.notify_all();
    }

    /// Takes the chunks of a batch through the pipeline.
    pub fn store_batch(
        &self,
        ino: Ino,
        batch: &Batch,
        mut hint: LocalityHint,
        mut session: StoreSession,
    ) -> Result<Stored> {
        let mut old: Vec<Extent> = Vec::new();
        if session.settings().delta {
            let rows = self.store.rows();
            let mut map = MapReader::new(&rows, ino);
            for spans in batch
                .spans
                .chunk_by(|a, b| a.offset + a.range.len() as u64 == b.offset)
            {
                let len: usize = spans.iter().map(|span| span.range.len()).sum();
                let range = spans[0].offset..spans[0].offset + len as u64;
                old.extend(map.read(&range)?);
            }
        }
        let chunk_size = session.settings().chunk_size as u64;
        let replaced = |offset| fragments::chunk_at(&old, offset, chunk_size);
        let (pieces, audit) = Pipeline {
            session: &mut session,
            hint: &mut hint,
            in_flight: &self.in_flight,
            replaced: &replaced,
        }
        .store(batch)?;
        Ok(Stored {
            pieces,
            audit,
            hint,
            _pins: session.into_pins(),
        })
    }

    fn apply(
        &self,
        ino: Ino,
        state: &mut FileState,
        batch: &WriteBatch,
        mut stored: Stored,
    ) -> Result<()> {
        let permit = &*state.permit()?;
        if let Some(gpu) = self.cutter.gpu()
            && !self
                .suspects
                .vet(gpu, &self.store, permit, ino, stored.audit)?
        {
            let stream = self.streams.of(state.stream.as_ref());
            let session = StoreSession::new(&self.store, permit, stream);
            stored = self.store_batch(ino, &batch.chunks, state.hint, session)?;
        }
        let settings = self.store.settings();
        self.store.write(permit, |txn| {
            inode::update(txn, ino, |txn, inode| {
                inode.note_write_at(state.modified);
                let mut fragmented = fragments::with_forced_cuts(txn, ino, batch)?;
                let mut edit = MapEdit::new(txn, ino);
                for piece in &stored.pieces {
                    edit.put(*piece)?;
                    inode.size = inode.size.max(piece.offset + piece.len);
                }
                for (number, segment) in edit.touched() {
                    fragmented
                        .extend(fragments::is_fragmented(&settings, segment).then_some(number));
                    state.has_fragmented_tail |=
                        fragments::tail_to_join(&settings, segment, inode.size).is_some();
                }
                edit.mark_fragmented(fragmented);
                edit.finish(inode)
            })
        })?;
        state.hint = stored.hint;
        *self.hint.lock() = stored.hint;
        Ok(())
    }

    /// Stores the tiny extents at the end of a file as one. The caller has the file locked.
    fn join_tail(&self, permit: &Permit, ino: Ino) -> Result<()> {
        let rows = self.store.rows();
        let size = inode::load(&rows, ino)?.size;
        let segment = extents::read(&rows, ino, &segment_range(size.saturating_sub(1) / SEGMENT))?;
        drop(rows);
        let Some(tail) = fragments::tail_to_join(&self.store.settings(), &segment, size) else {
            return Ok(());
        };
        let start = tail[0].offset;
        let bytes = Assembled::of(self.store.reader(), tail, &(start..size))?.to_vec();
        let batch = self.cutter.cut_on_cpu(bytes, start, true);

        // Its best bases would be the pieces that it replaces, and would keep those alive.
        let mut session =
            StoreSession::new(&self.store, permit, self.streams.of(None)).without_deltas();
        let hint = &mut LocalityHint::default();
        let (pieces, _) = Pipeline {
            session: &mut session,
            hint,
            in_flight: &self.in_flight,
            replaced: &|_| None,
        }
        .store(&batch)?;
        self.store.write(permit, |txn| {
            // The file may have been closed, and opened anew with another lock.
            if extents::read(txn, ino, &(start..size))? != tail {
                return Ok(());
            }
            extents::replace(txn, ino, &pieces)
        })
    }
}
