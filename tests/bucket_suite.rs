mod support;

// The suites of the local back end run on a bucket too. They take their site from here.
use bucket::site::Site;

mod mount {
    mod model;
}

mod posix {
    mod attributes;
    #[allow(dead_code, reason = "these suites use a part")]
    mod calls;
    mod io;
    mod names;
    mod sparse;
}

mod bucket {
    mod addressing;
    mod aged;
    mod bad_input;
    mod collecting;
    mod costs;
    mod credentials;
    mod encrypted;
    mod faults;
    mod fencing;
    mod following;
    mod keeping;
    mod kills;
    mod leases;
    mod lost_objects;
    mod lost_states;
    mod offsite;
    mod older_copies;
    mod proxy;
    mod refusals;
    mod released;
    mod rewinding;
    mod roles;
    mod server;
    mod sharing;
    pub mod site;
    mod slow_line;
    mod syncing;
    mod tls;
    mod two_damages;
}
