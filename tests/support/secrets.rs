//! Known content, names and fingerprints, and a search for them.

use std::fs;
use std::path::{Path, PathBuf};

use crate::support::{Site, noise};

/// Writes them into a mount, and returns them. None compresses, so a plain store has each as it is.
pub fn write_secrets(site: &Site, round: u64) -> Vec<Vec<u8>> {
    let [name, value, snapshot] = [1, 2, 3].map(|seed| hex::encode(noise(seed + 10 * round, 8)));
    let content = noise(4 + 10 * round, 3000);
    fs::write(site.path(&name), &content).unwrap();
    site.sh(&format!("setfattr -n user.note -v x{value} {name}"));
    site.ok(&["snapshot", "create", "mnt", &snapshot]);
    let fingerprint = blake3::hash(&content).as_bytes()[..16].to_vec();
    vec![
        name.into(),
        value.into(),
        snapshot.into(),
        content[1000..1032].to_vec(),
        fingerprint,
    ]
}

pub fn holds(bytes: &[u8], secret: &[u8]) -> bool {
    memchr::memmem::find(bytes, secret).is_some()
}

/// The files under `top` that hold the secret.
pub fn files_holding(top: &Path, secret: &[u8]) -> Vec<PathBuf> {
    let paths = walkdir::WalkDir::new(top)
        .into_iter()
        .map(|entry| entry.unwrap().into_path());
    paths
        .filter(|path| path.is_file() && holds(&fs::read(path).unwrap(), secret))
        .collect()
}
