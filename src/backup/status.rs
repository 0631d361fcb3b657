//! What `stat` says of a source's file, and whether that shows a change.

use std::os::fd::AsFd;
use std::time::{Duration, SystemTime};
use std::{io, thread};

use rustix::fs::{AtFlags, Stat};
use serde::{Deserialize, Serialize};

use crate::fs::{Ino, Inode, Time};

/// Times that have a fraction of a second move in steps of at most this: the kernel's tick, and exFAT's.
const FINE_TICK: Duration = Duration::from_millis(20);
/// Others move in steps of up to FAT's.
const COARSE_TICK: Duration = Duration::from_millis(2010);

/// A file's status. They sort by which file it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Status {
    pub device: u64,
    pub number: u64,
    pub mode: u32,
    pub uid: u32,
    gid: u32,
    pub links: u64,
    pub size: u64,
    /// The bytes that it takes on its disk.
    pub allocated: u64,
    node: u32,
    atime: Time,
    mtime: Time,
    ctime: Time,
}

impl From<Stat> for Status {
    #[allow(clippy::unnecessary_cast, reason = "the types differ by architecture")]
    fn from(stat: Stat) -> Status {
        let time = |seconds, nanos| Time { seconds, nanos };
        Status {
            device: stat.st_dev,
            number: stat.st_ino,
            mode: stat.st_mode,
            uid: stat.st_uid,
            gid: stat.st_gid,
            links: stat.st_nlink as u64,
            size: stat.st_size as u64,
            allocated: (stat.st_blocks as u64).saturating_mul(512),
            node: stat.st_rdev as u32,
            atime: time(stat.st_atime, stat.st_atime_nsec as u32),
            mtime: time(stat.st_mtime, stat.st_mtime_nsec as u32),
            ctime: time(stat.st_ctime, stat.st_ctime_nsec as u32),
        }
    }
}

impl Status {
    pub fn at(directory: impl AsFd, name: &[u8], follows: bool) -> io::Result<Status> {
        let flags = if follows {
            AtFlags::empty()
        } else {
            AtFlags::SYMLINK_NOFOLLOW
        };
        Ok(rustix::fs::statat(directory, name, flags)?.into())
    }

    pub fn of(file: impl AsFd) -> io::Result<Status> {
        Ok(rustix::fs::fstat(file)?.into())
    }

    pub fn format(&self) -> u32 {
        self.mode & libc::S_IFMT
    }

    pub fn is_dir(&self) -> bool {
        self.format() == libc::S_IFDIR
    }

    pub fn identity(&self) -> (u64, u64) {
        (self.device, self.number)
    }

    /// The inode for it, with one name, and none of the sums of its rows.
    ///
    /// Only a directory has a parent. Any other inode has in that field its number at the source.
    pub fn inode(&self) -> Inode {
        Inode {
            mode: self.mode,
            uid: self.uid,
            gid: self.gid,
            links: 1,
            size: self.size,
            atime: self.atime,
            mtime: self.mtime,
            ctime: self.ctime,
            parent: Ino(self.number % (Ino::SNAPSHOTS.0 - 1) + 1),
            device: self.node,
            ..Inode::default()
        }
    }

    /// Whether the file is as it was when it had this inode. Whoever can set a file's mtime back cannot
    /// set its ctime.
    pub fn is_as(&self, old: &Inode) -> bool {
        let marks = |it: &Inode| {
            (
                it.mode, it.uid, it.gid, it.size, it.mtime, it.ctime, it.parent,
            )
        };
        marks(&self.inode()) == marks(old)
    }

    /// Waits until a further change is sure to give the file another ctime. What is read after that is
    /// all that has ever had this status.
    pub fn await_next_tick(&self) {
        let tick = if self.ctime.nanos == 0 {
            COARSE_TICK
        } else {
            FINE_TICK
        };
        let next = SystemTime::from(self.ctime).checked_add(tick);
        let left = next.and_then(|next| next.duration_since(SystemTime::now()).ok());
        // A time that is further ahead is from another clock, which will not give it again soon.
        if let Some(left) = left.filter(|&left| left <= tick) {
            thread::sleep(left);
        }
    }
}
