//! The mount as programs see it: what docs/semantics.md promises. Run `install` once before.

mod support;

// The suites that also run on a bucket take their site from here.
use support::Site;

mod posix {
    mod attributes;
    mod calls;
    mod io;
    mod mounting;
    mod names;
    mod programs;
    mod sharing;
    mod sparse;
    mod suites;
    mod waiting;
}
