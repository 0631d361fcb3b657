//! An external merge sort, for work on more items than fit in memory.
//!
//! What does not fit goes to temporary files as sorted runs. The files have no name, so nothing is
//! left behind by a crash. They are not in the store, which may be full or read-only.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{env, io, mem, vec};

use nix::unistd::{AccessFlags, access};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::error::{Error, Result};
use super::text;
use crate::crypto::{Cipher, Place};

/// This many runs are merged into one of the next level.
const FAN_IN: usize = 64;
/// Items that are written and read at a time.
const BLOCK: usize = 256;

/// What can be sorted.
pub trait Item: Ord + Serialize + DeserializeOwned {}

impl<T: Ord + Serialize + DeserializeOwned> Item for T {}

/// Takes items in any order.
pub struct Sorter<T> {
    buffer: Vec<T>,
    capacity: usize,
    levels: Vec<Level>,
}

/// Gives a sorter's items in rising order.
pub struct Sorted<T> {
    runs: Vec<Run<T>>,
    /// The first item of each run that has one, and the number of that run.
    firsts: BinaryHeap<Reverse<(T, usize)>>,
}

/// Runs of about one length, which share a file. A run is blocks, each preceded by its length.
struct Level {
    file: Arc<Spill>,
    runs: Vec<Range<u64>>,
}

/// A temporary file, encrypted with a key that is never stored.
struct Spill {
    file: File,
    cipher: Cipher,
}

struct Run<T> {
    block: vec::IntoIter<T>,
    unread: Option<(Arc<Spill>, Range<u64>)>,
}

/// `/tmp` is often in memory, so it is the last choice.
fn directory() -> PathBuf {
    let on_disk = Path::new("/var/tmp");
    if env::var_os("TMPDIR").is_none() && access(on_disk, AccessFlags::W_OK).is_ok() {
        return on_disk.into();
    }
    env::temp_dir()
}

/// Keeps a failure of a temporary file from passing for one of the store.
fn failed(error: io::Error) -> Error {
    Error::Io(io::Error::other(format!(
        "cannot use a temporary file in {}, which TMPDIR chooses ({})",
        text::printable(directory()),
        text::cause(&error)
    )))
}

