//! A directory's names, each beside its entry in the previous snapshot.
//!
//! They come in blocks, in the order of their slots. So a directory of any size needs little memory,
//! and its old entries are read once from front to back.

use std::ops::Range;
use std::os::fd::BorrowedFd;

use rustix::fs::{FileType, RawDir};
use serde_bytes::ByteBuf;

use super::error::Result;
use super::pass::Pass;
use crate::base::sort::{Sorted, Sorter};
use crate::fs::Ino;
use crate::fs::directory::{self, Entry, Name};
use crate::meta::RowsExt;

/// Most directories have fewer names than this, and so are stored wholly in the order of those.
const BLOCK: usize = 8192;

/// A name's first slot, the name, and whether it is a directory's, if the file system says so.
type Unplaced = (u64, ByteBuf, Option<bool>);

/// The names of one directory that are still to come.
pub struct Listing {
    names: Sorted<Unplaced>,
    /// The directory's inode in the previous snapshot.
    old: Option<Ino>,
    next_slot: u64,
}

/// Neighbouring slots of a directory.
pub struct Block {
    pub slots: Range<u64>,
    /// In the order of their names.
    pub names: Vec<Listed>,
    /// How many entries the previous snapshot has in these slots.
    pub old_entries: usize,
}

/// A name in a directory.
pub struct Listed {
    pub name: Vec<u8>,
    pub slot: u64,
    pub is_dir: Option<bool>,
    /// The previous snapshot's entry for this name in this slot.
    pub old: Option<Entry>,
}

impl Listing {
    /// All names in the directory.
    pub fn read(pass: &Pass, directory: BorrowedFd, old: Option<Ino>) -> Result<Listing> {
        let mut sorter = Listing::sorter(pass);
        let mut buffer = Box::<[u8]>::new_uninit_slice(32 << 10);
        let mut entries = RawDir::new(directory, &mut buffer);
        while let Some(entry) = entries.next() {
            let entry = entry?;
            let (name, kind) = (entry.file_name().to_bytes(), entry.file_type());
            if !matches!(name, b"." | b"..") {
                let is_dir = (kind != FileType::Unknown).then_some(kind == FileType::Directory);
                sorter.push(unplaced(pass, name, is_dir))?;
            }
        }
        Listing::new(sorter, old)
    }

    /// Only these names.
    pub fn of<'n>(
        pass: &Pass,
        names: impl Iterator<Item = &'n Vec<u8>>,
        old: Option<Ino>,
    ) -> Result<Listing> {
        let mut sorter = Listing::sorter(pass);
        for name in names {
            sorter.push(unplaced(pass, name, None))?;
        }
        Listing::new(sorter, old)
    }

    fn sorter(pass: &Pass) -> Sorter<Unplaced> {
        Sorter::new(pass.memory.sort_buffer() / 2)
    }

    fn new(mut sorter: Sorter<Unplaced>, old: Option<Ino>) -> Result<Listing> {
        Ok(Listing {
            names: sorter.sorted()?,
            old,
            next_slot: 0,
        })
    }

    pub fn next_block(&mut self, pass: &Pass) -> Result<Option<Block>> {
        let start = self.next_slot;
        let mut names: Vec<Listed> = Vec::new();
        while names.len() < BLOCK
            && let Some((first_slot, name, is_dir)) = self.names.pop()?
        {
            // Names with one hash take the slots after it.
            let slot = first_slot.max(self.next_slot);
            self.next_slot = slot + 1;
            names.push(Listed {
                name: name.into_vec(),
                slot,
                is_dir,
                old: None,
            });
        }
        if names.is_empty() {
            return Ok(None);
        }
        let slots = start..self.next_slot;
        let mut old_entries = 0;
        if let Some((previous, old)) = pass.previous().zip(self.old) {
            previous.scan(&directory::entries(old), slots.clone(), |slot, entry| {
                old_entries += 1;
                if let Ok(at) = names.binary_search_by_key(&slot, |it| it.slot) {
                    names[at].old = (entry.name == names[at].name).then_some(entry);
                }
                Ok(true)
            })?;
        }
        names.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        Ok(Some(Block {
            slots,
            names,
            old_entries,
        }))
    }
}

/// A name that is too long has no slot, and the walk refuses it.
fn unplaced(pass: &Pass, name: &[u8], is_dir: Option<bool>) -> Unplaced {
    let slot = Name::new(&pass.salt, Ino::ROOT, name).map_or(0, |name| name.slots.start);
    (slot, name.to_vec().into(), is_dir)
}
