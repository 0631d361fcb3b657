//! The steps by which a restore changes the live tree.

use serde::{Deserialize, Serialize};

use crate::fs::directory::{self, Name};
use crate::fs::error::Result;
use crate::fs::extents::{Extent, segments_of, upkeep};
use crate::fs::inode::{self, Ino, Inode, Time};
use crate::fs::xattr;
use crate::meta::{RowsExt, Txn};

/// A name in a live directory.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Place {
    pub directory: Ino,
    #[serde(with = "serde_bytes")]
    pub name: Vec<u8>,
    /// Whether the directory is outside what is restored. A change of the name then counts for its
    /// modification time, as any other would.
    pub is_top: bool,
}

/// The fields of an inode that a restore gives back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Status {
    mode: u32,
    uid: u32,
    gid: u32,
    size: u64,
    atime: Time,
    mtime: Time,
}

/// One change of a few rows. `copy` is a staged inode.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Step {
    /// Has the name lead to this inode, or to none. A directory that loses its name keeps its entries.
    Name { place: Place, ino: Option<Ino> },
    /// Trades a segment of a file for that of its copy.
    Segment { ino: Ino, copy: Ino, number: u64 },
    /// Gives an inode an extended attribute of its copy, or takes away one that the copy lacks.
    Attribute { ino: Ino, copy: Ino, name: Vec<u8> },
    /// It follows the other steps of that inode.
    Status { ino: Ino, status: Status },
}

impl From<&Inode> for Status {
    fn from(inode: &Inode) -> Status {
        Status {
            mode: inode.mode,
            uid: inode.uid,
            gid: inode.gid,
            size: inode.size,
            atime: inode.atime,
            mtime: inode.mtime,
        }
    }
}

impl Step {
    pub fn take(&self, txn: &mut Txn, salt: &[u8; 16]) -> Result<()> {
        // A repair may have come between a crash and the rest of the steps.
        for ino in self.inodes() {
            if txn.get(&ino.inode())?.is_none() {
                return Ok(());
            }
        }
        match *self {
            Step::Name { ref place, ino } => set_name(txn, salt, place, ino),
            Step::Segment { ino, copy, number } => trade_segment(txn, [ino, copy], number),
            Step::Attribute {
                ino,
                copy,
                ref name,
            } => {
                let value = xattr::get(txn, copy, &inode::load(txn, copy)?, name)?;
                change(txn, ino, |txn, inode| {
                    xattr::set(txn, ino, inode, name, value.as_deref())
                })
            }
            Step::Status { ino, status } => change(txn, ino, |_, inode| {
                (inode.mode, inode.uid, inode.gid) = (status.mode, status.uid, status.gid);
                (inode.atime, inode.mtime) = (status.atime, status.mtime);
                if inode.is_file() {
                    inode.size = status.size;
                }
                Ok(())
            }),
        }
    }

    /// The inodes that it needs.
    pub fn inodes(&self) -> impl Iterator<Item = Ino> {
        let (first, second) = match *self {
            Step::Name { ref place, ino } => (place.directory, ino),
            Step::Segment { ino, copy, .. } | Step::Attribute { ino, copy, .. } => {
                (ino, Some(copy))
            }
            Step::Status { ino, .. } => (ino, None),
        };
        std::iter::once(first).chain(second)
    }
}

/// Changes an inode, and its change time.
fn change(
    txn: &mut Txn,
    ino: Ino,
    change: impl FnOnce(&mut Txn, &mut Inode) -> Result<()>,
) -> Result<()> {
    let changed = inode::update(txn, ino, |txn, inode| {
        inode.ctime = Time::now();
        change(txn, inode)
    });
    changed.map(drop)
}

fn set_name(txn: &mut Txn, salt: &[u8; 16], place: &Place, ino: Option<Ino>) -> Result<()> {
    let name = Name::new(salt, place.directory, &place.name)?;
    change(txn, place.directory, |txn, parent| {
        if place.is_top {
            parent.touch();
        }
        if let Some((slot, old)) = name.find(txn)? {
            txn.delete(&directory::entries(place.directory).at(slot));
            directory::count(parent, &old, -1)?;
            change(txn, old.ino, |_, inode| {
                inode.lose_name();
                Ok(())
            })?;
        }
        let Some(ino) = ino else { return Ok(()) };
        change(txn, ino, |txn, inode| {
            match inode.is_dir() {
                true => (inode.links, inode.parent) = (2, place.directory),
                false => inode.links += 1,
            }
            directory::count(parent, &name.put(txn, ino, inode.mode)?, 1)
        })
    })
}

/// The rows change places, so no count of a chunk changes.
fn trade_segment(txn: &mut Txn, [first, second]: [Ino; 2], number: u64) -> Result<()> {
    let ours = txn.get(&segments_of(first).at(number))?;
    let theirs = txn.get(&segments_of(second).at(number))?;
    for (ino, lost, gained) in [(first, &ours, &theirs), (second, &theirs, &ours)] {
        let [before, after] = [lost, gained].map(|segment| {
            segment
                .as_ref()
                .map_or(Ok(Vec::new()), |it| it.extents(txn, number))
        });
        let (before, after) = (before?, after?);
        let bytes = |extents: &[Extent]| extents.iter().map(|extent| extent.len).sum::<u64>();
        txn.set(&segments_of(ino).at(number), gained.as_ref());
        upkeep::set_dead_bytes(txn, ino, number, 0)?;
        change(txn, ino, |_, inode| {
            inode.mapped = (inode.mapped + bytes(&after)).saturating_sub(bytes(&before));
            inode.size = inode.size.max(after.last().map_or(0, Extent::end));
            Ok(())
        })?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::meta::encode;

    /// A crash leaves steps in the store, and a later version must take them.
    #[test]
    fn steps_are_stored_as_the_format_says() {
        let (ino, copy, name) = (Ino(1), Ino(2), b"n".to_vec());
        let place = Place {
            directory: ino,
            name: name.clone(),
            is_top: true,
        };
        let time = |seconds, nanos| Time { seconds, nanos };
        let status = Status {
            mode: 3,
            uid: 4,
            gid: 5,
            size: 6,
            atime: time(7, 8),
            mtime: time(9, 10),
        };
        let (linked, number) = (Some(copy), 3);
        for (step, bytes) in [
            (
                Step::Name { place, ino: linked },
                &[0, 1, 1, b'n', 1, 1, 2][..],
            ),
            (Step::Segment { ino, copy, number }, &[1, 1, 2, 3]),
            (Step::Attribute { ino, copy, name }, &[2, 1, 2, 1, b'n']),
            (
                Step::Status { ino, status },
                &[3, 1, 3, 4, 5, 6, 14, 8, 18, 10],
            ),
        ] {
            assert_eq!(encode(&step), bytes);
        }
    }
}
