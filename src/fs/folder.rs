//! A folder's entries.
//!
//! An entry's key is a hash of its name, and also its place in a listing. That place never changes,
//! so a listing can be resumed whatever happened to the folder meanwhile.

use std::hash::Hasher;
use std::ops::Range;

use nix::errno::Errno;
use serde::{Deserialize, Serialize};

use super::Result;
use super::error::require;
use super::inode::{self, Ino, Inode, Part};
use crate::store::meta::{Key, Rows, RowsExt, Txn};

pub const MAX_NAME: usize = 255;
/// Names with one hash take the places after it.
const SLOTS: u64 = 256;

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

    pub fn is_folder(&self) -> bool {
        self.mode() == libc::S_IFDIR
    }
}

pub fn entries(folder: Ino) -> Key<Entry> {
    folder.key(Part::Entries)
}

/// Counts an entry in its folder's size and links. A folder with no name keeps no links.
pub(super) fn count(folder: &mut Inode, entry: &Entry, change: i32) -> Result<()> {
    folder.size = folder.size.saturating_add_signed(change.into());
    if entry.is_folder() && folder.links > 0 {
        folder.links = folder
            .links
            .checked_add_signed(change)
            .ok_or(Errno::EMLINK)?;
    }
    Ok(())
}

/// A name in a folder, which may or may not be there.
#[derive(Clone)]
pub struct Name<'a> {
    pub folder: Ino,
    pub bytes: &'a [u8],
    pub places: Range<u64>,
}

impl<'a> Name<'a> {
    pub fn check(bytes: &[u8]) -> Result<()> {
        require(bytes.len() <= MAX_NAME, Errno::ENAMETOOLONG)?;
        let is_special =
            matches!(bytes, b"" | b"." | b"..") || bytes.iter().any(|byte| b"/\0".contains(byte));
        require(!is_special, Errno::EINVAL)
    }

    pub fn new(salt: &[u8; 16], folder: Ino, bytes: &'a [u8]) -> Result<Name<'a>> {
        Name::check(bytes)?;
        let mut hasher = siphasher::sip::SipHasher13::new_with_key(salt);
        hasher.write(bytes);
        // The first places are left for "." and "..", and the last must be a positive `off_t`.
        let first = ((hasher.finish() >> 17) + 1) * SLOTS;
        Ok(Name {
            folder,
            bytes,
            places: first..first + SLOTS,
        })
    }

    pub fn find(&self, rows: &dyn Rows) -> Result<Option<(u64, Entry)>> {
        let mut found = None;
        rows.scan(
            &entries(self.folder),
            self.places.clone(),
            |place, entry| {
                found = (entry.name == self.bytes).then_some((place, entry));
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

    /// Adds the entry's row, and leaves the folder's inode to the caller too.
    pub(super) fn put(&self, txn: &mut Txn, ino: Ino, mode: u32) -> Result<Entry> {
        let taken = txn.first(&entries(self.folder), self.places.clone(), usize::MAX)?;
        require(
            taken.iter().all(|(_, entry)| entry.name != self.bytes),
            Errno::EEXIST,
        )?;
        let is_free = |place: &u64| taken.iter().all(|(taken, _)| taken != place);
        let place = self.places.clone().find(is_free).ok_or(Errno::ENOSPC)?;
        let entry = Entry::new(self.bytes, ino, mode);
        txn.put(&entries(self.folder).at(place), &entry);
        Ok(entry)
    }

    /// Takes the entry away, if it is there. The caller counts the link.
    pub fn remove(&self, txn: &mut Txn) -> Result<Option<Entry>> {
        let Some((place, entry)) = self.find(txn)? else {
            return Ok(None);
        };
        txn.delete(&entries(self.folder).at(place));
        self.note(txn, &entry, -1)?;
        Ok(Some(entry))
    }

    fn note(&self, txn: &mut Txn, entry: &Entry, change: i32) -> Result<()> {
        let counted = inode::update(txn, self.folder, |_, folder| {
            require(folder.is_folder(), Errno::ENOTDIR)?;
            require(folder.links > 0, Errno::ENOENT)?;
            folder.touch();
            count(folder, entry, change)
        });
        counted.map(drop)
    }
}
