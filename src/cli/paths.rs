//! What a path is: a store, a part of one, or the address of something elsewhere.

use std::path::{Component, Path, PathBuf};

use anyhow::Result;

use super::error::{WrongCall, about, unusable};
use crate::base::text::printable;
use crate::store::config;
use crate::{meta, pack};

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

/// Whether a resolved path is a store, even one that has lost a copy of its settings.
pub fn is_store(path: &Path) -> bool {
    let has_settings = path.join(config::FILE).is_file() && !is_pack_directory(path);
    has_settings || is_pack_directory(&path.join(pack::DIRECTORY))
}

/// A store's packs have a copy of its settings beside them, so they look like a store. And a store
/// may itself be named `packs`.
fn is_pack_directory(path: &Path) -> bool {
    let is_beside = |name| path.with_file_name(name).is_file();
    path.ends_with(pack::DIRECTORY)
        && path.join(config::FILE).is_file()
        && (is_beside(config::FILE)
            || is_beside(meta::FILE)
            || !path.join(pack::DIRECTORY).is_dir())
}

/// The nearest store that a resolved path is, or is in. A stray file that is named like the
/// settings does not count.
pub fn enclosing_store(path: &Path) -> Option<&Path> {
    path.ancestors()
        .find(|directory| is_store(directory) && directory.join(pack::DIRECTORY).is_dir())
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
    Err(WrongCall(why.into()).into())
}
