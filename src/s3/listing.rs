//! Finds the objects that are in the bucket and in no manifest, and what they say of its root.
//!
//! A writer that dies leaves such objects, which are garbage. So does a root that is replaced by an
//! older version, and then they are the newest data. Where that may be so, they are set aside.

use std::collections::HashSet;
use std::ops::RangeInclusive;

use super::address::{EPOCH, Object};
use super::bundle::BUNDLE;
use super::manifest::{Manifest, Retired};
use super::root::Root;
use super::stamp::Listing;
use crate::pack::PackId;

/// A root that is read after the listing has at least this epoch, unless it is an older version.
pub fn last_epoch(listing: &Listing) -> u64 {
    listing.keys().map(|it| it.epoch()).max().unwrap_or(0)
}

/// The last pack that was uploaded in `first_epoch` or later.
pub fn last_pack(listing: &Listing, first_epoch: u64) -> Option<PackId> {
    listing.keys().rev().find_map(|&object| match object {
        Object::Pack(pack) if object.epoch() >= first_epoch => Some(pack),
        _ => None,
    })
}

/// Whether an earlier writer seems to have published after the root's state. One that dies has sent
/// the bundles of at most one more state, of which all but the last are full.
fn shows_later_states(listing: &Listing, root: &Root, our_first_epoch: u64) -> bool {
    let ends_a_later_state = |bundle| {
        let found = listing.get(&Object::Bundle(bundle));
        root.precedes(Object::Bundle(bundle)) && found.is_none_or(|it| it.size < BUNDLE as u64)
    };
    listing.keys().any(|&object| match object {
        Object::Bundle(bundle) if object.epoch() < our_first_epoch => {
            object.epoch() > root.epoch || (bundle % EPOCH > 0 && ends_a_later_state(bundle - 1))
        }
        _ => false,
    })
}

/// Makes the manifest of `root` account for every object up to the last of `our_epochs`. Returns the
/// objects that it has set aside.
///
/// Only this directory has written in those, so its rows may need their packs. The unpublished
/// packs of an earlier writer are never read: their chunks' ids have been given to others since.
pub fn reconcile(
    manifest: &mut Manifest,
    root: &Root,
    listing: &Listing,
    our_epochs: RangeInclusive<u64>,
) -> Vec<Object> {
    let (present, deleted): (Vec<Retired>, Vec<Retired>) = manifest
        .retired()
        .partition(|retired| listing.contains_key(&retired.object));
    for retired in &deleted {
        manifest.forget(retired);
    }
    let retired: HashSet<Object> = present.iter().map(|retired| retired.object).collect();

    let is_in_doubt = shows_later_states(listing, root, *our_epochs.start());
    let mut set_aside = Vec::new();
    for (&object, &stamp) in listing {
        // A later epoch means that we have been replaced already. Its objects are not ours to judge.
        if retired.contains(&object) || object.epoch() > *our_epochs.end() {
            continue;
        }
        let is_ours = our_epochs.contains(&object.epoch());
        match object {
            Object::Pack(pack) if manifest.has_pack(pack) => {}
            Object::Pack(pack) if is_ours => manifest.add_pack(pack, stamp),
            Object::Pack(pack) if !is_in_doubt => manifest.retire_pack(pack, stamp.size),
            // If it holds no page, the next state retires it.
            Object::Bundle(bundle) if is_ours || !is_in_doubt || manifest.has_bundle(bundle) => {
                manifest.add_bundle(bundle, stamp.size);
            }
            _ => {
                manifest.set_aside(object, stamp.size);
                set_aside.push(object);
            }
        }
    }
    set_aside
}
