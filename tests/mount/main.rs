//! The program as users run it, on real mounts.

#[path = "../common/mod.rs"]
mod common;

mod bad_input;
mod basics;
mod estimate;
mod fsck;
mod model;
mod reclaim;
mod savings;
mod splits;
