//! Keeps space on the disk for commits, deletions and reclaiming, which must work when it is full.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use super::{Account, Capacity, Disk, if_present};
use crate::base::{Error, Result};

/// Real blocks to give up when something else has filled the disk.
const RESERVE_FILE: &str = "reserve";
/// The least. A store with more data or a larger database has more.
const RESERVE_FILE_SIZE: u64 = 256 << 10;
const MOST_RESERVE_FILE: u64 = 16 << 20;
/// What reclaiming leaves free for the commit that ends it.
const FOR_A_COMMIT: u64 = 128 << 10;

/// Decides what may still be written to a disk that is filling up.
pub struct Space {
    disk: Arc<dyn Disk>,
    /// Users' data and names may not take the disk's last bytes.
    reserve: AtomicU64,
    /// The last answer of [`Self::is_exhausted`].
    was_exhausted: AtomicBool,
}

pub fn reserve_of(disk: Capacity) -> u64 {
    (disk.total / 16).clamp(6 << 20, 256 << 20)
}

impl Space {
    pub fn new(disk: Arc<dyn Disk>) -> io::Result<Space> {
        let reserve = reserve_of(disk.capacity()?);
        Ok(Space {
            disk,
            reserve: AtomicU64::new(reserve),
            was_exhausted: AtomicBool::new(false),
        })
    }

    fn reserve(&self) -> u64 {
        self.reserve.load(Relaxed)
    }

    /// Has the store behave as on a disk of that size, or with `None` as on its real one.
    pub fn set_limit(&self, account: Option<Account>) -> io::Result<()> {
        self.disk.set_limit(account);
        self.reserve
            .store(reserve_of(self.disk.capacity()?), Relaxed);
        Ok(())
    }

    /// Small enough that a pack can be rewritten within the reserve.
    pub fn pack_size(&self) -> u64 {
        (self.reserve() / 4).min(32 << 20)
    }

    /// The disk's size, and how much of it users may still fill.
    pub fn capacity(&self) -> Result<Capacity> {
        let space = self.disk.capacity()?;
        Ok(Capacity {
            free: space.free.saturating_sub(self.reserve()),
            ..space
        })
    }

    /// The log is kept below this, so that it fits several times over within the reserve or, once
    /// that is seen to be taken, within the reserve file.
    pub fn log_size(&self) -> u64 {
        match self.was_exhausted.load(Relaxed) {
            true => RESERVE_FILE_SIZE / 16,
            false => self.reserve() / 8,
        }
    }

    /// What is free on the disk, the reserve included.
    pub fn free_with_reserve(&self) -> Result<u64> {
        Ok(self.disk.capacity()?.free)
    }

    /// Runs `write` once more if giving up the reserve file frees space for it. What it leaves is
    /// taken back at once, before the program that has filled the disk gets it.
    pub fn with_reserve_file<T>(&self, mut write: impl FnMut() -> Result<T>) -> Result<T> {
        let result = write();
        if !matches!(result, Err(Error::NoSpace)) {
            return result;
        }
        let size = self.disk.usage(RESERVE_FILE)?;
        if !self.release_reserve_file()? {
            return result;
        }
        let result = write();
        // This is expected to fail before its end.
        let _ = self.write_reserve_file(size);
        result
    }

    /// Whether so little is left that dead space should be reclaimed at any cost.
    pub fn is_tight(&self) -> Result<bool> {
        Ok(self.capacity()?.free < self.reserve())
    }

    /// Whether something else has taken most of the reserve. What is left is then kept for
    /// commits, and the metadata backup waits.
    pub fn is_exhausted(&self) -> Result<bool> {
        let is_exhausted = self.disk.capacity()?.free < self.reserve() / 4;
        self.was_exhausted.store(is_exhausted, Relaxed);
        Ok(is_exhausted)
    }

    pub fn require(&self, bytes: u64) -> Result<()> {
        if self.capacity()?.free > bytes {
            Ok(())
        } else {
            Err(Error::NoSpace)
        }
    }

    /// The part of the reserve that is left for deleting, and for the repacking that clearly pays.
    pub fn kept_from_upkeep(&self) -> u64 {
        self.reserve() / 2
    }

    /// For work that frees space only after it has taken some. It may use the rest of the reserve,
    /// and none of what is `promised` to writes that have been accepted and are not stored yet.
    pub fn require_for_upkeep(&self, bytes: u64, promised: u64) -> Result<()> {
        if self.free_with_reserve()?.saturating_sub(promised)
            > self.kept_from_upkeep() + bytes.min(self.reserve() / 4)
        {
            Ok(())
        } else {
            Err(Error::NoSpace)
        }
    }

    /// False if there was none.
    fn release_reserve_file(&self) -> io::Result<bool> {
        Ok(if_present(self.disk.remove(RESERVE_FILE))?.is_some())
    }

    /// How much reclaiming may write without the reserve file.
    pub fn spare(&self) -> Result<u64> {
        Ok(self.free_with_reserve()?.saturating_sub(FOR_A_COMMIT))
    }

    /// Whether reclaiming may write `bytes`, from the reserve and if need be from the reserve file.
    pub fn can_spare(&self, bytes: u64) -> io::Result<bool> {
        let lacking = (bytes + FOR_A_COMMIT).saturating_sub(self.disk.capacity()?.free);
        Ok(lacking == 0
            || (lacking <= self.disk.usage(RESERVE_FILE)? && self.release_reserve_file()?))
    }

    /// Makes the smallest reserve file, if there is none.
    pub fn ensure_reserve_file(&self) -> Result<()> {
        if self.disk.usage(RESERVE_FILE)? == 0 {
            self.restore_reserve_file(0, 0)
        } else {
            Ok(())
        }
    }

    /// Takes the sizes of the store's data and of its database.
    pub fn restore_reserve_file(&self, stored: u64, database: u64) -> Result<()> {
        // A save in a deeper tree takes more new pages before it frees any.
        let least = (database / 4).clamp(RESERVE_FILE_SIZE, 2 * RESERVE_FILE_SIZE);
        let size = 1 << (stored / 1024).clamp(least, MOST_RESERVE_FILE).ilog2();
        let has = self.disk.usage(RESERVE_FILE)?;
        if !(size..4 * size).contains(&has) && self.require(size).is_ok() {
            self.write_reserve_file(size)?;
        }
        Ok(())
    }

    /// It holds noise, so that a compressing file system below has to set the space aside too.
    fn write_reserve_file(&self, size: u64) -> io::Result<()> {
        let file = self.disk.create(RESERVE_FILE)?;
        let mut noise = vec![0; 16 << 10];
        for offset in (0..size).step_by(noise.len()) {
            fastrand::fill(&mut noise);
            file.write_at(&noise, offset)?;
        }
        Ok(())
    }
}
