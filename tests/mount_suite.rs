//! The program as users run it, on real mounts.

mod support;

// The suites that also run on a bucket take their site from here.
use support::Site;

mod mount {
    mod bad_input;
    mod basics;
    mod estimate;
    mod fsck;
    mod habits;
    mod healing;
    mod locking;
    mod max_size;
    mod model;
    mod optimize;
    mod page_cache;
    mod reclaim;
    mod savings;
    mod series;
    mod splits;
    mod wrong_place;
}
