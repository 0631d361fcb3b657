//! Stores in a bucket, on real mounts, with an S3 server and a faulty proxy on the loopback address.
//!
//! The server is moto, unless `DEDUPFS_TEST_S3` has the port of another, as `tools/radosgw` sets it.

#[path = "../common/mod.rs"]
mod local;
mod proxy;
#[path = "../released/samples.rs"]
mod samples;
mod server;
mod site;

/// What the suites of the local back end use, with a site whose store is in a bucket.
mod common {
    pub use crate::local::*;
    pub use crate::site::Site;
}

#[path = "../posix/attributes.rs"]
mod attributes;
#[allow(dead_code, reason = "these suites use a part")]
#[path = "../posix/calls.rs"]
mod calls;
#[path = "../posix/io.rs"]
mod io;
#[path = "../mount/model.rs"]
mod model;
#[path = "../posix/names.rs"]
mod names;
#[path = "../common/shell.rs"]
mod shell;
#[path = "../posix/sparse.rs"]
mod sparse;

mod bad_input;
mod faults;
mod fencing;
mod following;
mod keeping;
mod kills;
mod released;
mod sharing;
