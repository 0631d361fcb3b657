//! Takes loads through the pipeline and into the extent map.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use parking_lot::MutexGuard;

use super::runs::{Drain, WriteBatch};
use super::{File, State, rechunk};
use crate::fs::extents::{self, Extent, MapEdit};
use crate::fs::{Error, Fs, Ino, Result, inode};
use crate::ingest::{Batch, LocalityHint, Piece, Pipeline, StoreSession};
use crate::store::{self, Pins};

pub(super) struct PendingWrite {
    pub load: Arc<WriteBatch>,
    outcome: Option<Result<Stored>>,
}

/// Pieces whose chunks are stored, and pinned until they are counted.
pub(super) struct Stored {
    pub pieces: Vec<Piece>,
    hint: LocalityHint,
    _pins: Pins,
}

#[derive(Clone, Copy)]
pub(super) enum Failure {
    NoSpace,
    Other,
}

impl State {
    pub fn check(&self) -> Result<()> {
        match self.failure {
            None => Ok(()),
            Some(Failure::NoSpace) => Err(store::Error::NoSpace.into()),
            Some(Failure::Other) => Err(nix::errno::Errno::EIO.into()),
        }
    }
}

/// A panic must fail the write, and not leave the writer waiting.
fn surviving_panics<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or(Err(store::Error::Bug.into()))
}

impl Fs {
    /// Queues the loads behind the file's other flights, and has the workers store them. If the
    /// caller is about to wait anyway, it stores the last one itself.
    pub(super) fn launch(
        &self,
        file: &Arc<File>,
        state: &mut MutexGuard<State>,
        loads: Vec<WriteBatch>,
        helps: bool,
    ) {
        let loads = loads
            .into_iter()
            .filter(|load| !load.batch.spans.is_empty());
        let mut loads: Vec<_> = loads.map(Arc::new).collect();
        state.flights.extend(loads.iter().map(|load| PendingWrite {
            load: load.clone(),
            outcome: None,
        }));
        self.files.account(file, state);
        if loads.is_empty() {
            return;
        }
        MutexGuard::unlocked(state, || {
            let own = loads.pop_if(|_| helps);
            for load in loads {
                let file = file.clone();
                self.in_pool(move |fs| fs.fly(&file, load));
            }
            if let Some(load) = own {
                self.fly(file, load);
            }
        });
    }

    /// Stores all that the file has buffered, and returns it locked.
    pub(super) fn settle<'f>(
        &self,
        file: &'f Arc<File>,
        drain: Drain,
    ) -> Result<MutexGuard<'f, State>> {
        let mut state = file.state.lock();
        loop {
            let loads = state.runs.drain(drain, &self.cutter);
            self.launch(file, &mut state, loads, true);
            // Only these flights are waited for, so that another writer cannot keep us here.
            let last = state
                .flights
                .back()
                .map(|flight| Arc::downgrade(&flight.load));
            let is_ours = |flight: &PendingWrite| {
                last.as_ref()
                    .is_some_and(|last| last.as_ptr() == Arc::as_ptr(&flight.load))
            };
            file.landed
                .wait_while(&mut state, |state| state.flights.iter().any(is_ours));
            if drain == Drain::ForNow || (state.runs.count() == 0 && state.flights.is_empty()) {
                return state.check().map(|()| state);
            }
        }
    }

    fn fly(&self, file: &File, load: Arc<WriteBatch>) {
        let hint = file.state.lock().hint;
        let outcome = surviving_panics(|| self.store_batch(file.ino, &load.batch, hint));
        let mut state = file.state.lock();
        if let Some(flight) = state
            .flights
            .iter_mut()
            .find(|flight| Arc::ptr_eq(&flight.load, &load))
        {
            flight.outcome = Some(outcome);
        }
        drop(load);
        while let Some(PendingWrite {
            load,
            outcome: Some(outcome),
        }) = state.flights.pop_front_if(|first| first.outcome.is_some())
        {
            match surviving_panics(|| self.land(file.ino, &load, outcome?)) {
                Ok(hint) => (state.hint, *self.files.hint.lock()) = (hint, hint),
                Err(error) => fail(file.ino, &mut state, &error),
            }
            if let Some(load) = Arc::into_inner(load) {
                self.files.spares.give_back(load.batch.data);
            }
        }
        self.files.account(file, &mut state);
        file.landed.notify_all();
    }

    pub(super) fn store_batch(
        &self,
        ino: Ino,
        batch: &Batch,
        mut hint: LocalityHint,
    ) -> Result<Stored> {
        let mut old: Vec<Extent> = Vec::new();
        if self.store.settings().delta {
            for spans in batch
                .spans
                .chunk_by(|a, b| a.offset + a.range.len() as u64 == b.offset)
            {
                let len: usize = spans.iter().map(|span| span.range.len()).sum();
                let range = spans[0].offset..spans[0].offset + len as u64;
                old.extend(extents::read(&*self.store.meta.read(), ino, &range)?);
            }
        }
        let replaced = |offset| {
            let extent = old.get(old.partition_point(|extent| extent.end() <= offset))?;
            (extent.offset <= offset).then_some(extent.source.chunk)
        };
        let mut session = StoreSession::new(&self.store);
        let pieces = Pipeline {
            session: &mut session,
            hint: &mut hint,
            replaced: &replaced,
        }
        .store(batch)?;
        Ok(Stored {
            pieces,
            hint,
            _pins: session.into_pins(),
        })
    }

    fn land(&self, ino: Ino, load: &WriteBatch, stored: Stored) -> Result<LocalityHint> {
        self.store.meta.write(|txn| {
            inode::update(txn, ino, |txn, inode| {
                let mut untidy = rechunk::rows_with_seams(txn, ino, load)?;
                let mut edit = MapEdit::new(txn, ino);
                for piece in &stored.pieces {
                    edit.put(*piece)?;
                    inode.size = inode.size.max(piece.offset + piece.len);
                }
                untidy.extend(
                    edit.touched()
                        .filter(|(_, row)| self.is_crumbled(row))
                        .map(|(number, _)| number),
                );
                edit.finish(inode)?;
                untidy
                    .into_iter()
                    .for_each(|number| rechunk::mark(txn, ino, number));
                Ok(())
            })
        })?;
        Ok(stored.hint)
    }
}

/// Later writes go too. If they landed, the lost range would read as zeros that nobody wrote.
fn fail(ino: Ino, state: &mut State, error: &Error) {
    tracing::error!("writes to inode {ino} could not be stored: {error}");
    let is_full = matches!(error, Error::Store(store::Error::NoSpace));
    state.failure.get_or_insert(if is_full {
        Failure::NoSpace
    } else {
        Failure::Other
    });
    state.runs = Default::default();
    state.flights.clear();
}