impl<T: Item> Sorter<T> {
    /// It keeps about `memory` bytes of items.
    pub fn new(memory: usize) -> Sorter<T> {
        Sorter {
            buffer: Vec::new(),
            capacity: (memory / size_of::<T>()).max(4),
            levels: Vec::new(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.buffer.is_empty() && self.levels.is_empty()
    }

    pub fn push(&mut self, item: T) -> Result<()> {
        if self.buffer.len() == self.capacity {
            self.spill()?;
        }
        self.buffer.push(item);
        Ok(())
    }

    /// Takes all items out, and leaves the sorter as new.
    pub fn sorted(&mut self) -> Result<Sorted<T>> {
        let mut runs = vec![self.take_buffer()];
        for level in self.levels.drain(..) {
            runs.extend(level.into_runs());
        }
        Sorted::merging(runs)
    }

    fn take_buffer(&mut self) -> Run<T> {
        self.buffer.sort_unstable();
        Run {
            block: mem::take(&mut self.buffer).into_iter(),
            unread: None,
        }
    }

    fn spill(&mut self) -> Result<()> {
        let mut runs = vec![self.take_buffer()];
        for number in 0.. {
            if number == self.levels.len() {
                self.levels.push(Level::new()?);
            }
            let level = &mut self.levels[number];
            level.append(Sorted::merging(runs)?)?;
            if level.runs.len() < FAN_IN {
                break;
            }
            runs = mem::replace(level, Level::new()?).into_runs();
        }
        Ok(())
    }
}

impl Level {
    fn new() -> Result<Level> {
        Ok(Level {
            file: Arc::new(Spill {
                file: tempfile::tempfile_in(directory()).map_err(failed)?,
                cipher: Cipher::random(),
            }),
            runs: Vec::new(),
        })
    }

    fn append<T: Item>(&mut self, mut items: Sorted<T>) -> Result<()> {
        let start = self.runs.last().map_or(0, |last| last.end);
        let mut end = start;
        let mut block = Vec::new();
        while let Some(item) = items.pop()? {
            block.push(item);
            if block.len() == BLOCK || items.peek().is_none() {
                end += write_block(&self.file, end, &block).map_err(failed)?;
                block.clear();
            }
        }
        self.runs.push(start..end);
        Ok(())
    }

    fn into_runs<T>(self) -> Vec<Run<T>> {
        let run = |bytes| Run {
            block: Vec::new().into_iter(),
            unread: Some((self.file.clone(), bytes)),
        };
        self.runs.iter().cloned().map(run).collect()
    }
}

fn place_of(offset: u64) -> Place {
    Place::Block {
        file: 0,
        number: offset,
    }
}

/// Returns the bytes written.
fn write_block<T: Item>(
    Spill { file, cipher }: &Spill,
    offset: u64,
    items: &[T],
) -> io::Result<u64> {
    let encoded = postcard::to_stdvec(items).map_err(io::Error::other)?;
    let encoded = cipher.sealed(place_of(offset), &encoded);
    let bytes = [&(encoded.len() as u32).to_le_bytes()[..], &encoded].concat();
    file.write_all_at(&bytes, offset)?;
    Ok(bytes.len() as u64)
}

/// Moves `offset` past the block.
fn read_block<T: Item>(Spill { file, cipher }: &Spill, offset: &mut u64) -> io::Result<Vec<T>> {
    let place = place_of(*offset);
    let mut length = [0; 4];
    file.read_exact_at(&mut length, *offset)?;
    *offset += length.len() as u64;
    let mut encoded = vec![0; u32::from_le_bytes(length) as usize];
    file.read_exact_at(&mut encoded, *offset)?;
    *offset += encoded.len() as u64;
    let encoded = cipher
        .opened(place, &encoded)
        .ok_or(io::ErrorKind::InvalidData)?;
    postcard::from_bytes(&encoded).map_err(io::Error::other)
}

impl<T: Item> Run<T> {
    fn pop(&mut self) -> Result<Option<T>> {
        if self.block.len() == 0
            && let Some((file, bytes)) = &mut self.unread
            && !bytes.is_empty()
        {
            let block = read_block(file, &mut bytes.start).map_err(failed)?;
            self.block = block.into_iter();
        }
        Ok(self.block.next())
    }
}

impl<T: Item> Sorted<T> {
    fn merging(mut runs: Vec<Run<T>>) -> Result<Sorted<T>> {
        let mut firsts = BinaryHeap::new();
        for (number, run) in runs.iter_mut().enumerate() {
            if let Some(first) = run.pop()? {
                firsts.push(Reverse((first, number)));
            }
        }
        Ok(Sorted { runs, firsts })
    }

    pub fn peek(&self) -> Option<&T> {
        self.firsts.peek().map(|Reverse((item, _))| item)
    }

    pub fn pop(&mut self) -> Result<Option<T>> {
        let Some(Reverse((item, run))) = self.firsts.pop() else {
            return Ok(None);
        };
        if let Some(next) = self.runs[run].pop()? {
            self.firsts.push(Reverse((next, run)));
        }
        Ok(Some(item))
    }

    pub fn pop_if(&mut self, is_wanted: impl FnOnce(&T) -> bool) -> Result<Option<T>> {
        if self.peek().is_some_and(is_wanted) {
            self.pop()
        } else {
            Ok(None)
        }
    }

    /// Takes the items at the front that are equal to `item`, and says how many there were.
    pub fn pop_all(&mut self, item: &T) -> Result<u64> {
        let mut count = 0;
        while self.pop_if(|next| next == item)?.is_some() {
            count += 1;
        }
        Ok(count)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn items_come_out_in_order_however_many_levels_they_fill() {
        let mut rng = fastrand::Rng::with_seed(1);
        for (count, levels) in [(0, 0), (4, 0), (5, 1), (300, 2), (20_000, 3)] {
            let mut items: Vec<u64> = (0..count).map(|_| rng.u64(..5000)).collect();
            let mut sorter = Sorter::new(0);
            for &item in &items {
                sorter.push(item).unwrap();
            }
            assert_eq!(sorter.levels.len(), levels);
            let mut sorted = sorter.sorted().unwrap();
            assert!(sorter.is_empty());
            items.sort_unstable();
            let found: Vec<u64> = std::iter::from_fn(|| sorted.pop().unwrap()).collect();
            assert_eq!(found, items);
        }
    }
}
