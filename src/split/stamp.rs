//! Notices that a file has changed.

use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, SystemTime};
use std::{io, thread};

use nix::unistd::{Whence, lseek};

use crate::fs::Time;
use crate::fs::layout::Layout;

/// The kernel's clock for files ticks at least every 10 ms.
const TICK: Duration = Duration::from_millis(20);

/// A file's size and times, of which every write changes one.
#[derive(PartialEq, Eq)]
pub struct Stamp {
    pub size: u64,
    mtime: Time,
    ctime: Time,
}

impl Stamp {
    pub fn of(file: &File) -> io::Result<Stamp> {
        // Before our mounts answer this, they take in all that was written through `mmap`.
        let _ = lseek(file, 0, Whence::SeekData);
        let found = file.metadata()?;
        let ctime = Time {
            seconds: found.ctime(),
            nanos: found.ctime_nsec() as u32,
        };
        Ok(Stamp {
            size: found.len(),
            mtime: found.modified()?.into(),
            ctime,
        })
    }

    /// The same, but returns only once a further write would get a later time.
    pub fn settled(file: &File) -> io::Result<Stamp> {
        let stamp = Stamp::of(file)?;
        let age = SystemTime::from(stamp.ctime).elapsed().unwrap_or_default();
        thread::sleep(TICK.saturating_sub(age));
        Ok(stamp)
    }

    pub fn is_of(&self, layout: &Layout) -> bool {
        (self.size, self.ctime) == (layout.size, layout.ctime)
    }
}
