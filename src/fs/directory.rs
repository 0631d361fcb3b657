//! A directory's entries.
//!
//! An entry's key is a hash of its name, and also its slot in a listing. That slot never changes,
//! so a listing can be resumed whatever happened to the directory meanwhile.

use std::hash::Hasher;
use std::ops::Range;

use nix::errno::Errno;
use serde::{Deserialize, Serialize};

use super::error::Result;
use super::error::require;
use super::inode::{self, Ino, Inode, Part};
use crate::meta::{Key, Rows, RowsExt, Txn};

pub const MAX_NAME: usize = 255;
/// Names with one hash take the slots after it.
const SLOTS: u64 = 256;

/// A name in a directory, and what it leads to.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    #[serde(with = "serde_bytes")]
    pub name: Vec<u8>,
    pub ino: Ino,
    /// The top four bits of the inode's mode.
    pub format: u8,
}

impl Entry {
    pub fn new(name: &[u8], ino: Ino, mode: u32) -> Entry {
        Entry {
            name: name.to_vec(),
            ino,
            format: (mode >> 12) as u8,
        }
    }

    pub fn mode(&self) -> u32 {
        u32::from(self.format) << 12
    }

    pub fn is_dir(&self) -> bool {
        self.mode() == libc::S_IFDIR
    }
}

pub fn entries(directory: Ino) -> Key<Entry> {
    directory.key(Part::Entries)
}

/// Counts an entry in its directory's size and links. A directory with no name keeps no links.
pub(super) fn count(directory: &mut Inode, entry: &Entry, change: i32) -> Result<()> {
    directory.size = directory.size.saturating_add_signed(change.into());
    if entry.is_dir() && directory.links > 0 {
        directory.links = directory
            .links
            .checked_add_signed(change)
            .ok_or(Errno::EMLINK)?;
    }
    Ok(())
}

/// A name in a directory, which may or may not be there.
#[derive(Clone)]
pub struct Name<'a> {
    pub directory: Ino,
    pub bytes: &'a [u8],
    pub slots: Range<u64>,
}

impl<'a> Name<'a> {
    pub fn check(bytes: &[u8]) -> Result<()> {
        require(bytes.len() <= MAX_NAME, Errno::ENAMETOOLONG)?;
        let is_special =
            matches!(bytes, b"" | b"." | b"..") || bytes.iter().any(|byte| b"/\0".contains(byte));
        require(!is_special, Errno::EINVAL)
    }

    pub fn new(salt: &[u8; 16], directory: Ino, bytes: &'a [u8]) -> Result<Name<'a>> {
        Name::check(bytes)?;
        let mut hasher = siphasher::sip::SipHasher13::new_with_key(salt);
        hasher.write(bytes);
        // The first slots are left for "." and "..", and the last must be a positive `off_t`.
        let first = ((hasher.finish() >> 17) + 1) * SLOTS;
        Ok(Name {
            directory,
            bytes,
            slots: first..first + SLOTS,
        })
    }

    pub fn find(&self, rows: &dyn Rows) -> Result<Option<(u64, Entry)>> {
        let mut found = None;
        rows.scan(
            &entries(self.directory),
            self.slots.clone(),
            |slot, entry| {
                found = (entry.name == self.bytes).then_some((slot, entry));
                Ok(found.is_none())
            },
        )?;
        Ok(found)
    }

    /// Adds the entry. The caller counts the link.
    pub fn insert(&self, txn: &mut Txn, ino: Ino, mode: u32) -> Result<()> {
        let entry = self.put(txn, ino, mode)?;
        self.note(txn, &entry, 1)
    }

    /// Adds the entry's row, and leaves the directory's inode to the caller too.
    pub(super) fn put(&self, txn: &mut Txn, ino: Ino, mode: u32) -> Result<Entry> {
        let taken = txn.first(&entries(self.directory), self.slots.clone(), usize::MAX)?;
        require(
            taken.iter().all(|(_, entry)| entry.name != self.bytes),
            Errno::EEXIST,
        )?;
        let is_free = |slot: &u64| taken.iter().all(|(taken, _)| taken != slot);
        let slot = self.slots.clone().find(is_free).ok_or(Errno::ENOSPC)?;
        let entry = Entry::new(self.bytes, ino, mode);
        txn.put(&entries(self.directory).at(slot), &entry);
        Ok(entry)
    }

    /// Takes the entry away, if it is there. The caller counts the link.
    pub fn remove(&self, txn: &mut Txn) -> Result<Option<Entry>> {
        let Some((slot, entry)) = self.find(txn)? else {
            return Ok(None);
        };
        txn.delete(&entries(self.directory).at(slot));
        self.note(txn, &entry, -1)?;
        Ok(Some(entry))
    }

    fn note(&self, txn: &mut Txn, entry: &Entry, change: i32) -> Result<()> {
        let counted = inode::update(txn, self.directory, |_, directory| {
            require(directory.is_dir(), Errno::ENOTDIR)?;
            require(directory.links > 0, Errno::ENOENT)?;
            directory.touch();
            count(directory, entry, change)
        });
        counted.map(drop)
    }
}
