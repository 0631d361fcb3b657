//! What listings and reads have shown of the uploaded packs since the store was opened.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::pack::{Condition, PackId};
use crate::s3::stamp::Stamp;

/// How long a pack that was found unchanged is taken to stay so.
const FRESH: Duration = Duration::from_secs(600);

/// The last finding for each pack that has one.
#[derive(Default)]
pub struct Findings(BTreeMap<PackId, Finding>);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Finding {
    Unchanged(Instant),
    /// The bucket has an object of the same size, with another tag.
    Replaced(Stamp),
    /// No listing undoes this, since rot need not change a tag.
    Damaged,
}

impl Findings {
    /// `None` if the bucket has to be asked.
    pub fn condition(&self, pack: PackId) -> Option<Condition> {
        match self.0.get(&pack)? {
            Finding::Unchanged(at) => (at.elapsed() < FRESH).then_some(Condition::Unchanged),
            Finding::Replaced(_) => Some(Condition::Replaced),
            Finding::Damaged => Some(Condition::Damaged),
        }
    }

    pub fn replacement_of(&self, pack: PackId) -> Option<Stamp> {
        match self.0.get(&pack)? {
            Finding::Replaced(stamp) => Some(*stamp),
            Finding::Unchanged(_) | Finding::Damaged => None,
        }
    }

    pub fn note_unchanged(&mut self, pack: PackId) {
        self.note(pack, Finding::Unchanged(Instant::now()));
    }

    /// Returns whether that is news.
    pub fn note_replaced(&mut self, pack: PackId, by: Stamp) -> bool {
        self.note(pack, Finding::Replaced(by)) != Some(Finding::Replaced(by))
    }

    pub fn note_damaged(&mut self, pack: PackId) {
        self.note(pack, Finding::Damaged);
    }

    pub fn forget(&mut self, pack: PackId) {
        self.0.remove(&pack);
    }

    /// Returns the finding before.
    fn note(&mut self, pack: PackId, finding: Finding) -> Option<Finding> {
        match self.0.get(&pack) {
            Some(Finding::Damaged) => Some(Finding::Damaged),
            _ => self.0.insert(pack, finding),
        }
    }
}
