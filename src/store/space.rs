//! Shares out what is free on the disk, and keeps a reserve for deleting and reclaiming, which must
//! work when it is full.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use super::reserve_file::{self, ReserveFile};
use crate::base::{Error, Result};
use crate::disk::{Account, Capacity, Disk, reserve_of};
use crate::meta::Meta;

/// What freeing leaves free for the commit that ends it.
const FOR_A_COMMIT: u64 = 128 << 10;

/// What a change is for. Each class may go deeper into the reserve than the one before.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Class {
    /// Users' data and names. They get none of the reserve.
    Data,
    /// Work that takes space before it frees any, or that protects the data. It gets half.
    Upkeep,
    /// Work that frees space, or takes none to speak of. It gets all, and the reserve file too.
    Freeing,
}

/// Leave to grow a store. The bytes that it has set aside are free again when it is dropped.
pub struct Permit {
    space: Arc<Space>,
    class: Class,
    bytes: AtomicU64,
}

/// Decides what may still be written to a disk that is filling up.
pub struct Space {
    disk: Arc<dyn Disk>,
    /// Its unsaved rows have yet to take their space.
    meta: Option<Arc<Meta>>,
    /// Users' data and names may not take the disk's last bytes.
    reserve: AtomicU64,
    /// What the permits of each class have set aside.
    promised: [AtomicU64; 3],
    /// The last answer of [`Self::is_exhausted`].
    was_exhausted: AtomicBool,
    pub(super) reserve_file: ReserveFile,
}

impl Permit {
    pub(super) fn class(&self) -> Class {
        self.class
    }

    pub(super) fn bytes(&self) -> u64 {
        self.bytes.load(SeqCst)
    }

    /// Takes over the bytes of another permit of the same class.
    pub fn absorb(&self, other: Permit) {
        assert_eq!(self.class, other.class);
        self.bytes.fetch_add(other.bytes.swap(0, SeqCst), SeqCst);
    }

    /// Gives back all but `bytes`, as the rest has been written or is not needed.
    pub fn shrink_to(&self, bytes: u64) {
        let spent = self.bytes.fetch_min(bytes, SeqCst).saturating_sub(bytes);
        if spent > 0 {
            self.space.promised[self.class as usize].fetch_sub(spent, SeqCst);
        }
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.shrink_to(0);
    }
}

impl Space {
    pub fn new(disk: Arc<dyn Disk>, meta: Option<Arc<Meta>>) -> io::Result<Space> {
        Ok(Space {
            reserve: AtomicU64::new(reserve_of(disk.capacity()?)),
            promised: Default::default(),
            was_exhausted: AtomicBool::new(false),
            reserve_file: ReserveFile::on(disk.clone()),
            disk,
            meta,
        })
    }

    fn reserve(&self) -> u64 {
        self.reserve.load(SeqCst)
    }

    /// Has the store behave as on a disk of that size, or with `None` as on its real one.
    pub(super) fn set_limit(&self, account: Option<Account>) -> io::Result<()> {
        self.disk.set_limit(account);
        (self.reserve).store(reserve_of(self.disk.capacity()?), SeqCst);
        Ok(())
    }

    /// Small enough that a pack can be rewritten within the reserve.
    pub fn pack_size(&self) -> u64 {
        (self.reserve() / 4).min(32 << 20)
    }

    /// The log is kept below this, so that it fits several times over within the reserve or, once
    /// that is seen to be taken, within the reserve file.
    pub(super) fn log_size(&self) -> u64 {
        match self.was_exhausted() {
            true => reserve_file::LEAST_SIZE / 16,
            false => self.reserve() / 8,
        }
    }

    /// The disk's size, and how much of it users may still fill.
    pub(super) fn capacity(&self) -> Result<Capacity> {
        let space = self.disk.capacity()?;
        Ok(Capacity {
            free: space.free.saturating_sub(self.reserve()),
            ..space
        })
    }

    /// What is free on the disk, the reserve included.
    pub(super) fn free(&self) -> Result<u64> {
        Ok(self.disk.capacity()?.free)
    }

    /// Whether so little is left that dead space should be reclaimed at any cost.
    pub fn is_tight(&self) -> Result<bool> {
        Ok(self.capacity()?.free < self.reserve())
    }

    /// Whether something else has taken most of the reserve. What is left is then kept for deleting.
    pub(super) fn is_exhausted(&self) -> Result<bool> {
        let is_exhausted = self.free()? < self.reserve() / 4;
        self.was_exhausted.store(is_exhausted, SeqCst);
        Ok(is_exhausted)
    }

    pub(super) fn was_exhausted(&self) -> bool {
        self.was_exhausted.load(SeqCst)
    }

    /// What a class may still take, or how far the disk is past that. The promises to deeper classes
    /// do not count, since the reserve covers those. Nor does anyone else's stand in freeing's way.
    pub(super) fn room(&self, class: Class) -> Result<i64> {
        let promised = |class: Class| self.promised[class as usize].load(SeqCst);
        let unsaved = || self.meta.as_ref().map_or(0, |meta| meta.unsaved_bytes());
        let taken = match class {
            // Each row goes to the log, and then to the database.
            Class::Data => self.reserve() + 2 * unsaved() as u64,
            Class::Upkeep => self.reserve() / 2 + promised(Class::Data),
            Class::Freeing => FOR_A_COMMIT,
        };
        let free = self.free()?.min(i64::MAX as u64);
        Ok(free as i64 - (taken + promised(class)) as i64)
    }

    /// Fails at once if the class has no room for `bytes`.
    pub(super) fn set_aside(self: &Arc<Self>, class: Class, bytes: u64) -> Result<Permit> {
        self.promised[class as usize].fetch_add(bytes, SeqCst);
        let permit = Permit {
            space: self.clone(),
            class,
            bytes: AtomicU64::new(bytes),
        };
        if class == Class::Freeing && bytes == 0 {
            return Ok(permit);
        }
        let lacking = u64::try_from(1 - self.room(class)?).unwrap_or(0);
        let is_covered =
            lacking == 0 || (class == Class::Freeing && self.reserve_file.give_up(lacking)?);
        is_covered.then_some(permit).ok_or(Error::NoSpace)
    }

    /// Makes the smallest reserve file, if there is none.
    pub(super) fn ensure_reserve_file(&self) -> Result<()> {
        match self.reserve_file.size()? {
            0 => self.restore_reserve_file(0, 0),
            _ => Ok(()),
        }
    }

    /// Brings the reserve file to the size that goes with so much stored data and so large a
    /// database, if users have that much room.
    pub(super) fn restore_reserve_file(&self, stored: u64, database: u64) -> Result<()> {
        let size = reserve_file::size_for(stored, database);
        let has = self.reserve_file.size()?;
        if !(size..4 * size).contains(&has) && self.room(Class::Data)? > size as i64 {
            self.reserve_file.write(size)?;
        }
        Ok(())
    }
}
