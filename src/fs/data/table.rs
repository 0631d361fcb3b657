//! The files that are in use, and the memory that their buffers take.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use parking_lot::Mutex;

use super::open_file::{Buffered, FileState, OpenFile};
use crate::fs::inode::Ino;
use crate::ingest::Buffer;

const SHARDS: u64 = 64;

/// Each file with the number of its handles and running operations.
type Shard = HashMap<Ino, (Arc<OpenFile>, usize)>;

/// The open files, by inode.
pub struct FileTable {
    shards: Vec<Mutex<Shard>>,
    memory: AtomicUsize,
}

impl Default for FileTable {
    fn default() -> FileTable {
        FileTable {
            shards: (0..SHARDS).map(|_| Mutex::default()).collect(),
            memory: AtomicUsize::new(0),
        }
    }
}

impl FileTable {
    fn shard_of(&self, ino: Ino) -> &Mutex<Shard> {
        &self.shards[(ino.0 % SHARDS) as usize]
    }

    pub fn is_empty(&self) -> bool {
        self.shards.iter().all(|shard| shard.lock().is_empty())
    }

    pub fn get(&self, ino: Ino) -> Option<Arc<OpenFile>> {
        self.shard_of(ino)
            .lock()
            .get(&ino)
            .map(|(file, _)| file.clone())
    }

    /// What all buffers take.
    pub fn memory(&self) -> usize {
        self.memory.load(SeqCst)
    }

    /// Adds a use of a file.
    pub fn acquire(&self, ino: Ino, new: impl FnOnce() -> OpenFile) -> Arc<OpenFile> {
        let mut shard = self.shard_of(ino).lock();
        let (file, uses) = shard.entry(ino).or_insert_with(|| (Arc::new(new()), 0));
        *uses += 1;
        file.clone()
    }

    /// Ends a use, unless it is the last and the file has buffers. Then it returns the file.
    pub fn release_unless_buffered(&self, ino: Ino) -> Option<Arc<OpenFile>> {
        let mut shard = self.shard_of(ino).lock();
        let (file, uses) = shard.get_mut(&ino)?;
        if *uses > 1 {
            *uses -= 1;
        } else if file.memory.load(SeqCst) > 0 {
            return Some(file.clone());
        } else {
            shard.remove(&ino);
        }
        None
    }

    /// Leaves each open file one use, for the caller to release. The kernel may not say that the
    /// last handles were closed.
    pub fn abandon_handles(&self) -> Vec<Ino> {
        let mut inodes = Vec::new();
        for shard in &self.shards {
            for (&ino, (_, uses)) in shard.lock().iter_mut() {
                *uses = 1;
                inodes.push(ino);
            }
        }
        inodes.sort_unstable();
        inodes
    }

    pub fn with_buffers(&self) -> Vec<Arc<OpenFile>> {
        let mut files = Vec::new();
        for shard in self.shards.iter().take_while(|_| self.memory() > 0) {
            let shard = shard.lock();
            let all = shard.values().map(|(file, _)| file);
            files.extend(all.filter(|file| file.memory.load(SeqCst) > 0).cloned());
        }
        files.sort_unstable_by_key(|file| file.ino);
        files
    }

    /// Brings the copies up to date after `state` has changed.
    pub fn account(&self, file: &OpenFile, state: &mut FileState) {
        let pending = || {
            state
                .pending
                .iter()
                .map(|pending| &pending.batch.chunks.data)
        };
        let memory = state.buffer.memory + pending().map(Buffer::capacity).sum::<usize>();
        let unstored = state.buffer.unstored + pending().map(|data| data.len()).sum::<usize>();
        if let Some(permit) = &state.permit {
            permit.shrink_to(unstored as u64);
        }
        if unstored == 0 {
            state.end = 0;
            state.modified = None;
        }
        *file.buffered.lock() = Buffered {
            end: state.end,
            unstored: unstored as u64,
            modified: state.modified,
        };
        let before = file.memory.swap(memory, SeqCst);
        self.memory.fetch_add(memory.wrapping_sub(before), SeqCst);
    }
}
