//! The parts of the `dedupfs` program.
//!
//! This library exists for the binary, its tests and its benchmarks. It is no API: any release may
//! change it. Programs may rely on the command line and the disk format.
#![doc(hidden)]

pub mod backup;
pub mod base;
pub mod check;
pub mod chunk;
pub mod cli;
pub mod control;
pub mod crypto;
pub mod disk;
mod estimate;
pub mod extract;
pub mod fs;
pub mod fuse;
pub mod gpu;
pub mod index;
pub mod ingest;
pub mod meta;
pub mod optimize;
pub mod pack;
pub mod repository;
pub mod s3;
pub mod split;
pub mod store;
pub mod transfer;
pub mod volume;
