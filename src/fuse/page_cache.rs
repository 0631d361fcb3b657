//! Keeps the kernel's page cache true to the files.
//!
//! Writes go through the cache at once, so it is always right and can be kept between opens. Three
//! things need more. A handle that only writes bypasses the cache, which is much faster, so pages
//! that others read meanwhile must be dropped. Pages changed through `mmap` reach us only when
//! the kernel writes them back, which dropping them forces. And after a change that has failed, the
//! kernel cannot know how much of it holds.

use std::borrow::Cow;
use std::collections::HashMap;
use std::convert::Infallible;
use std::ffi::OsStr;
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::sync::{Arc, OnceLock};

use fuser::{Errno, FileHandle, FopenFlags, INodeNo, Notifier};
use parking_lot::Mutex;
use quick_cache::sync::Cache;

use super::drop_behind::{DropBehind, may_map};
use super::prefill::Prefill;
use crate::base::Pool;
use crate::base::bytes::copy_overlap;
use crate::fs::{Ino, KernelCache, Opened};

/// How many of the files that were streamed are remembered.
const STREAMED_FILES: usize = 1024;
/// A shorter request is no part of a stream that the kernel reads ahead.
const LEAST_STREAMED: u64 = 64 << 10;

/// How a handle uses the cache. It is all that a handle's number holds.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Use {
    Reads,
    ReadsAndWrites,
    Bypasses,
}

impl From<FileHandle> for Use {
    fn from(handle: FileHandle) -> Use {
        *[Use::Reads, Use::ReadsAndWrites]
            .get(handle.0 as usize)
            .unwrap_or(&Use::Bypasses)
    }
}

#[derive(Default)]
struct Handles {
    /// By [`Use`].
    counts: [usize; 3],
    /// Whether pages may have been read since the first of these handles was opened.
    may_be_cached: bool,
    overlay: Arc<Mutex<Overlay>>,
}

/// The offset and the bytes of a bypassing write, until the pages that lack it have been dropped.
/// The kernel sends a file's bypassing writes one at a time. Locked while pages are written back.
type Overlay = Option<(u64, Vec<u8>)>;

type Outcome = Result<(), Errno>;

/// What the kernel may have cached of each open file.
pub struct PageCache {
    open: Arc<Mutex<HashMap<Ino, Handles>>>,
    streams: Cache<Ino, Arc<Mutex<DropBehind>>>,
    /// Unless it is unsafe, or costs downloads.
    prefill: OnceLock<Prefill>,
    notifier: Arc<OnceLock<Notifier>>,
    /// Dropping pages waits for requests, so no thread that serves requests may do it.
    droppers: Pool,
}

impl PageCache {
    pub fn new() -> io::Result<PageCache> {
        Ok(PageCache {
            open: Arc::default(),
            streams: Cache::new(STREAMED_FILES),
            prefill: OnceLock::new(),
            notifier: Arc::default(),
            droppers: Pool::new(2)?,
        })
    }

    pub fn connect(&self, notifier: Notifier) {
        let _ = self.notifier.set(notifier);
    }

    pub fn open(&self, ino: Ino, flags: i32) -> (FileHandle, FopenFlags) {
        let mut open = self.open.lock();
        let handles = open.entry(ino).or_default();
        let (kind, flags) = match flags & libc::O_ACCMODE {
            libc::O_RDONLY => (
                Use::Reads,
                FopenFlags::FOPEN_KEEP_CACHE | FopenFlags::FOPEN_NOFLUSH,
            ),
            libc::O_WRONLY if !handles.may_be_cached => {
                (Use::Bypasses, FopenFlags::FOPEN_DIRECT_IO)
            }
            _ => (Use::ReadsAndWrites, FopenFlags::FOPEN_KEEP_CACHE),
        };
        handles.counts[kind as usize] += 1;
        handles.may_be_cached |= kind != Use::Bypasses;
        // The kernel may not have dropped the old pages for the bypassing handle yet.
        let is_bypassed = handles.counts[Use::Bypasses as usize] > 0;
        (
            FileHandle(kind as u64),
            if is_bypassed {
                flags - FopenFlags::FOPEN_KEEP_CACHE
            } else {
                flags
            },
        )
    }

