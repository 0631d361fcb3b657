//! Real blocks to give up when something else has filled the disk.
//!
//! The program that has filled it may take whatever becomes free. So the file is given up only for a
//! write that has failed, and a slice at a time where that will do.

use std::io;
use std::sync::Arc;

use crate::base::{Error, Result};
use crate::disk::Disk;

const NAME: &str = "reserve";
/// A store with more data or a larger database has more.
pub const LEAST_SIZE: u64 = 256 << 10;
const MOST_SIZE: u64 = 16 << 20;
const SLICE: u64 = 16 << 10;

/// The reserve file of a store's directory, which may be missing.
pub struct ReserveFile(Arc<dyn Disk>);

/// What the file should take beside so much stored data and so large a database.
pub fn size_for(stored: u64, database: u64) -> u64 {
    // A save in a deeper tree takes more new pages before it frees any.
    let least = (database / 4).clamp(LEAST_SIZE, 2 * LEAST_SIZE);
    1 << (stored / 1024).clamp(least, MOST_SIZE).ilog2()
}

impl ReserveFile {
    pub fn on(disk: Arc<dyn Disk>) -> ReserveFile {
        ReserveFile(disk)
    }

    pub fn size(&self) -> io::Result<u64> {
        self.0.usage(NAME)
    }

    /// Frees at least `bytes`. False if the file does not have so many.
    pub fn give_up(&self, bytes: u64) -> io::Result<bool> {
        if self.size()? < bytes.max(1) {
            return Ok(false);
        }
        let file = self.0.open(NAME)?;
        match file
            .size()?
            .saturating_sub(bytes.max(1).next_multiple_of(SLICE))
        {
            0 => self.0.remove(NAME)?,
            rest => file.resize(rest)?,
        }
        Ok(true)
    }

    /// Runs a write of about `bytes`, and again for as long as the file can free that much for it.
    pub fn backing<T>(&self, bytes: u64, mut write: impl FnMut() -> Result<T>) -> Result<T> {
        loop {
            match write() {
                Err(Error::NoSpace) if self.give_up(bytes)? => {}
                result => return result,
            }
        }
    }

    /// Runs a write of unknown size, and once more if giving up the whole file frees space for it.
    /// What it leaves is taken back at once.
    pub fn all_backing<T>(&self, mut write: impl FnMut() -> Result<T>) -> Result<T> {
        let result = write();
        if !matches!(result, Err(Error::NoSpace)) {
            return result;
        }
        let size = self.size()?;
        if !self.give_up(size)? {
            return result;
        }
        let result = write();
        // This is expected to fail before its end.
        let _ = self.write(size);
        result
    }

    /// It holds noise, so that a compressing file system below has to set the space aside too.
    pub fn write(&self, size: u64) -> io::Result<()> {
        let file = self.0.create(NAME)?;
        let mut noise = vec![0; SLICE as usize];
        for offset in (0..size).step_by(noise.len()) {
            fastrand::fill(&mut noise);
            file.write_at(&noise, offset)?;
        }
        Ok(())
    }
}
