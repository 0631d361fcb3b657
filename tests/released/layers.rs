//! A directory uses only those below it.

use std::fs;
use std::path::Path;

/// From the top. Those in one layer do not use each other.
const LAYERS: [&[&str]; 12] = [
    &["main", "lib"],
    &["cli"],
    &["fuse"],
    &["control"],
    &["remote", "check", "estimate", "split"],
    &["fs"],
    &["ingest"],
    &["store"],
    &["index"],
    &["chunk"],
    &["gpu"],
    &["bytes", "fingerprint", "memory", "progress", "text"],
];

fn layer(module: &str) -> usize {
    let found = LAYERS.iter().position(|layer| layer.contains(&module));
    found.unwrap_or_else(|| panic!("{module} is in no layer"))
}

/// The modules that a file names through `crate::`, and through `super::` if that reaches the top.
fn used_in(text: &str, depth: usize) -> Vec<&str> {
    let to_the_top = "super::".repeat(depth);
    let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
    let paths = code
        .split("crate::")
        .skip(1)
        .chain(code.split(&to_the_top).skip(1));
    let groups = paths.map(|rest| match rest.strip_prefix('{') {
        Some(group) => group.split('}').next().unwrap(),
        None => rest
            .split(|it: char| !it.is_alphanumeric() && it != '_')
            .next()
            .unwrap(),
    });
    groups
        .flat_map(|group| group.split(','))
        .map(|it| it.trim().split("::").next().unwrap())
        .collect()
}

#[test]
fn each_directory_uses_only_those_below_it() {
    assert_eq!(
        used_in(
            "use crate::{a, b::C}; crate::released::d::e(); super::super::f; super::g",
            2
        ),
        ["a", "b", "d", "f"]
    );
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let files = walkdir::WalkDir::new(&source)
        .into_iter()
        .map(|entry| entry.unwrap().into_path());
    for file in files.filter(|path| path.is_file()) {
        let within = file.strip_prefix(&source).unwrap().with_extension("");
        let parts: Vec<_> = within.iter().map(|part| part.to_str().unwrap()).collect();
        let depth = parts.iter().filter(|part| **part != "mod").count();
        for used in used_in(&fs::read_to_string(&file).unwrap(), depth) {
            assert!(
                used == parts[0] || layer(used) > layer(parts[0]),
                "{} uses {used}",
                file.display()
            );
        }
    }
}