    pub fn start_prefilling(&self) {
        self.prefill.get_or_init(Prefill::new);
    }

    /// For a file that is being opened for reading, and has no other handle.
    pub fn prefill(&self, ino: Ino, content: impl FnOnce() -> Option<Vec<u8>>) {
        let Some((prefill, notifier)) = self.prefill.get().zip(self.notifier.get()) else {
            return;
        };
        prefill.once(ino, || {
            let counts = self.open.lock().get(&ino).map(|handles| handles.counts);
            if let Some(bytes) = (counts == Some([1, 0, 0])).then(content).flatten() {
                let _ = notifier.store(INodeNo(ino.0), 0, &bytes);
            }
        });
    }

    /// For before the kernel hears of a new handle, a new size, or new bytes.
    pub fn await_prefill(&self, ino: Ino) {
        self.prefill.get().inspect(|prefill| prefill.wait(ino));
    }

    /// The kernel has dropped the inode.
    pub fn forget(&self, ino: Ino) {
        self.prefill.get().inspect(|prefill| prefill.forget(ino));
    }

    pub fn release(&self, ino: Ino, handle: FileHandle) {
        let mut open = self.open.lock();
        if let Some(handles) = open.get_mut(&ino) {
            let count = &mut handles.counts[Use::from(handle) as usize];
            *count = count.saturating_sub(1);
            if handles.counts == [0; 3] {
                open.remove(&ino);
            }
        }
    }

    /// Drops the pages behind a long stream, unless they may be mapped: the kernel would take them
    /// even from a program that has locked them. A mapping keeps its handle open, so with only one
    /// handle it is enough to ask whether the reading `thread` has one.
    pub fn note_read(&self, ino: Ino, read: Range<u64>, thread: u32) {
        if read.end - read.start < LEAST_STREAMED {
            return;
        }
        let Ok(stream) = self
            .streams
            .get_or_insert_with(&ino, || Ok::<_, Infallible>(Arc::default()));
        let Some(behind) = stream.lock().after(&read) else {
            return;
        };
        let (open, notifier) = (self.open.clone(), self.notifier.clone());
        self.droppers.run(move || {
            let has_one_reader = open.lock().get(&ino).is_some_and(Handles::is_one_reader);
            if has_one_reader && !may_map(thread, ino) {
                let len = behind.end - behind.start;
                invalidate(&notifier, ino, behind.start as i64, len as i64);
            }
        });
    }

    /// Does a write, and runs `reply` once no page holds what it has replaced.
    pub fn write(
        &self,
        (ino, handle): (Ino, FileHandle),
        (offset, data): (u64, &[u8]),
        write: impl Fn(&[u8]) -> Outcome,
        reply: impl FnOnce(Outcome) + Send + 'static,
    ) {
        let mut outcome = write(data);
        if outcome.is_err() {
            // The writer may hold a page locked, so the pages wait for its `flush`.
            self.drop_attributes(ino);
        }
        let is_stale = Use::from(handle) == Use::Bypasses
            && self
                .open
                .lock()
                .get(&ino)
                .is_some_and(|it| it.may_be_cached);
        if outcome.is_err() || !is_stale {
            return reply(outcome);
        }
        let overlay = self.overlay(ino);
        if let Some(mut overlay) = overlay.as_ref().map(|it| it.lock()) {
            // An older page may have been written back over it just now.
            outcome = write(data);
            *overlay = Some((offset, data.to_vec()));
        }
        self.drop_pages(ino, offset..offset + data.len() as u64, move || {
            if let Some(overlay) = overlay {
                *overlay.lock() = None;
            }
            reply(outcome);
        });
    }

