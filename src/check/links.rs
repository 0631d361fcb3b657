//! Checks that names and inodes agree, and that the directories form a tree.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};

use super::checker::Checker;
use super::lost_and_found;
use super::paths::{Paths, parent_of};
use crate::base::text::printable_bytes;
use crate::fs::directory::{self, Entry};
use crate::fs::inode::Part;
use crate::fs::{Ino, Inode, rules};
use crate::meta::{Key, Rows, RowsExt, decode};
use crate::store::Result;

/// An entry without its name. They sort by the inode that they lead to.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Link {
    ino: Ino,
    directory: Ino,
    slot: u64,
    format: u32,
}

impl Link {
    fn key(&self) -> Key<Entry> {
        directory::entries(self.directory).at(self.slot)
    }
}

pub fn check(checker: &mut Checker) -> Result<()> {
    let mut links = checker.sorter();
    checker.scan_tree("reading names", Part::Entries, |_, row| {
        let (Some(slot), Ok(entry)) = (row.key.number(), decode::<Entry>(row.value)) else {
            return Ok(());
        };
        links.push(Link {
            ino: entry.ino,
            directory: row.key.ino,
            slot,
            format: entry.mode(),
        })
    })?;
    let mut links = links.sorted()?;
    let mut paths = Paths::default();
    checker.scan_tree("checking names", Part::Inode, |checker, row| {
        let Ok(inode) = decode::<Inode>(row.value) else {
            return Ok(());
        };
        let most_names = rules::most_names(row.key.ino, &inode);
        let mut names = 0;
        let mut last = None;
        while let Some(link) = links.pop_if(|link| link.ino <= row.key.ino)? {
            if link.ino == row.key.ino && link.format == inode.format() && names < most_names {
                names += 1;
                last = Some(link);
            } else {
                drop_name(checker, link, &mut paths)?;
            }
        }
        match last {
            Some(link) => check_named(checker, &inode, link, names),
            None if row.key.ino == Ino::ROOT || inode.links == 0 => Ok(()),
            None => adopt(checker, row.key.ino),
        }
    })?;
    while let Some(link) = links.pop()? {
        drop_name(checker, link, &mut paths)?;
    }
    Ok(())
}

fn drop_name(checker: &mut Checker, link: Link, paths: &mut Paths) -> Result<()> {
    let entry = checker.rows.get(&link.key())?;
    let name = entry.map(|entry| entry.name).unwrap_or_default();
    let path = printable_bytes(&paths.of(&checker.rows, link.directory, &name)?);
    let what = format!("{path} is lost: its name leads to no inode of its own");
    checker.loss(what, |txn| {
        txn.delete(&link.key());
        Ok(())
    })
}

fn adopt(checker: &mut Checker, ino: Ino) -> Result<()> {
    let salt = checker.store.salt();
    let what = format!("inode {ino} has no name; its place is lost+found/#{ino}");
    checker.loss(what, |txn| {
        lost_and_found::adopt(txn, &salt, ino, &format!("#{ino}"))
    })
}

/// `link` is one of the inode's `names`.
fn check_named(checker: &mut Checker, inode: &Inode, link: Link, names: u32) -> Result<()> {
    let ino = link.ino;
    let mut right = inode.clone();
    if inode.is_dir() {
        right.parent = link.directory;
        right.links = inode.links.max(2);
    } else {
        right.links = names;
    }
    if right != *inode {
        let what = format!("inode {ino} does not agree with its names");
        checker.wrong_row(what, &ino.inode(), Some(&right))?;
    } else if inode.is_dir() && is_lowest_of_a_cycle(&checker.rows, ino, inode.parent) {
        let what = format!("directory {ino} is inside itself");
        checker.wrong_row(what, &link.key(), None)?;
    }
    Ok(())
}

/// A cycle is broken in one place. Most directories are newer than their parents, and cost no read.
fn is_lowest_of_a_cycle(rows: &dyn Rows, directory: Ino, parent: Ino) -> bool {
    let mut walked = HashSet::new();
    let mut ancestor = parent;
    while ancestor > directory && walked.insert(ancestor) {
        ancestor = parent_of(rows, ancestor);
    }
    ancestor == directory
}
