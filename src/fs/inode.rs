//! Inodes, and the keys of all rows in the tree.

use std::fmt;
use std::sync::LazyLock;
use std::time::{Duration, SystemTime};

use nix::errno::Errno;
use serde::{Deserialize, Serialize};

use super::error::Result;
use super::error::{MOST_SNAPSHOTS, require};
use crate::meta::{Key, List, Rows, RowsExt, State, Table, Txn, take_number};

/// The bits of an inode number that count within one tree.
const TREE_BITS: u32 = MOST_SNAPSHOTS.leading_zeros();

/// Of the inodes that this process makes.
pub(super) static GENERATION: LazyLock<u16> = LazyLock::new(|| fastrand::u16(..));

/// An inode number. None that was committed is ever used again. Users see an inode of a snapshot
/// with that snapshot's number in the high bits.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Ino(pub u64);

/// What follows the inode number in a key of the tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    Inode,
    Entries,
    Extents,
    Attributes,
    /// Only of [`Ino::COMMON`].
    Snapshots = crate::store::image::SNAPSHOTS as isize,
}

impl Ino {
    /// Owns the rows that belong to no one file.
    pub const COMMON: Ino = Ino(0);
    pub const ROOT: Ino = Ino(1);
    /// The directory that shows the snapshots. It has no rows, and every inode that has is below it.
    pub const SNAPSHOTS: Ino = Ino((1 << TREE_BITS) - 1);

    pub fn root_of(snapshot: u64) -> Ino {
        Ino(snapshot << TREE_BITS | Ino::ROOT.0)
    }

    /// The number of the snapshot that it is in.
    pub fn snapshot(self) -> Option<u64> {
        Some(self.0 >> TREE_BITS).filter(|&number| number > 0)
    }

    pub fn within_its_tree(self) -> Ino {
        Ino(self.0 & Ino::SNAPSHOTS.0)
    }

    /// The inode that has this number in the tree of `other`.
    pub fn beside(self, other: Ino) -> Ino {
        Ino(other.0 & !Ino::SNAPSHOTS.0 | self.0)
    }

    pub fn require_live(self) -> Result<()> {
        require(self < Ino::SNAPSHOTS, Errno::EROFS)
    }

    pub fn key<V>(self, part: Part) -> Key<V> {
        Key::new(Table::Tree).at(self.0).with(&[part as u8])
    }

    pub fn inode(self) -> Key<Inode> {
        self.key(Part::Inode)
    }

    /// Splits a key of the tree, given without its table.
    pub fn parse_key(mut key: &[u8]) -> Option<(Ino, Part, &[u8])> {
        let ino = Ino(take_number(&mut key)?);
        let (&part, rest) = key.split_first()?;
        let parts = [
            Part::Inode,
            Part::Entries,
            Part::Extents,
            Part::Attributes,
            Part::Snapshots,
        ];
        Some((ino, *parts.get(usize::from(part))?, rest))
    }
}

impl fmt::Display for Ino {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A time stamp.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Time {
    /// Since 1970, rounded down.
    pub seconds: i64,
    pub nanos: u32,
}

impl Time {
    pub fn now() -> Time {
        SystemTime::now().into()
    }

    /// The date and the time of day in a zone, to the second.
    pub fn in_zone(self, zone: &jiff::tz::TimeZone) -> jiff::ZonedDateTime {
        let instant = jiff::Timestamp::from_second(self.seconds).unwrap_or_default();
        instant.to_zoned_datetime(zone.clone())
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Time {
        let nanos = match time.duration_since(SystemTime::UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        Time {
            seconds: nanos.div_euclid(1_000_000_000) as i64,
            nanos: nanos.rem_euclid(1_000_000_000) as u32,
        }
    }
}

impl From<Time> for SystemTime {
    fn from(time: Time) -> SystemTime {
        let epoch = SystemTime::UNIX_EPOCH;
        let seconds = Duration::from_secs(time.seconds.unsigned_abs());
        let whole = if time.seconds < 0 {
            epoch.checked_sub(seconds)
        } else {
            epoch.checked_add(seconds)
        };
        whole
            .and_then(|whole| whole.checked_add(Duration::from_nanos(time.nanos.into())))
            .unwrap_or(epoch)
    }
}

/// A file, directory or other node, without its names and data.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Inode {
    /// The type and the permissions, as in `st_mode`.
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub links: u32,
    /// A file's bytes, or a directory's entries.
    pub size: u64,
    /// The bytes of a file that are not holes.
    pub mapped: u64,
    pub atime: Time,
    pub mtime: Time,
    pub ctime: Time,
    /// The length of its list of extended attributes. Zero saves looking for any.
    pub attribute_names: u32,
    /// Of a directory.
    pub parent: Ino,
    /// Of a device node. A directory has [`Inode::ON_THE_WAY`] here, or zero.
    pub device: u32,
    /// Of a symbolic link.
    #[serde(with = "serde_bytes")]
    pub target: Vec<u8>,
    /// Tells it from an inode of the same number that a crash took back, for file handles.
    pub generation: u16,
}

impl Inode {
    /// Marks a snapshot's directory that has only the names which lead to what was to be stored.
    pub const ON_THE_WAY: u32 = 1;

