//! Checks each inode against its own rows.

use super::checker::{Checker, TreeRow};
use crate::base::ChunkId;
use crate::fs::directory::{Entry, Name};
use crate::fs::extents::{self, Extent, Segment, segment_numbers, segment_range};
use crate::fs::inode::{self, Part, TreeStats};
use crate::fs::snapshot::{Snapshot, holds};
use crate::fs::{Ino, Inode};
use crate::ingest::Source;
use crate::meta::{ALL, Key, RowsExt, Table, Txn, decode};
use crate::store::Result;

/// A file that lacks more segments than this is sparse, and the rest are taken for holes.
const MOST_LOST_SEGMENTS: usize = 1 << 16;

/// An inode, and what its rows add up to.
#[derive(Default)]
struct Sums {
    ino: Ino,
    inode: Option<Inode>,
    entries: u64,
    subdirectories: u32,
    mapped: u64,
    end: u64,
    attribute_names: u32,
}

pub fn check(checker: &mut Checker) -> Result<()> {
    let mut sums = Sums::default();
    let mut tree_stats = TreeStats::default();
    let mut last = Ino::ROOT.0;
    checker.scan_whole_tree("checking inodes", |checker, row| {
        let row = match row {
            Ok(row) => row,
            Err(key) => {
                let key = Key::<()>::new(Table::Tree).with(key);
                return checker.wrong_row("a row has a malformed key".into(), &key, None);
            }
        };
        if row.ino != sums.ino {
            check_sums(checker, std::mem::take(&mut sums), &mut tree_stats)?;
            sums.ino = row.ino;
        }
        last = last.max(match (row.ino, row.part) {
            (Ino::COMMON, Part::Extents) => row.number().unwrap_or(0),
            _ => row.ino.0,
        });
        let is_sound = match row.ino {
            Ino::COMMON => is_sound_common_row(&row),
            _ => sums.add(checker, &row).is_some(),
        };
        if !is_sound {
            let what = format!("inode {} has a malformed row", row.ino);
            checker.wrong_row(what, &row.ino.key::<()>(row.part).with(row.rest), None)?;
        }
        Ok(())
    })?;
    check_sums(checker, sums, &mut tree_stats)?;
    check_root(checker)?;

    if checker.rows.get(&inode::tree_stats()).ok().flatten() != Some(tree_stats) {
        let what = "the totals of files are wrong";
        checker.wrong_row(what.into(), &inode::tree_stats(), Some(&tree_stats))?;
    }
    if checker.rows.get(&inode::last_number()).ok().flatten() < Some(last) {
        // Inodes that were lost may have had the next numbers, which must not come again.
        let right = last + (1 << 32);
        let what = "the next inode number is too low";
        checker.wrong_row(what.into(), &inode::last_number(), Some(&right))?;
    }
    check_orphans(checker)
}

fn check_root(checker: &mut Checker) -> Result<()> {
    let root = checker.rows.get(&Ino::ROOT.inode()).ok().flatten();
    if root.is_some_and(|root| root.is_dir() && root.links > 0) {
        return Ok(());
    }
    let root = stand_in(libc::S_IFDIR | 0o755, 2);
    let what = "the root directory is missing";
    checker.wrong_row(what.into(), &Ino::ROOT.inode(), Some(&root))
}

fn check_orphans(checker: &mut Checker) -> Result<()> {
    let rows = checker.rows.clone();
    rows.scan(&inode::orphans(), ALL, |ino, ()| {
        let inode = rows.get(&Ino(ino).inode()).ok().flatten();
        if inode.is_none_or(|inode| inode.links > 0) {
            let what = format!("inode {ino} is wrongly listed as deleted");
            checker.wrong_row(what, &inode::orphans().at(ino), None)?;
        }
        Ok(true)
    })
}

fn is_sound_common_row(row: &TreeRow) -> bool {
    match row.part {
        Part::Snapshots if row.rest.is_empty() => decode::<u64>(row.value).is_ok(),
        Part::Snapshots if holds::is_hold(row.rest, row.value) => true,
        _ if row.number().is_none() => false,
        Part::Snapshots => decode::<Snapshot>(row.value).is_ok(),
        Part::Extents => match decode(row.value) {
            Ok(Segment::Own(packed)) => extents::unpack(&packed, 0).is_ok(),
            _ => false,
        },
        _ => false,
    }
}

