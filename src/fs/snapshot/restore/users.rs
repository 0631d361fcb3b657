//! The programs that have a restore's files open.

use std::cell::Cell;
use std::time::Duration;

use crate::fs::data::OpenFiles;
use crate::fs::inode::Ino;
use crate::fs::kernel_cache::{KernelCache, Opened};

/// The kernel says a moment after `close` has returned that a file is closed. A restore waits for
/// that this many times in all.
const PAUSES: u32 = 30;
const PAUSE: Duration = Duration::from_millis(10);

/// Tells which files are in use.
pub struct Users<'a> {
    files: &'a OpenFiles,
    kernel: &'a dyn KernelCache,
    overrides_writers: bool,
    pauses_left: Cell<u32>,
}

impl<'a> Users<'a> {
    pub fn new(files: &'a OpenFiles, kernel: &'a dyn KernelCache, force: bool) -> Users<'a> {
        Users {
            files,
            kernel,
            overrides_writers: force,
            pauses_left: Cell::new(PAUSES),
        }
    }

    /// Whether anyone would see the file's bytes change.
    pub(super) fn is_in_use(&self, ino: Ino) -> bool {
        self.stays(ino, Opened::ForReading) || self.files.is_open(ino)
    }

    /// Whether a writer keeps the file from being replaced.
    pub(super) fn is_defended(&self, ino: Ino) -> bool {
        !self.overrides_writers && self.stays(ino, Opened::ForWriting)
    }

    fn stays(&self, ino: Ino, opened: Opened) -> bool {
        while self.kernel.opened(ino) >= opened {
            let Some(left) = self.pauses_left.get().checked_sub(1) else {
                return true;
            };
            self.pauses_left.set(left);
            std::thread::sleep(PAUSE);
        }
        false
    }
}
