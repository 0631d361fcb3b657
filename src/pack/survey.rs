//! Finds the packs that are no longer as they were stored, without reading the others.

use std::collections::HashSet;
use std::io;

use super::catalog;
use super::id::PackId;
use super::reader::Packs;
use super::scan::Found;
use super::storage::Condition;
use crate::base::Result;
use crate::disk::is_bad_sector;
use crate::meta::{ALL, Rows, RowsExt};

impl Packs {
    /// Whether the pack may be taken to be sound unread.
    pub fn is_vouched_for(&self, pack: PackId) -> bool {
        self.condition(pack) == Condition::Unchanged
    }

    /// The packs with live records that are missing, cut short, or otherwise known to be damaged.
    pub fn survey(&self, rows: &dyn Rows) -> Result<HashSet<PackId>> {
        self.storage.look_again()?;
        let mut in_doubt = HashSet::new();
        rows.scan(&catalog::live_bytes(), ALL, |pack, _| {
            let entry = rows.get(&catalog::entries().at(pack))?;
            let pack = PackId(pack);
            let size = match self.size(pack) {
                Err(error) if is_bad_sector(&error) => None,
                size => size?,
            };
            if size < Some(entry.map_or(0, |entry| entry.size)) {
                // A file that is held open still reads after it has lost its name.
                self.show(pack, None);
                in_doubt.insert(pack);
            } else if let Condition::Replaced | Condition::Damaged = self.condition(pack) {
                in_doubt.insert(pack);
            }
            Ok(true)
        })?;
        Ok(in_doubt)
    }

    /// A pack that was replaced is read once, since copying a bucket may give every pack a new tag.
    /// It stays [`Condition::Replaced`] if it cannot be read now.
    fn condition(&self, pack: PackId) -> Condition {
        let condition = self.storage.condition(pack);
        if condition != Condition::Replaced || !self.storage.is_at_hand(pack) {
            return condition;
        }
        match self.has_only_records(pack) {
            Ok(true) => self.storage.report_sound(pack),
            Ok(false) => self.storage.report_damage(pack),
            Err(_) => {}
        }
        self.storage.condition(pack)
    }

    fn has_only_records(&self, pack: PackId) -> io::Result<bool> {
        for found in self.scan(pack.start())? {
            if !matches!(found?, Found::Record(..)) {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
