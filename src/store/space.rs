//! Keeps room on the disk for commits, deletions and reclaiming, which must work when it is full.

use std::io;
use std::sync::Arc;

use super::disk::{Disk, Room, if_present};
use super::{Error, Result};

/// Real blocks to give up when something else has filled the disk.
const BALLAST: &str = "reserve";
/// A larger store has a 1,024th of its size, up to [`MOST_BALLAST`].
pub const BALLAST_SIZE: u64 = 256 << 10;
const MOST_BALLAST: u64 = 16 << 20;
/// What reclaiming leaves free for the commit that ends it.
const FOR_A_COMMIT: u64 = 128 << 10;

pub struct Space {
    disk: Arc<dyn Disk>,
    /// Users' data and names may not take the disk's last bytes.
    reserve: u64,
}

pub(super) fn reserve_of(disk: Room) -> u64 {
    (disk.total / 16).clamp(6 << 20, 256 << 20)
}

impl Space {
    pub(super) fn new(disk: Arc<dyn Disk>) -> io::Result<Space> {
        let reserve = reserve_of(disk.room()?);
        Ok(Space { disk, reserve })
    }

    /// Small enough that a pack can be rewritten within the reserve.
    pub(super) fn pack_size(&self) -> u64 {
        (self.reserve / 4).min(32 << 20)
    }

    /// The disk's size, and how much of it users may still fill.
    pub fn room(&self) -> Result<Room> {
        let room = self.disk.room()?;
        Ok(Room {
            free: room.free.saturating_sub(self.reserve),
            ..room
        })
    }

    pub fn is_tight(&self) -> Result<bool> {
        Ok(self.room()?.free < self.reserve)
    }

    /// Whether something else has taken most of the reserve. What is left is then kept for intents,
    /// which take far less room than a checkpoint or the second copy.
    pub fn is_exhausted(&self) -> Result<bool> {
        Ok(self.disk.room()?.free < self.reserve / 4)
    }

    pub fn require(&self, bytes: u64) -> Result<()> {
        if self.room()?.free > bytes {
            Ok(())
        } else {
            Err(Error::NoSpace)
        }
    }

    /// False if there was none.
    pub(super) fn drop_ballast(&self) -> io::Result<bool> {
        Ok(if_present(self.disk.remove(BALLAST))?.is_some())
    }

    /// Whether reclaiming may write `bytes`, from the reserve and if need be from the ballast.
    pub(super) fn can_spare(&self, bytes: u64) -> io::Result<bool> {
        let lacking = (bytes + FOR_A_COMMIT).saturating_sub(self.disk.room()?.free);
        Ok(lacking == 0 || (lacking <= self.disk.usage(BALLAST)? && self.drop_ballast()?))
    }

    /// `stored` is the size of the store's data.
    pub(super) fn restore_ballast(&self, stored: u64) -> Result<()> {
        let size = 1 << (stored / 1024).clamp(BALLAST_SIZE, MOST_BALLAST).ilog2();
        let has = self.disk.usage(BALLAST)?;
        if !(size..4 * size).contains(&has) && self.require(size).is_ok() {
            // Noise, so that a compressing file system below has to set the room aside too.
            let (file, mut noise) = (self.disk.create(BALLAST)?, vec![0; BALLAST_SIZE as usize]);
            for offset in (0..size).step_by(noise.len()) {
                fastrand::fill(&mut noise);
                file.write_at(&noise, offset)?;
            }
        }
        Ok(())
    }
}