impl Sums {
    /// `None` if the row makes no sense.
    fn add(&mut self, checker: &Checker, row: &TreeRow) -> Option<()> {
        match row.part {
            Part::Inode if row.rest.is_empty() => self.inode = Some(decode(row.value).ok()?),
            Part::Entries if self.inode.as_ref().is_none_or(Inode::is_dir) => {
                let entry: Entry = decode(row.value).ok()?;
                let name = Name::new(&checker.store.salt(), row.ino, &entry.name).ok()?;
                if !name.slots.contains(&row.number()?) {
                    return None;
                }
                self.entries += 1;
                self.subdirectories += u32::from(entry.is_dir());
            }
            Part::Extents if self.inode.as_ref().is_none_or(Inode::is_file) => {
                let segment: Segment = decode(row.value).ok()?;
                let extents = segment.extents(&checker.rows, row.number()?).ok()?;
                self.end = extents.last()?.end();
                self.mapped += extents.iter().map(|extent| extent.len).sum::<u64>();
            }
            Part::Attributes => {
                decode::<&[u8]>(row.value).ok()?;
                self.attribute_names += row.rest.len() as u32 + 1;
            }
            _ => return None,
        }
        Some(())
    }
}

fn check_sums(checker: &mut Checker, sums: Sums, tree_stats: &mut TreeStats) -> Result<()> {
    let ino = sums.ino;
    if ino == Ino::COMMON {
        return Ok(());
    }
    let mut right = match &sums.inode {
        Some(inode) => inode.clone(),
        None if sums.entries > 0 => stand_in(libc::S_IFDIR | 0o700, 1),
        None => stand_in(libc::S_IFREG | 0o600, 1),
    };
    let has_lost_segments = right.is_file() && (sums.inode.is_none() || right.mapped > sums.mapped);
    right.mapped = sums.mapped;
    right.attribute_names = sums.attribute_names;
    let orphan = inode::orphans().at(ino.0);
    let is_listed = right.links == 0 && checker.rows.get(&orphan)?.is_some();
    if right.is_dir() {
        right.size = sums.entries;
        let is_named = right.links > 0 || (sums.entries > 0 && !is_listed);
        right.links = if is_named { 2 + sums.subdirectories } else { 0 };
    }
    right.size = right.size.max(sums.end);
    tree_stats.replace(TreeStats::default(), TreeStats::of(Some(&right)));
    if right.links == 0 && !is_listed {
        let what = format!("inode {ino} is deleted and not listed so");
        checker.wrong_row(what, &orphan, Some(&()))?;
    }
    let what = match sums.inode {
        Some(stored) if stored == right => return Ok(()),
        Some(_) => "does not agree with its rows",
        None => "is missing",
    };
    let what = format!("inode {ino} {what}");
    let fix = |txn: &mut Txn| {
        let mut right = right.clone();
        if has_lost_segments {
            right.mapped += mark_lost_segments(txn, ino, right.size)?;
        }
        txn.put(&ino.inode(), &right);
        Ok(())
    };
    match sums.inode {
        Some(_) => checker.fault(what, fix),
        None => checker.loss(what, fix),
    }
}

/// An inode that a repair makes up. It belongs to whoever runs the repair.
pub fn stand_in(mode: u32, links: u32) -> Inode {
    let uid = nix::unistd::geteuid().as_raw();
    let gid = nix::unistd::getegid().as_raw();
    Inode {
        links,
        parent: Ino::ROOT,
        ..Inode::new(mode, uid, gid)
    }
}

/// A segment that was lost must not read as a hole. Chunk zero never exists, so it gives `EIO`.
/// Returns the bytes that it has mapped so.
fn mark_lost_segments(txn: &mut Txn, ino: Ino, size: u64) -> Result<u64> {
    let mut marked = 0;
    let mut bytes = 0;
    for number in segment_numbers(&(0..size)) {
        if marked == MOST_LOST_SEGMENTS {
            break;
        }
        let key = extents::segments_of(ino).at(number);
        if txn.get(&key)?.is_none() {
            let range = segment_range(number);
            let lost = Extent {
                offset: range.start,
                len: range.end.min(size) - range.start,
                source: Source {
                    chunk: ChunkId(0),
                    skip: 0,
                },
            };
            txn.put(&key, &Segment::pack(&[lost]));
            marked += 1;
            bytes += lost.len;
        }
    }
    Ok(bytes)
}
