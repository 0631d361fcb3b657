//! Encrypted stores. In this suite a site encrypts its store, so the other suites' tests run on one.

mod support;

use support::Site;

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

mod encrypted {
    mod hidden;
    mod passwords;
    mod removal;
    mod sizes;
    mod transfers;
}
