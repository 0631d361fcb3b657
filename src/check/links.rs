//! Checks that names and inodes agree, and that the directories form a tree.

use std::collections::HashSet;

use super::damage::path_in;
use super::{Checker, lost_and_found};
use crate::base::text::printable_bytes;
use crate::fs::directory::{self, Entry};
use crate::fs::inode::Part;
use crate::fs::{Ino, Inode};
use crate::meta::{ALL, Key, Rows, RowsExt, Table, decode};
use crate::store::Result;

struct Named {
    ino: Ino,
    format: u32,
    names: u32,
    /// Where the first name is.
    directory: Ino,
    slot: u64,
}

impl Checker<'_> {
    pub(super) fn check_links(&mut self) -> Result<()> {
        let mut from = 0;
        while from < ALL.end {
            let (mut window, end) = self.inodes_from(from)?;
            self.scan_tree("checking names", |checker, row| {
                let (Part::Entries, Some(slot), Ok(entry)) =
                    (row.part, row.number(), decode::<Entry>(row.value))
                else {
                    return Ok(());
                };
                if entry.ino.0 < from || (entry.ino.0 >= end && end < ALL.end) {
                    return Ok(());
                }
                let found = window
                    .binary_search_by_key(&entry.ino, |named| named.ino)
                    .ok()
                    .map(|at| &mut window[at]);
                let may_have_name = |named: &&mut Named| {
                    !entry.is_dir() || (named.names == 0 && named.ino != Ino::ROOT)
                };
                if let Some(named) = found
                    .filter(|named| named.format == entry.mode())
                    .filter(may_have_name)
                {
                    (named.names, named.directory, named.slot) = (named.names + 1, row.ino, slot);
                    return Ok(());
                }
                let path = path_in(&checker.rows, row.ino, &entry.name, &mut Default::default())?;
                let what = format!(
                    "{} is lost: its name leads to no inode of its own",
                    printable_bytes(&path)
                );
                checker.wrong_row(what, &directory::entries(row.ino).at(slot), None)
            })?;
            let mut rooted = HashSet::new();
            window
                .iter()
                .filter(|named| named.ino != Ino::ROOT)
                .try_for_each(|named| self.check_named(named, &mut rooted))?;
            from = end;
        }
        Ok(())
    }

    /// A window of inodes, and the number where the next one starts.
    fn inodes_from(&self, from: u64) -> Result<(Vec<Named>, u64)> {
        let (mut window, mut end) = (Vec::new(), ALL.end);
        let tree = Key::<()>::new(Table::Tree);
        self.rows
            .scan_raw(tree.at(from).raw()..&tree.end(), &mut |key, value| {
                if let Some((ino, Part::Inode, [])) = Ino::parse_key(&key[1..])
                    && let Ok(inode) = decode::<Inode>(value)
                {
                    if window.len() == self.window() {
                        end = ino.0;
                        return Ok(false);
                    }
                    window.push(Named {
                        ino,
                        format: inode.format(),
                        names: 0,
                        directory: Ino::ROOT,
                        slot: 0,
                    });
                }
                Ok(true)
            })?;
        Ok((window, end))
    }

    fn check_named(&mut self, named: &Named, rooted: &mut HashSet<Ino>) -> Result<()> {
        let (ino, salt) = (named.ino, self.store.salt());
        let Some(inode) = self.rows.get(&ino.inode())? else {
            return Ok(());
        };
        let right = match inode.is_dir() {
            true => Inode {
                parent: named.directory,
                links: inode.links.max(2),
                ..inode.clone()
            },
            false => Inode {
                links: named.names,
                ..inode.clone()
            },
        };
        if named.names == 0 {
            if inode.links > 0 {
                let what = format!("inode {ino} has no name; its place is lost+found/#{ino}");
                self.fault(what, |txn| {
                    lost_and_found::adopt(txn, &salt, ino, &format!("#{ino}"))
                })?;
            }
        } else if right != inode {
            self.wrong_row(
                format!("inode {ino} does not agree with its names"),
                &ino.inode(),
                Some(&right),
            )?;
        } else if inode.is_dir() && self.is_its_own_ancestor(ino, rooted)? {
            self.wrong_row(
                format!("directory {ino} is inside itself"),
                &directory::entries(named.directory).at(named.slot),
                None,
            )?;
        }
        Ok(())
    }

    /// True for only one directory of a cycle, so that it is broken in one place.
    fn is_its_own_ancestor(&self, directory: Ino, rooted: &mut HashSet<Ino>) -> Result<bool> {
        let mut walked = HashSet::new();
        let mut at = directory;
        while at != Ino::ROOT && !rooted.contains(&at) && walked.insert(at) {
            at = self
                .rows
                .get(&at.inode())
                .ok()
                .flatten()
                .map_or(Ino::ROOT, |inode| inode.parent);
        }
        if at == Ino::ROOT || rooted.contains(&at) {
            rooted.extend(walked);
            return Ok(false);
        }
        Ok(at == directory && walked.iter().all(|&other| other >= directory))
    }
}
