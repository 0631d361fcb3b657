//! `cargo install --git` needs no package's name.

use std::path::Path;

use walkdir::{DirEntry, WalkDir};

/// Cargo searches all of a repository but its hidden directories and what it has built.
#[test]
fn cargo_finds_one_package_in_the_repository() {
    let project = Path::new(env!("CARGO_MANIFEST_DIR"));
    let is_searched = |entry: &DirEntry| {
        let name = entry.file_name().as_encoded_bytes();
        !name.starts_with(b".") && name != b"target"
    };
    let manifests: Vec<_> = WalkDir::new(project)
        .min_depth(1)
        .into_iter()
        .filter_entry(is_searched)
        .map(|entry| entry.unwrap().into_path())
        .filter(|path| path.ends_with("Cargo.toml"))
        .collect();
    assert_eq!(manifests, [project.join("Cargo.toml")]);
}
