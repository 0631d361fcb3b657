//! What a destination says when its disk is full. It may have no files to delete: what has arrived
//! of unfinished transfers takes the space, and shows in no listing.

use super::message::Offer;
use crate::base::text::{self, printable_bytes};
use crate::fs::Fs;
use crate::fs::snapshot::partial::transfer_number;

/// The second half of a sentence about the store. `None` if no transfer is unfinished.
pub(super) fn explain(fs: &Fs, offers: &[Offer]) -> Option<String> {
    let mut holders = Vec::new();
    for (number, began) in fs.snapshots.partial.unfinished().ok()? {
        let offer = offers
            .iter()
            .find(|offer| transfer_number(offer.digest) == number);
        holders.push(match offer {
            Some(offer) => format!("of snapshot {}", printable_bytes(&offer.name)),
            None => format!("begun at {}", text::utc(began.try_into().unwrap_or(0))),
        });
    }
    if holders.is_empty() {
        return None;
    }
    Some(format!(
        "its disk is full, and space is held by the unfinished transfer {}; make space and run this again to resume, or run `dedupfs gc` on it to drop what has arrived",
        holders.join(" and the one ")
    ))
}
