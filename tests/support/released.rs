//! The stores and streams that each released format version wrote.

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::support::succeed;

const HERE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/released");

pub const VERSIONS: std::ops::RangeInclusive<u64> = 1..=dedupfs::store::config::FORMAT_VERSION;

pub fn unpack(version: u64, into: &Path) {
    succeed(
        Command::new("tar")
            .arg("-xf")
            .arg(format!("{HERE}/format-{version}.tar.gz"))
            .arg("-C")
            .arg(into)
            .arg("--no-overwrite-dir"),
    );
}

/// `expected` is what the same script printed when the sample was made.
#[track_caller]
pub fn assert_shows(mountpoint: &Path, expected: &Path) {
    let found = succeed(Command::new(format!("{HERE}/describe")).arg(mountpoint));
    assert_eq!(found, fs::read_to_string(expected).unwrap());
}
