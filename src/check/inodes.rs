//! Checks each inode and its own rows against the file system's [`rules`].

use super::checker::{Checker, TreeRow};
use crate::base::ChunkId;
use crate::fs::extents::{self, Extent, Segment, segment_numbers, segment_range};
use crate::fs::inode::{self, Part, TreeStats};
use crate::fs::rules::{self, InodeRow, Sums};
use crate::fs::snapshot::{Snapshot, holds};
use crate::fs::{Ino, Inode};
use crate::ingest::Source;
use crate::meta::{ALL, Key, RowsExt, Table, Txn, decode};
use crate::store::Result;

/// A file that lacks more segments than this is sparse, and the rest are taken for holes.
const MOST_LOST_SEGMENTS: usize = 1 << 16;

/// An inode, and what its rows add up to.
#[derive(Default)]
struct Found {
    ino: Ino,
    inode: Option<Inode>,
    sums: Sums,
    /// Where its last extent ends.
    end: u64,
}

pub fn check(checker: &mut Checker) -> Result<()> {
    let mut found = Found::default();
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
        if row.key.ino != found.ino {
            check_inode(checker, std::mem::take(&mut found), &mut tree_stats)?;
            found.ino = row.key.ino;
        }
        last = last.max(match (row.key.ino, row.key.part) {
            (Ino::COMMON, Part::Extents) => row.key.number().unwrap_or(0),
            _ => row.key.ino.0,
        });
        let is_sound = match row.key.ino {
            Ino::COMMON => is_sound_common_row(&row),
            _ => found.add(checker, &row).is_some(),
        };
        if !is_sound {
            let what = format!("inode {} has a malformed row", row.key.ino);
            checker.wrong_row(
                what,
                &row.key.ino.key::<()>(row.key.part).with(row.key.rest),
                None,
            )?;
        }
        Ok(())
    })?;
    check_inode(checker, found, &mut tree_stats)?;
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
    if root.as_ref().is_some_and(rules::can_be_root) {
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
    match row.key.part {
        Part::Snapshots if row.key.rest.is_empty() => decode::<u64>(row.value).is_ok(),
        Part::Snapshots if holds::is_hold(row.key.rest, row.value) => true,
        _ if row.key.number().is_none() => false,
        Part::Snapshots => decode::<Snapshot>(row.value).is_ok(),
        Part::Extents => rules::can_be_shared(row.value),
        _ => false,
    }
}

impl Found {
    /// Takes in the inode's next row. `None` if that makes no sense.
    fn add(&mut self, checker: &Checker, row: &TreeRow) -> Option<()> {
        if row.key.part == Part::Inode {
            self.inode = Some(decode(row.value).ok()?);
            return Some(());
        }
        let row = InodeRow::read(&checker.rows, row.key, row.value).ok()?;
        let fault = row.fault(self.inode.as_ref(), &checker.store.salt());
        fault.is_none().then(|| {
            self.sums.add(row.sums());
            self.end = self.end.max(row.end());
        })
    }
}

fn check_inode(checker: &mut Checker, found: Found, tree_stats: &mut TreeStats) -> Result<()> {
    let Found { ino, sums, .. } = found;
    if ino == Ino::COMMON {
        return Ok(());
    }
    let mut right = match &found.inode {
        Some(inode) => rules::nearest_possible(ino, inode),
        None if sums.entries > 0 => stand_in(libc::S_IFDIR | 0o700, 1),
        None => stand_in(libc::S_IFREG | 0o600, 1),
    };
    let has_lost_segments =
        right.is_file() && (found.inode.is_none() || right.mapped > sums.mapped);
    let orphan = inode::orphans().at(ino.0);
    let is_listed = right.links == 0 && checker.rows.get(&orphan)?.is_some();
    if right.is_dir() && sums.entries > 0 && !is_listed {
        // It has entries and was never deleted, so it must have a name.
        right.links = right.links.max(1);
    }
    sums.write_into(&mut right);
    right.size = right.size.max(found.end);
    tree_stats.replace(TreeStats::default(), TreeStats::of(Some(&right)));
    if right.links == 0 && !is_listed {
        let what = format!("inode {ino} is deleted and not listed so");
        checker.wrong_row(what, &orphan, Some(&()))?;
    }
    let what = match found.inode {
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
    match found.inode {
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
