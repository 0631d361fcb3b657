//! The unnamed file for the entries that do not fit in memory. It is made when first needed, never
//! synced, and gone when the process ends.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Once, OnceLock};

use parking_lot::Mutex;

const SMALLEST_SLOT: usize = 1024;
/// How many writes are not tried after one has failed.
const PAUSE: u32 = 1000;

/// Bytes at the start of a slot in the file. The slot's size follows from their length.
#[derive(Clone, Copy, Default)]
pub struct Extent {
    offset: u64,
    len: usize,
    /// A damaged tag would silently hide a duplicate.
    checksum: u32,
}

impl Extent {
    pub fn is_empty(self) -> bool {
        self.len == 0
    }
}

fn slot_size(len: usize) -> usize {
    len.next_power_of_two().max(SMALLEST_SLOT)
}

#[derive(Default)]
struct Slots {
    /// Offsets of unused slots, by size.
    free: BTreeMap<usize, Vec<u64>>,
    end: u64,
}

impl Slots {
    fn take(&mut self, size: usize) -> u64 {
        let reused = self.free.get_mut(&size).and_then(Vec::pop);
        reused.unwrap_or_else(|| {
            self.end += size as u64;
            self.end - size as u64
        })
    }
}

pub struct Spill {
    directory: PathBuf,
    file: OnceLock<File>,
    slots: Mutex<Slots>,
    paused_for: AtomicU32,
    warning: Once,
}

impl Spill {
    pub fn new(directory: &Path) -> Spill {
        Spill {
            directory: directory.to_owned(),
            file: OnceLock::new(),
            slots: Mutex::default(),
            paused_for: AtomicU32::new(0),
            warning: Once::new(),
        }
    }

    /// False for a while after each failure, so that a full disk does not slow every insert.
    pub fn is_worth_trying(&self) -> bool {
        let count_down = |left: u32| left.checked_sub(1);
        (self.paused_for.fetch_update(Relaxed, Relaxed, count_down)).is_err()
    }

    /// Returns the extent that replaces `old`, or `None` if the disk refused and `old` still holds.
    pub fn append(&self, old: Extent, bytes: &[u8]) -> Option<Extent> {
        let refused = |error: &io::Error| {
            self.paused_for.store(PAUSE, Relaxed);
            self.warning.call_once(|| {
                tracing::warn!(
                    "cannot move part of the index to {}: {error}; it stays in memory, above its \
                     share, until that directory takes it",
                    self.directory.display()
                );
            });
        };
        self.try_append(old, bytes).inspect_err(refused).ok()
    }

    pub fn read(&self, extent: Extent) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; extent.len];
        self.file()?.read_exact_at(&mut bytes, extent.offset)?;
        if crc32fast::hash(&bytes) != extent.checksum {
            return Err(io::Error::other(format!(
                "the index's temporary file in {} is damaged; mount again to rebuild it",
                self.directory.display()
            )));
        }
        Ok(bytes)
    }

    pub fn release(&self, extent: Extent) {
        if !extent.is_empty() {
            let free = &mut self.slots.lock().free;
            let same_size = free.entry(slot_size(extent.len)).or_default();
            same_size.push(extent.offset);
        }
    }

    pub fn memory_bytes(&self) -> usize {
        let free = &self.slots.lock().free;
        free.values().map(Vec::capacity).sum::<usize>() * size_of::<u64>()
    }

    fn try_append(&self, old: Extent, bytes: &[u8]) -> io::Result<Extent> {
        let file = self.file()?;
        let mut checksum = crc32fast::Hasher::new_with_initial(old.checksum);
        checksum.update(bytes);
        let mut new = Extent {
            offset: old.offset,
            len: old.len + bytes.len(),
            checksum: checksum.finalize(),
        };
        if !old.is_empty() && new.len <= slot_size(old.len) {
            file.write_all_at(bytes, old.offset + old.len as u64)?;
            return Ok(new);
        }
        let all = [&self.read(old)?, bytes].concat();
        new.offset = self.slots.lock().take(slot_size(new.len));
        let written = file.write_all_at(&all, new.offset);
        self.release(if written.is_ok() { old } else { new });
        written.map(|()| new)
    }

    fn file(&self) -> io::Result<&File> {
        if let Some(file) = self.file.get() {
            return Ok(file);
        }
        let file = tempfile::tempfile_in(&self.directory)?;
        Ok(self.file.get_or_init(|| file))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flipped_byte_is_an_error_and_not_a_missed_duplicate() {
        let spill = Spill::new(&std::env::temp_dir());
        let extent = spill.append(Extent::default(), b"tag and id").unwrap();
        assert_eq!(spill.read(extent).unwrap(), b"tag and id");
        let file = spill.file().unwrap();
        file.write_all_at(b"T", extent.offset).unwrap();
        assert!(spill.read(extent).is_err());
    }
}