    pub fn new(mode: u32, uid: u32, gid: u32) -> Inode {
        let now = Time::now();
        Inode {
            mode,
            uid,
            gid,
            atime: now,
            mtime: now,
            ctime: now,
            ..Inode::default()
        }
    }

    pub fn format(&self) -> u32 {
        self.mode & libc::S_IFMT
    }

    pub fn is_dir(&self) -> bool {
        self.format() == libc::S_IFDIR
    }

    pub fn is_file(&self) -> bool {
        self.format() == libc::S_IFREG
    }

    /// Whether it is a directory whose other names its snapshot says nothing about.
    pub fn is_on_the_way(&self) -> bool {
        self.is_dir() && self.device == Inode::ON_THE_WAY
    }

    /// Counts one name less. A directory has only one.
    pub(super) fn lose_name(&mut self) {
        self.links = match self.is_dir() {
            true => 0,
            false => self.links.saturating_sub(1),
        };
    }

    /// For a write that was made at `time`, and has been in a buffer since.
    pub(super) fn note_write_at(&mut self, time: Option<Time>) {
        if let Some(time) = time {
            self.mtime = time;
            self.ctime = self.ctime.max(time);
        }
    }

    pub(super) fn touch(&mut self) {
        self.mtime = Time::now();
        self.ctime = self.mtime;
    }
}

/// What the tree holds. Files that are deleted but still open are not counted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TreeStats {
    pub files: u64,
    pub inodes: u64,
    pub logical_bytes: u64,
}

impl TreeStats {
    pub fn of(inode: Option<&Inode>) -> TreeStats {
        inode
            .filter(|inode| inode.links > 0)
            .map_or(TreeStats::default(), |inode| TreeStats {
                files: inode.is_file().into(),
                inodes: 1,
                logical_bytes: inode.mapped,
            })
    }

    /// Clones can take the bytes past any limit, so the sums wrap.
    pub fn replace(&mut self, old: TreeStats, new: TreeStats) {
        self.files = self.files.wrapping_sub(old.files).wrapping_add(new.files);
        self.inodes = self
            .inodes
            .wrapping_sub(old.inodes)
            .wrapping_add(new.inodes);
        self.logical_bytes = self
            .logical_bytes
            .wrapping_sub(old.logical_bytes)
            .wrapping_add(new.logical_bytes);
    }
}

pub fn tree_stats() -> Key<TreeStats> {
    Key::state(State::Files)
}

/// The last number given to an inode or a shared segment.
pub fn last_number() -> Key<u64> {
    Key::state(State::LastNumber)
}

/// Inodes with no name left, which are still open or wait to be purged. A restore that
/// stops can leave directories here that are not empty.
pub fn orphans() -> Key<()> {
    Key::list(List::Orphans)
}

pub fn load(rows: &dyn Rows, ino: Ino) -> Result<Inode> {
    Ok(rows.get(&ino.inode())?.ok_or(Errno::ENOENT)?)
}

pub fn take_next_number(txn: &mut Txn) -> Result<u64> {
    let number = txn.get(&last_number())?.unwrap_or(0) + 1;
    require(number < Ino::SNAPSHOTS.0, Errno::ENOSPC)?;
    txn.put(&last_number(), &number);
    Ok(number)
}

/// The one place where an inode is written, so that the totals and the list of orphans follow it.
pub fn replace(txn: &mut Txn, ino: Ino, old: Option<&Inode>, new: Option<&Inode>) -> Result<()> {
    txn.set(&ino.inode(), new);
    let is_orphan = |inode: Option<&Inode>| inode.is_some_and(|inode| inode.links == 0);
    if is_orphan(old) != is_orphan(new) {
        txn.set(&orphans().at(ino.0), is_orphan(new).then_some(&()));
    }
    if TreeStats::of(old) != TreeStats::of(new) {
        txn.update(&tree_stats(), |tree_stats| {
            tree_stats.replace(TreeStats::of(old), TreeStats::of(new))
        })?;
    }
    Ok(())
}

/// Changes an inode, and returns it as it then is.
pub fn update(
    txn: &mut Txn,
    ino: Ino,
    change: impl FnOnce(&mut Txn, &mut Inode) -> Result<()>,
) -> Result<Inode> {
    ino.require_live()?;
    let old = load(txn, ino)?;
    let mut new = old.clone();
    change(txn, &mut new)?;
    replace(txn, ino, Some(&old), Some(&new))?;
    Ok(new)
}