    /// Writes pages that were changed through `mmap`, without undoing a write that bypassed them.
    pub fn write_pages(
        &self,
        ino: Ino,
        (offset, pages): (u64, &[u8]),
        write: impl FnOnce(&[u8]) -> Outcome,
    ) -> Outcome {
        let overlay = self.overlay(ino).unwrap_or_default();
        let overlay = overlay.lock();
        let mut pages = Cow::from(pages);
        if let Some((at, bytes)) = &*overlay {
            copy_overlap(bytes, *at, pages.to_mut(), offset);
        }
        write(&pages)
    }

    /// `None` unless the file may be mapped for writing.
    fn overlay(&self, ino: Ino) -> Option<Arc<Mutex<Overlay>>> {
        self.open
            .lock()
            .get(&ino)
            .filter(|it| it.may_be_dirty())
            .map(|it| it.overlay.clone())
    }

    /// Runs `reply`, but after a failure only once the kernel has forgotten the file's pages and its
    /// size. Otherwise an append would land beyond writes that were lost, and leave zeros there.
    pub fn after_change<T: Send + 'static>(
        &self,
        ino: Ino,
        outcome: Result<T, Errno>,
        reply: impl FnOnce(Result<T, Errno>) + Send + 'static,
    ) {
        if outcome.is_ok() {
            reply(outcome)
        } else {
            self.drop_pages(ino, 0..0, || reply(outcome))
        }
    }

    /// Runs `then` once all that was written to the file through `mmap` has reached us.
    pub fn after_write_back(&self, ino: Ino, then: impl FnOnce() + Send + 'static) {
        let may_be_dirty = self
            .open
            .lock()
            .get(&ino)
            .is_some_and(Handles::may_be_dirty);
        if may_be_dirty {
            self.drop_pages(ino, 0..0, then)
        } else {
            then()
        }
    }

    /// This touches no page, and so is safe while serving a request.
    pub fn drop_attributes(&self, ino: Ino) {
        invalidate(&self.notifier, ino, -1, 0);
    }

    /// An empty range reaches to the end of the file.
    pub fn drop_pages(&self, ino: Ino, range: Range<u64>, then: impl FnOnce() + Send + 'static) {
        let notifier = self.notifier.clone();
        self.droppers.run(move || {
            invalidate(
                &notifier,
                ino,
                range.start as i64,
                (range.end - range.start) as i64,
            );
            then();
        });
    }
}

impl KernelCache for PageCache {
    fn opened(&self, ino: Ino) -> Opened {
        match self.open.lock().get(&ino).map(|handles| handles.counts) {
            None => Opened::Not,
            Some([_, 0, 0]) => Opened::ForReading,
            Some(_) => Opened::ForWriting,
        }
    }

    fn write_back(&self) {
        let open = self.open.lock();
        let dirty: Vec<Ino> = open
            .iter()
            .filter(|(_, it)| it.may_be_dirty())
            .map(|(&ino, _)| ino)
            .collect();
        drop(open);
        dirty.into_iter().for_each(|ino| self.drop_inode(ino));
    }

    fn drop_name(&self, directory: Ino, name: &[u8]) {
        let name = OsStr::from_bytes(name);
        let _ = self
            .notifier
            .get()
            .map(|notifier| notifier.inval_entry(INodeNo(directory.0), name));
    }

    fn drop_inode(&self, ino: Ino) {
        self.await_prefill(ino);
        invalidate(&self.notifier, ino, 0, 0);
    }
}

impl Handles {
    fn is_one_reader(&self) -> bool {
        self.counts[Use::Reads as usize] == 1 && !self.may_be_dirty()
    }

    fn may_be_dirty(&self) -> bool {
        self.counts[Use::ReadsAndWrites as usize] > 0
    }
}

/// It fails only where the kernel has nothing of the inode, or no mount, any more.
fn invalidate(notifier: &OnceLock<Notifier>, ino: Ino, offset: i64, len: i64) {
    let _ = notifier
        .get()
        .map(|notifier| notifier.inval_inode(INodeNo(ino.0), offset, len));
}
