//! What tells, without a download, that an object is still the one that was uploaded.

use std::collections::BTreeMap;

use object_store::ObjectMeta;
use serde::{Deserialize, Serialize};

use super::address::Object;

/// The objects in a bucket.
pub type Listing = BTreeMap<Object, Stamp>;

/// An object's size and tag.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp {
    pub size: u64,
    /// `None` if the server gave none, or an older program did not record it.
    pub tag: Option<Tag>,
}

/// A hash of an ETag. Equal tags mean equal bytes, but a copy of an object may have another tag.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tag([u8; 8]);

impl Stamp {
    pub fn new(size: u64, e_tag: Option<&str>) -> Stamp {
        // Servers quote an ETag in some answers and not in others.
        let bare = e_tag.map(|it| it.trim_matches('"'));
        let tag = bare.filter(|it| !it.is_empty()).map(|it| {
            let hash = blake3::hash(it.as_bytes());
            Tag(std::array::from_fn(|at| hash.as_bytes()[at]))
        });
        Stamp { size, tag }
    }

    pub fn untagged(size: u64) -> Stamp {
        Stamp { size, tag: None }
    }

    /// Whether nothing shows that the two are of different bytes.
    pub fn may_be(&self, other: &Stamp) -> bool {
        self.size == other.size
            && self
                .tag
                .zip(other.tag)
                .is_none_or(|(one, other)| one == other)
    }

    pub(super) fn of(found: &ObjectMeta) -> Stamp {
        Stamp::new(found.size, found.e_tag.as_deref())
    }
}
