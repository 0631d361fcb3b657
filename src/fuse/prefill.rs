//! Hands the kernel a small file's pages while the file is opened. That spares the request to read
//! them, and the one for the access time that follows each read.
//!
//! The kernel orders such pages against nothing, so old bytes could land on newer ones. Whatever may
//! change a file without a handle that was open before therefore waits for them.

use fuser::Version;
use parking_lot::Mutex;

use crate::fs::{Fs, Ino};

const LARGEST_FILE: usize = 128 << 10;
/// Inode numbers are consecutive, so a tree of this many files is remembered whole.
const SLOTS: usize = 1 << 17;
/// That of Linux 6.12. Some earlier kernels leave their own bytes in the rest of the last page.
pub const SAFE_FROM: Version = Version(7, 41);

/// Each slot has the last of its files that was handed over, and is locked during that.
pub struct Prefill(Vec<Mutex<Ino>>);

impl Prefill {
    pub fn new() -> Prefill {
        Prefill((0..SLOTS).map(|_| Mutex::new(Ino::COMMON)).collect())
    }

    fn slot(&self, ino: Ino) -> &Mutex<Ino> {
        &self.0[ino.0 as usize % SLOTS]
    }

    /// Runs `hand_over`, unless the kernel is likely to have the pages still.
    pub fn once(&self, ino: Ino, hand_over: impl FnOnce()) {
        if let Some(mut last) = self.slot(ino).try_lock().filter(|last| **last != ino) {
            *last = ino;
            hand_over();
        }
    }

    /// Returns once no pages of the file are on their way.
    pub fn wait(&self, ino: Ino) {
        drop(self.slot(ino).lock());
    }

    pub fn forget(&self, ino: Ino) {
        if let Some(mut last) = self.slot(ino).try_lock().filter(|last| **last == ino) {
            *last = Ino::COMMON;
        }
    }
}

/// All bytes of a file that is small. A failure is left for a read to meet.
pub fn content(fs: &Fs, ino: Ino) -> Option<Vec<u8>> {
    let is_small = |size| (1..=LARGEST_FILE as u64).contains(&size);
    let size = fs.tree().stat(ino).ok()?.size;
    let bytes = is_small(size).then(|| fs.files().read(ino, 0, size as usize))?;
    Some(bytes.ok()?.to_vec())
}
