//! Open files and their data.
//!
//! A write lands in the file's runs. Runs are cut into loads, and a load in flight goes through the
//! pipeline on some thread. Flights land in the extent map in the order in which they left. A read
//! lays the flights and then the runs over what the map holds.

mod clone;
mod pending;
mod read;
mod rechunk;
mod resize;
mod runs;
mod seek;
mod spares;
mod write;

use std::collections::{HashMap, VecDeque};
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};

use nix::errno::Errno;
use parking_lot::{Condvar, Mutex};

use super::error::require;
use super::{Fs, Ino, Inode, Result};
use crate::ingest::LocalityHint;
use pending::{Failure, PendingWrite};
pub use rechunk::fragmented_segments;
pub use resize::Allocate;
pub(super) use resize::clear_slice;
use runs::{Drain, Runs};
pub use seek::Seek;
use spares::Spares;

/// The largest size of a file, as for `off_t`.
pub const MAX_SIZE: u64 = i64::MAX as u64;

/// All files that are in use.
pub(super) struct Files {
    /// Each with the number of its handles and running operations.
    open: Mutex<HashMap<Ino, (Arc<File>, usize)>>,
    /// What all their runs and flights take.
    memory: AtomicUsize,
    spares: Spares,
    /// That of the last flight. A new file starts with it, since trees are copied in one order.
    hint: Mutex<LocalityHint>,
}

struct File {
    ino: Ino,
    /// Also guards the file's extent map against changes.
    state: Mutex<State>,
    landed: Condvar,
    /// Copies of what `state` holds, for those who should not wait for it.
    end: AtomicU64,
    unstored: AtomicU64,
    memory: AtomicUsize,
    ahead: Mutex<read::Ahead>,
}

#[derive(Default)]
struct State {
    runs: Runs,
    flights: VecDeque<PendingWrite>,
    /// The end of the furthest write that has not landed.
    end: u64,
    hint: LocalityHint,
    /// Once data is lost, every write and sync says so until the file is closed by all.
    failure: Option<Failure>,
}

/// One use of a file. The last one to end stores what is left in its buffers.
struct InUse<'a> {
    fs: &'a Fs,
    file: Arc<File>,
}

impl Deref for InUse<'_> {
    type Target = Arc<File>;

    fn deref(&self) -> &Arc<File> {
        &self.file
    }
}

impl Drop for InUse<'_> {
    fn drop(&mut self) {
        self.fs.release(self.file.ino);
    }
}

impl Files {
    pub fn new(batch_size: usize, spares: usize) -> Files {
        let spares = Spares::new(batch_size, spares);
        Files {
            open: Mutex::default(),
            memory: AtomicUsize::new(0),
            spares,
            hint: Mutex::default(),
        }
    }

    /// Where a file's buffered bytes end, and about how many they are.
    pub fn buffered(&self, ino: Ino) -> (u64, u64) {
        self.open.lock().get(&ino).map_or((0, 0), |(file, _)| {
            (file.end.load(SeqCst), file.unstored.load(SeqCst))
        })
    }

    pub fn is_open(&self, ino: Ino) -> bool {
        self.open.lock().contains_key(&ino)
    }

    pub fn memory(&self) -> usize {
        self.memory.load(SeqCst)
    }

    /// Leaves each open file one use, for the caller to release. The kernel may not say that the
    /// last handles were closed.
    pub fn abandon_handles(&self) -> Vec<Ino> {
        let mut open = self.open.lock();
        open.values_mut().for_each(|(_, uses)| *uses = 1);
        let mut inodes: Vec<Ino> = open.keys().copied().collect();
        inodes.sort_unstable();
        inodes
    }

    fn acquire(&self, ino: Ino) -> Arc<File> {
        let mut open = self.open.lock();
        let (file, uses) = open.entry(ino).or_insert_with(|| {
            let state = Mutex::new(State {
                hint: *self.hint.lock(),
                ..State::default()
            });
            let (landed, end, unstored, memory, ahead) = Default::default();
            (
                Arc::new(File {
                    ino,
                    state,
                    landed,
                    end,
                    unstored,
                    memory,
                    ahead,
                }),
                0,
            )
        });
        *uses += 1;
        file.clone()
    }

    fn with_buffers(&self) -> Vec<Arc<File>> {
        let open = self.open.lock();
        let mut files: Vec<_> = open
            .values()
            .map(|(file, _)| file)
            .filter(|file| file.memory.load(SeqCst) > 0)
            .cloned()
            .collect();
        files.sort_unstable_by_key(|file| file.ino);
        files
    }

    /// Brings the copies up to date after `state` has changed.
    fn account(&self, file: &File, state: &mut State) {
        let in_flight = |measure: fn(&Vec<u8>) -> usize| -> usize {
            state
                .flights
                .iter()
                .map(|flight| measure(&flight.load.batch.data))
                .sum()
        };
        let memory = state.runs.memory + in_flight(Vec::capacity);
        let unstored = state.runs.unstored + in_flight(Vec::len);
        if unstored == 0 {
            state.end = 0;
        }
        file.end.store(state.end, SeqCst);
        file.unstored.store(unstored as u64, SeqCst);
        self.memory.fetch_add(
            memory.wrapping_sub(file.memory.swap(memory, SeqCst)),
            SeqCst,
        );
    }
}

impl Fs {
    /// Keeps the file, and its buffers, until [`Self::release`].
    pub fn open_file(&self, ino: Ino) -> Result<()> {
        self.files.acquire(ino);
        // The kernel may still know a file that a restore has dropped, and that is being purged.
        let is_there = |inode: Inode| inode.links > 0 || self.lingering.lock().contains(&ino);
        let inode = self.require_current(ino).and_then(|()| self.stat(ino));
        let opened = inode.and_then(|inode| require(is_there(inode), Errno::ESTALE));
        opened.inspect_err(|_| self.release(ino))
    }

    pub fn release(&self, ino: Ino) {
        loop {
            let mut open = self.files.open.lock();
            let Some((file, uses)) = open.get_mut(&ino) else {
                return;
            };
            if *uses > 1 {
                return *uses -= 1;
            }
            if file.memory.load(SeqCst) == 0 {
                return drop(open.remove(&ino));
            }
            let file = file.clone();
            drop(open);
            // A failure has been logged, and there is nobody left to tell.
            drop(self.settle(&file, Drain::ForGood));
        }
    }

    fn file(&self, ino: Ino) -> InUse<'_> {
        InUse {
            fs: self,
            file: self.files.acquire(ino),
        }
    }
}
