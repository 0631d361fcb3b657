//! The stores and streams that each released format version wrote.

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::support::{Site, succeed};

const HERE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/released");

/// Each is a format version, and then the features that it was the first to have.
pub const SAMPLES: [&str; 6] = [
    "1",
    "1-log",
    "1-groups",
    "1-padding",
    "1-bucket-keys",
    "1-series",
];

pub fn unpack(sample: &str, into: &Path) {
    succeed(
        Command::new("tar")
            .arg("-xf")
            .arg(format!("{HERE}/format-{sample}.tar.gz"))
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

/// A site with an encrypted store of the sample, and with its password.
pub fn encrypted_sample(sample: &str, name: &str) -> Site {
    let mut site = Site::new();
    unpack(sample, &site.outside(""));
    site.store = site.outside(name);
    let password = ("DEDUPFS_PASSWORD_COMMAND".into(), "echo sample".into());
    site.environment.push(password);
    site
}
