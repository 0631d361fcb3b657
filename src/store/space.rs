//! Keeps room on the disk for commits, deletions and reclaiming, which must work when it is full.

use std::io;
use std::sync::Arc;

use super::disk::{Disk, Room, if_present};
use super::{Error, Result};

/// Real blocks to give up when something else has filled the disk.
const BALLAST: &str = "reserve";
pub const BALLAST_SIZE: u64 = 1 << 20;

pub struct Space {
    disk: Arc<dyn Disk>,
    /// Users' data and names may not take the disk's last bytes.
    reserve: u64,
}

impl Space {
    pub(super) fn new(disk: Arc<dyn Disk>) -> io::Result<Space> {
        let reserve = (disk.room()?.total / 16).clamp(6 << 20, 256 << 20);
        Ok(Space { disk, reserve })
    }

    /// Small enough that a pack can be rewritten within the reserve.
    pub(super) fn pack_size(&self) -> u64 {
        (self.reserve / 4).min(32 << 20)
    }

    /// The disk's size, and how much of it users may still fill.
    pub fn room(&self) -> Result<Room> {
        let room = self.disk.room()?;
        Ok(Room { free: room.free.saturating_sub(self.reserve), ..room })
    }

    pub fn is_tight(&self) -> Result<bool> {
        Ok(self.room()?.free < self.reserve)
    }

    pub fn require(&self, bytes: u64) -> Result<()> {
        if self.room()?.free > bytes { Ok(()) } else { Err(Error::NoSpace) }
    }

    /// False if there was none.
    pub(super) fn drop_ballast(&self) -> io::Result<bool> {
        Ok(if_present(self.disk.remove(BALLAST))?.is_some())
    }

    pub(super) fn restore_ballast(&self) -> Result<()> {
        if self.disk.usage(BALLAST)? < BALLAST_SIZE && self.require(BALLAST_SIZE).is_ok() {
            // Noise, so that a compressing file system below has to set the room aside too.
            let mut noise = vec![0; BALLAST_SIZE as usize];
            fastrand::fill(&mut noise);
            self.disk.create(BALLAST)?.write_at(&noise, 0)?;
        }
        Ok(())
    }
}
