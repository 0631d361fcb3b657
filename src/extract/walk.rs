//! Visits paths of a snapshot and all below them, each directory before what is in it.
//!
//! A snapshot may come from anywhere. So no name is given out that could leave its directory, and no
//! directory from another parent than its own, which is what a loop would take.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::error::{Error, Result};
use super::report::Report;
use crate::fs::directory::{self, Entry, Name};
use crate::fs::snapshot::paths::{self, names};
use crate::fs::{Ino, Inode};
use crate::meta::{ALL, RowsExt};
use crate::repository::SnapshotTree;
use crate::store;

/// The entries that are read, and put in the order of their names, at a time.
const BLOCK: usize = 8192;

/// A file or directory below the root.
pub struct Node<'a> {
    /// From the root.
    pub path: &'a Path,
    pub name: &'a [u8],
    /// How many directories are above it, the root among them.
    pub depth: usize,
    pub ino: Ino,
    pub inode: Inode,
    /// Whether it only lies on the way to the paths that were asked for.
    pub is_above: bool,
}

/// Paths of a snapshot, none of which lies inside another. Each is the entries that lead to it.
pub struct Selection(Vec<Vec<Entry>>);

impl Selection {
    /// With no paths, the whole tree.
    pub fn of(tree: &SnapshotTree, typed: &[PathBuf]) -> Result<Selection> {
        let find = |path: &PathBuf| {
            let found = paths::find(tree, &tree.snapshot.salt, path.as_os_str().as_bytes())?;
            found.ok_or_else(|| Error::NoSuchPath(tree.snapshot.name.clone(), path.clone()))
        };
        let mut paths = typed.iter().map(find).collect::<Result<Vec<_>>>()?;
        paths.extend(typed.is_empty().then(Vec::new));
        paths.sort_by(|a, b| names(a).cmp(names(b)));
        paths.dedup_by(|inner, outer| inner.starts_with(outer));
        Ok(Selection(paths))
    }

    pub fn is_everything(&self) -> bool {
        self.0[0].is_empty()
    }

    /// How many names the first path has.
    pub fn depth(&self) -> usize {
        self.0[0].len()
    }

    /// `visit` says of a directory whether to go into it. What is damaged is noted in the report.
    pub fn walk(
        &self,
        tree: &SnapshotTree,
        report: &Report,
        mut visit: impl FnMut(&Node) -> Result<bool>,
    ) -> Result<()> {
        let all: Vec<&[Entry]> = self.0.iter().map(Vec::as_slice).collect();
        let mut path = PathBuf::new();
        let mut open = vec![Open::new(Ino::ROOT, all)];
        while let Some(directory) = open.last_mut() {
            let next = report.unless_failed(directory.next(tree), || path.clone())?;
            let Some((entry, below)) = next.flatten() else {
                open.pop();
                path.pop();
                continue;
            };
            let inode = load(tree, directory.ino, &entry);
            let Some(inode) =
                report.unless_failed(inode, || path.join(OsStr::from_bytes(&entry.name)))?
            else {
                continue;
            };
            path.push(OsStr::from_bytes(&entry.name));
            let node = Node {
                path: &path,
                name: &entry.name,
                depth: open.len(),
                ino: entry.ino,
                inode,
                is_above: !below[0].is_empty(),
            };
            let goes_in = report.unless_failed(visit(&node), || path.clone())?;
            if goes_in == Some(true) && node.inode.is_dir() {
                open.push(Open::new(entry.ino, below));
            } else {
                path.pop();
            }
        }
        Ok(())
    }
}

/// The rest of each path that leads through a directory. One that is empty stands for all in it.
type Below<'s> = Vec<&'s [Entry]>;

/// A directory that is being visited.
struct Open<'s> {
    ino: Ino,
    /// The entries that are still to come of the last block, the next one last.
    block: Vec<(Entry, Below<'s>)>,
    /// Where the next block starts, if there may be one.
    next_slot: Option<u64>,
}

impl<'s> Open<'s> {
    fn new(ino: Ino, below: Below<'s>) -> Open<'s> {
        let is_whole = below[0].is_empty();
        let step = |paths: &[&'s [Entry]]| {
            (
                paths[0][0].clone(),
                paths.iter().map(|it| &it[1..]).collect(),
            )
        };
        Open {
            ino,
            block: match is_whole {
                true => Vec::new(),
                false => below
                    .chunk_by(|a, b| a[0] == b[0])
                    .rev()
                    .map(step)
                    .collect(),
            },
            next_slot: is_whole.then_some(0),
        }
    }

    fn next(&mut self, tree: &SnapshotTree) -> Result<Option<(Entry, Below<'s>)>> {
        if let Some(from) = self.next_slot.take_if(|_| self.block.is_empty()) {
            let mut entries = tree.first(&directory::entries(self.ino), from..ALL.end, BLOCK)?;
            self.next_slot = entries.get(BLOCK - 1).map(|(slot, _)| slot + 1);
            entries.sort_unstable_by(|(_, a), (_, b)| b.name.cmp(&a.name));
            self.block
                .extend(entries.into_iter().map(|(_, entry)| (entry, vec![&[][..]])));
        }
        Ok(self.block.pop())
    }
}

fn load(tree: &SnapshotTree, directory: Ino, entry: &Entry) -> Result<Inode> {
    let is_possible = |inode: &Inode| {
        let is_at_home = !inode.is_dir() || (inode.parent == directory && entry.ino != Ino::ROOT);
        is_at_home && Name::check(&entry.name).is_ok()
    };
    let inode = tree.get(&entry.ino.inode())?.filter(is_possible);
    Ok(inode.ok_or_else(|| store::Error::metadata("a name leads to no file"))?)
}
