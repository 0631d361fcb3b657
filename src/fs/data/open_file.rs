//! One file that is in use, and the writes that its extent map does not have yet.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use nix::errno::Errno;
use parking_lot::{Condvar, Mutex};

use super::read_ahead::ReadAhead;
use super::streams::StreamLease;
use super::write_buffer::{WriteBatch, WriteBuffer};
use crate::fs::error::{Error, Result};
use crate::fs::inode::{Ino, Time};
use crate::ingest::{Audit, LocalityHint, Piece};
use crate::store::{self, Permit, Pins};

/// A file that has handles or buffers.
pub struct OpenFile {
    pub ino: Ino,
    /// Also guards the file's extent map against changes.
    pub state: Mutex<FileState>,
    /// Rung when a pending write has been applied.
    pub applied: Condvar,
    /// Copies of what `state` holds, for those who should not wait for it.
    pub buffered: Mutex<Buffered>,
    pub memory: AtomicUsize,
    pub read_ahead: Mutex<ReadAhead>,
}

/// What a file's inode does not show yet.
#[derive(Clone, Copy, Default)]
pub struct Buffered {
    /// The end of the furthest write.
    pub end: u64,
    /// About how many bytes.
    pub unstored: u64,
    /// The time of the last write.
    pub modified: Option<Time>,
}

/// What an open file's lock guards.
#[derive(Default)]
pub struct FileState {
    pub buffer: WriteBuffer,
    /// In the order in which they were submitted, and will be applied.
    pub pending: VecDeque<PendingWrite>,
    /// For all that is buffered or pending, which counts as if nothing in it will compress.
    pub permit: Option<Arc<Permit>>,
    pub end: u64,
    pub modified: Option<Time>,
    pub hint: LocalityHint,
    /// A file has one from its first full batch on.
    pub stream: Option<StreamLease>,
    /// Whether it ends in so many tiny extents that they should be joined.
    pub has_fragmented_tail: bool,
    /// Once data is lost, every write and sync says so until the file is closed by all.
    failure: Option<Failure>,
}

/// A batch that a worker is storing, or has stored.
pub struct PendingWrite {
    pub batch: Arc<WriteBatch>,
    pub outcome: Option<Result<Stored>>,
}

/// Pieces whose chunks are stored, and pinned until they are counted.
pub struct Stored {
    pub pieces: Vec<Piece>,
    pub audit: Audit,
    pub hint: LocalityHint,
    pub _pins: Pins,
}

#[derive(Clone, Copy)]
enum Failure {
    NoSpace,
    Other,
}

impl OpenFile {
    pub fn new(ino: Ino, hint: LocalityHint) -> OpenFile {
        OpenFile {
            ino,
            state: Mutex::new(FileState {
                hint,
                ..FileState::default()
            }),
            applied: Condvar::new(),
            buffered: Mutex::default(),
            memory: AtomicUsize::new(0),
            read_ahead: Mutex::default(),
        }
    }
}

impl FileState {
    pub fn add_permit(&mut self, more: Permit) {
        match &self.permit {
            Some(permit) => permit.absorb(more),
            None => self.permit = Some(Arc::new(more)),
        }
    }

    /// A file that has been written to has one.
    pub fn permit(&self) -> Result<Arc<Permit>> {
        Ok(self.permit.clone().ok_or(store::Error::Bug)?)
    }

    pub fn check(&self) -> Result<()> {
        match self.failure {
            None => Ok(()),
            Some(Failure::NoSpace) => Err(store::Error::NoSpace.into()),
            Some(Failure::Other) => Err(Errno::EIO.into()),
        }
    }

    /// Later writes go too. If they were applied, the lost range would read as zeros that nobody wrote.
    pub fn fail(&mut self, ino: Ino, error: &Error) {
        tracing::error!("writes to inode {ino} could not be stored: {error}");
        let is_full = matches!(error, Error::Store(store::Error::NoSpace));
        self.failure.get_or_insert(if is_full {
            Failure::NoSpace
        } else {
            Failure::Other
        });
        self.buffer = WriteBuffer::default();
        self.pending.clear();
    }

    /// Copies of the buffered bytes within `range`, the oldest first.
    pub fn buffered_within(&self, range: &Range<u64>) -> Vec<(u64, Vec<u8>)> {
        let batches = self.pending.iter().map(|pending| &pending.batch.chunks);
        let pending = batches.flat_map(|batch| {
            batch
                .spans
                .iter()
                .map(|span| (span.offset, &batch.data[span.range.clone()]))
        });
        let clip = |(offset, bytes): (u64, &[u8])| {
            let start = offset.max(range.start);
            let end = range.end.min(offset + bytes.len() as u64);
            (start < end).then(|| {
                (
                    start,
                    bytes[(start - offset) as usize..(end - offset) as usize].to_vec(),
                )
            })
        };
        pending
            .chain(self.buffer.within(range))
            .filter_map(clip)
            .collect()
    }
}
