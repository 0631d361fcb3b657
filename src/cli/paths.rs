//! What a path is: a store, a part of one, or the address of something elsewhere.

use std::path::{Component, Path, PathBuf};

use anyhow::Result;

use super::error::{about, unusable, wrong_call};
use crate::base::text::printable;
use crate::volume::directory::{enclosing_store, is_store};

/// An absolute path with no links in it, as far as it exists and answers.
pub fn resolve(path: &Path) -> Result<PathBuf> {
    let absolute = std::path::absolute(path).map_err(|error| unusable(path, &error))?;
    for start in absolute.ancestors() {
        let Ok(mut resolved) = start.canonicalize() else {
            continue;
        };
        for component in absolute.strip_prefix(start)?.components() {
            if component == Component::ParentDir {
                resolved.pop();
            } else {
                resolved.push(component);
            }
        }
        return Ok(resolved);
    }
    Ok(absolute)
}

/// Where this user's caches of dedupfs are. `None` if they have no home directory.
pub fn caches() -> Option<PathBuf> {
    Some(dirs::cache_dir()?.join("dedupfs"))
}

/// Refuses a resolved path that is no store itself, but a part of one.
pub fn refuse_part_of_store(path: &Path) -> Result<()> {
    match enclosing_store(path) {
        Some(store) if !is_store(path) => Err(about(
            path,
            format_args!(
                "it is inside the store {}; name that, or a directory outside it",
                printable(store)
            ),
        )),
        _ => Ok(()),
    }
}

/// Refuses a resolved path that is a store or a part of one, as a place for other files.
pub fn refuse_store(path: &Path) -> Result<()> {
    match is_store(path) {
        true => Err(about(path, "it is a store; choose another directory")),
        false => refuse_part_of_store(path),
    }
}

/// Refuses `s3://bucket/prefix` and `host:path` where a local store may be made. What exists is
/// taken at its word, and so is a name like `backup-12:30`.
pub fn refuse_address(typed: &Path) -> Result<()> {
    let Some(Component::Normal(first)) = typed.components().next() else {
        return Ok(());
    };
    let name = first.to_string_lossy();
    let Some((_, after_colon)) = name.rsplit_once(':') else {
        return Ok(());
    };
    let is_local = typed.exists()
        || after_colon.starts_with(|next: char| next.is_ascii_digit())
        || (!after_colon.is_empty() && Path::new(first).exists());
    if is_local {
        return Ok(());
    }
    // The path is not repeated, because people do put secrets in addresses.
    let is_url = typed.to_string_lossy().contains("://");
    let why = if is_url {
        "a store is a local directory, not a URL; for a bucket, use `dedupfs mount DIRECTORY MOUNTPOINT --remote s3://BUCKET/PREFIX`"
    } else {
        "a store is a local directory, not HOST:PATH; reach another machine with `dedupfs push` or `dedupfs pull`, or start a local path with ./"
    };
    Err(wrong_call(why))
}
