//! The settings for looking after a store. They do not decide how its data is stored.

use std::time::Duration;

use serde::{Deserialize, Serialize};

const SCRUB_EVERY: Duration = Duration::from_secs(30 * 86_400);

/// The default stands for a store that has recorded none of them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Upkeep {
    /// In percent of each pack. Only [`Upkeep::parity`] knows what a zero means.
    pub(super) parity: u8,
    pub max_size: Option<u64>,
    /// In seconds, with zero for never. `None` until it is set.
    pub scrub_every: Option<u64>,
}

impl Upkeep {
    /// That of a store in a directory, unless another was chosen.
    pub const DEFAULT_PARITY: u8 = 1;
    pub const MOST_PARITY: u8 = 25;
    /// A smaller store would be mostly reserve.
    pub const LEAST_MAX_SIZE: u64 = 32 << 20;

    pub fn is_default(&self) -> bool {
        *self == Upkeep::default()
    }

    /// In percent of each pack.
    pub fn parity(&self, has_bucket: bool) -> u8 {
        if self.is_default() && !has_bucket {
            Upkeep::DEFAULT_PARITY
        } else {
            self.parity
        }
    }

    /// Records a percentage, also one of zero.
    pub fn set_parity(&mut self, percent: u8, has_bucket: bool) {
        self.parity = percent;
        if self.parity(has_bucket) != percent {
            // The format leaves out settings that are all at their defaults, so one is spelt out.
            self.scrub_every = Some(SCRUB_EVERY.as_secs());
        }
    }

    /// `None` for never. Scrubbing a bucket downloads it, and so must be asked for.
    pub fn scrub_period(&self, has_bucket: bool) -> Option<Duration> {
        match self.scrub_every {
            None => (!has_bucket).then_some(SCRUB_EVERY),
            Some(0) => None,
            Some(seconds) => Some(Duration::from_secs(seconds)),
        }
    }

    /// What speaks against these settings for a store in a bucket.
    pub fn objection_in_bucket(&self) -> Option<&'static str> {
        if self.parity > 0 {
            Some("a store in a bucket has no parity, as the bucket has its own redundancy")
        } else if self.max_size.is_some() {
            Some(
                "a store in a bucket has no max-size; set a quota on the bucket, and --cache-size for the directory",
            )
        } else {
            None
        }
    }
}
