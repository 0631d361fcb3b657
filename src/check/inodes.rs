//! Checks each inode against its own rows.

use super::{Checker, TreeRow};
use crate::base::ChunkId;
use crate::fs::directory::{Entry, Name};
use crate::fs::extents::{self, Extent, Segment, segment_numbers, segment_range};
use crate::fs::inode::{self, Part, TreeStats};
use crate::fs::snapshot::Snapshot;
use crate::fs::{Ino, Inode};
use crate::ingest::Source;
use crate::meta::{ALL, Key, RowsExt, Table, Txn, decode};
use crate::store::Result;

/// A file that lacks more rows than this is sparse, and the rest are taken for holes.
const MOST_LOST_ROWS: usize = 1 << 16;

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

impl Checker<'_> {
    pub(super) fn check_inodes(&mut self) -> Result<()> {
        let (mut sums, mut tree_stats, mut last) =
            (Sums::default(), TreeStats::default(), Ino::ROOT.0);
        self.scan_tree("checking inodes", |checker, row| {
            if row.ino != sums.ino {
                checker.check_sums(
                    std::mem::replace(
                        &mut sums,
                        Sums {
                            ino: row.ino,
                            ..Sums::default()
                        },
                    ),
                    &mut tree_stats,
                )?;
            }
            last = last.max(match (row.ino, row.part) {
                (Ino::COMMON, Part::Extents) => row.number().unwrap_or(0),
                _ => row.ino.0,
            });
            if checker.add_row(&mut sums, &row).is_none() {
                let what = format!("inode {} has a malformed row", row.ino);
                checker.wrong_row(what, &row.ino.key::<()>(row.part).with(row.rest), None)?;
            }
            Ok(())
        })?;
        self.check_sums(sums, &mut tree_stats)?;
        self.check_keys()?;

        if !self
            .rows
            .get(&Ino::ROOT.inode())
            .ok()
            .flatten()
            .is_some_and(|root| root.is_dir() && root.links > 0)
        {
            let root = Inode {
                links: 2,
                parent: Ino::ROOT,
                ..stand_in(libc::S_IFDIR | 0o755)
            };
            self.wrong_row(
                "the root directory is missing".into(),
                &Ino::ROOT.inode(),
                Some(&root),
            )?;
        }
        if self.rows.get(&inode::tree_stats()).ok().flatten() != Some(tree_stats) {
            self.wrong_row(
                "the totals of files are wrong".into(),
                &inode::tree_stats(),
                Some(&tree_stats),
            )?;
        }
        if self
            .rows
            .get(&inode::last_number())
            .ok()
            .flatten()
            .is_none_or(|stored| stored < last)
        {
            // Inodes that were lost may have had the next numbers, which must not come again.
            self.wrong_row(
                "the next inode number is too low".into(),
                &inode::last_number(),
                Some(&(last + (1 << 32))),
            )?;
        }
        let rows = self.rows.clone();
        rows.scan(&inode::orphans(), ALL, |ino, ()| {
            if rows
                .get(&Ino(ino).inode())
                .ok()
                .flatten()
                .is_none_or(|inode| inode.links > 0)
            {
                self.wrong_row(
                    format!("inode {ino} is wrongly listed as deleted"),
                    &inode::orphans().at(ino),
                    None,
                )?;
            }
            Ok(true)
        })
    }

    fn check_keys(&mut self) -> Result<()> {
        let tree = Key::<()>::new(Table::Tree);
        self.rows.clone().scan_all(&tree, |key, _| {
            if Ino::parse_key(key).is_none() {
                self.wrong_row("a row has a malformed key".into(), &tree.with(key), None)?;
            }
            Ok(true)
        })
    }

    /// `None` if the row makes no sense.
    fn add_row(&self, sums: &mut Sums, row: &TreeRow) -> Option<()> {
        match row.part {
            Part::Extents if row.ino == Ino::COMMON => match decode(row.value).ok()? {
                Segment::Own(packed) => drop(extents::unpack(&packed, 0).ok().zip(row.number())?),
                Segment::Shared(_) => return None,
            },
            Part::Snapshots if row.ino != Ino::COMMON => return None,
            Part::Snapshots if row.rest.is_empty() => drop(decode::<u64>(row.value).ok()?),
            Part::Snapshots => drop(decode::<Snapshot>(row.value).ok().zip(row.number())?),
            _ if row.ino == Ino::COMMON => return None,
            Part::Inode => {
                sums.inode = Some(decode(row.value).ok().filter(|_| row.rest.is_empty())?)
            }
            Part::Entries => {
                let entry: Entry = decode(row.value).ok()?;
                let name = Name::new(&self.store.salt(), row.ino, &entry.name).ok()?;
                (name.slots.contains(&row.number()?)
                    && sums.inode.as_ref().is_none_or(Inode::is_dir))
                .then_some(())?;
                sums.entries += 1;
                sums.subdirectories += u32::from(entry.is_dir());
            }
            Part::Extents => {
                let extents = decode::<Segment>(row.value)
                    .ok()?
                    .extents(&self.rows, row.number()?)
                    .ok()?;
                sums.inode
                    .as_ref()
                    .is_none_or(Inode::is_file)
                    .then_some(())?;
                sums.mapped += extents.iter().map(|extent| extent.len).sum::<u64>();
                sums.end = extents.last()?.end();
            }
            Part::Attributes => {
                decode::<&[u8]>(row.value).ok()?;
                sums.attribute_names += row.rest.len() as u32 + 1;
            }
        }
        Some(())
    }

    fn check_sums(&mut self, sums: Sums, tree_stats: &mut TreeStats) -> Result<()> {
        let ino = sums.ino;
        if ino == Ino::COMMON {
            return Ok(());
        }
        let mut right = sums.inode.clone().unwrap_or_else(|| {
            let mode = if sums.entries > 0 {
                libc::S_IFDIR | 0o700
            } else {
                libc::S_IFREG | 0o600
            };
            Inode {
                links: 1,
                parent: Ino::ROOT,
                ..stand_in(mode)
            }
        });
        let has_lost_rows = right.is_file() && (sums.inode.is_none() || right.mapped > sums.mapped);
        (right.mapped, right.attribute_names) = (sums.mapped, sums.attribute_names);
        if right.is_dir() {
            right.size = sums.entries;
            let is_listed = self.rows.get(&inode::orphans().at(ino.0))?.is_some();
            let is_named = right.links > 0 || (sums.entries > 0 && !is_listed);
            right.links = if is_named { 2 + sums.subdirectories } else { 0 };
        }
        right.size = right.size.max(sums.end);
        tree_stats.replace(TreeStats::default(), TreeStats::of(Some(&right)));
        if right.links == 0 && self.rows.get(&inode::orphans().at(ino.0))?.is_none() {
            self.wrong_row(
                format!("inode {ino} is deleted and not listed so"),
                &inode::orphans().at(ino.0),
                Some(&()),
            )?;
        }
        if sums.inode.as_ref() == Some(&right) {
            return Ok(());
        }
        let what = if sums.inode.is_some() {
            "does not agree with its rows"
        } else {
            "is missing"
        };
        self.fault(format!("inode {ino} {what}"), |txn| {
            let mut right = right.clone();
            if has_lost_rows {
                right.mapped += mark_lost_rows(txn, ino, right.size)?;
            }
            txn.put(&ino.inode(), &right);
            Ok(())
        })
    }
}

pub(super) fn stand_in(mode: u32) -> Inode {
    Inode::new(
        mode,
        nix::unistd::geteuid().as_raw(),
        nix::unistd::getegid().as_raw(),
    )
}

/// A row that was lost must not read as a hole. Chunk zero never exists, so it gives `EIO`.
fn mark_lost_rows(txn: &mut Txn, ino: Ino, size: u64) -> Result<u64> {
    let (mut marked, mut bytes) = (0, 0);
    for number in segment_numbers(&(0..size)) {
        let key = extents::segments_of(ino).at(number);
        if marked == MOST_LOST_ROWS {
            break;
        } else if txn.get(&key)?.is_none() {
            let range = segment_range(number);
            let (offset, len) = (range.start, range.end.min(size) - range.start);
            txn.put(
                &key,
                &Segment::pack(&[Extent {
                    offset,
                    len,
                    source: Source {
                        chunk: ChunkId(0),
                        skip: 0,
                    },
                }]),
            );
            (marked, bytes) = (marked + 1, bytes + len);
        }
    }
    Ok(bytes)
}
