//! Finds the objects that a writer has left in the bucket and in no manifest.

use std::collections::{BTreeMap, HashSet};
use std::ops::RangeInclusive;

use super::address::Object;
use super::manifest::{Manifest, Retired};

/// The objects in a bucket, with their sizes.
pub type Listing = BTreeMap<Object, u64>;

/// Makes the manifest account for every object up to the last of `our_epochs`.
///
/// Only this directory has written in those, so its rows may need their packs. The unpublished
/// packs of an earlier writer are retired unread: their chunks' ids have been given to others since.
pub fn reconcile(manifest: &mut Manifest, listing: &Listing, our_epochs: RangeInclusive<u64>) {
    let (present, deleted): (Vec<Retired>, Vec<Retired>) = manifest
        .retired()
        .partition(|retired| listing.contains_key(&retired.object));
    for retired in &deleted {
        manifest.forget(retired);
    }
    let retired: HashSet<Object> = present.iter().map(|retired| retired.object).collect();

    for (&object, &size) in listing {
        // A later epoch means that we have been replaced already. Its objects are not ours to judge.
        if retired.contains(&object) || object.epoch() > *our_epochs.end() {
            continue;
        }
        match object {
            // If it holds no page, the next state retires it.
            Object::Bundle(bundle) => manifest.add_bundle(bundle, size),
            Object::Pack(pack) if manifest.has_pack(pack) => {}
            Object::Pack(pack) if our_epochs.contains(&object.epoch()) => {
                manifest.add_pack(pack, size);
            }
            Object::Pack(pack) => manifest.retire_pack(pack, size),
        }
    }
}
