//! Catches a source or a destination that is not what the user takes it for.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::Result;

use crate::base::text::printable;
use crate::cli::address::Address;
use crate::cli::error::about;
use crate::cli::paths;
use crate::cli::target::Target;
use crate::control::mounts;
use crate::disk::LocalDisk;
use crate::fs::snapshot;
use crate::s3::{self, BucketOptions};

/// A path in a mount stands for its whole store, which may not be what was meant.
pub fn warn_of_parts(source: &Address, destination: &Address, copies_all: bool) {
    if is_part_of_a_mount(source) {
        let what = if copies_all {
            "all of the store's snapshots are copied, each whole; choose among them with --snapshot NAME"
        } else {
            "snapshots are copied whole"
        };
        let path = printable(&source.typed);
        tracing::warn!("{path} is only a part of its mount, but {what}");
    }
    if is_part_of_a_mount(destination) {
        let path = printable(&destination.typed);
        tracing::warn!(
            "{path} is only a part of its mount; the snapshots go to .snapshots at the mount's root"
        );
    }
}

/// On another machine, only the path's spelling can tell.
fn is_part_of_a_mount(address: &Address) -> bool {
    if !address.is_local() {
        let mut names = address.path.iter();
        return names.any(|name| name.as_bytes() == snapshot::DIRECTORY);
    }
    Target::find(&address.path).is_ok_and(|target| target.is_part(&address.path))
}

/// A copy inside its source would be lost with it.
pub fn refuse_copy_into_source(source: &Address, destination: &Address) -> Result<()> {
    if let Some(bucket) = &source.bucket {
        return refuse_own_bucket(destination, bucket);
    }
    if let Some(bucket) = &destination.bucket {
        return refuse_own_bucket(source, bucket);
    }
    if !source.is_local() || !destination.is_local() {
        return Ok(());
    }
    let Ok(source) = Target::find(&source.path) else {
        return Ok(());
    };
    let store = match Target::find(&destination.path) {
        Ok(target) => target.store,
        Err(_) => paths::resolve(&destination.path)?,
    };
    let why = if store == source.store {
        "it is the source's own store; choose another"
    } else if is_kept_in(&store, &source.store)? {
        "it is inside the source, and would be lost with it; choose a place outside"
    } else {
        return Ok(());
    };
    Err(about(&destination.typed, why))
}

/// A store that is kept in a bucket gains no copy from being sent there.
fn refuse_own_bucket(local: &Address, bucket: &s3::Address) -> Result<()> {
    let options_of = |target: Target| {
        let disk = LocalDisk::peek(&target.store).ok()?;
        BucketOptions::of(&disk).ok()?
    };
    let own = Target::find(&local.path).ok().and_then(options_of);
    if !own.is_some_and(|own| own.is_at(bucket)) {
        return Ok(());
    }
    let why = format!("{bucket} is its own bucket; choose another bucket or prefix");
    Err(about(&local.typed, why))
}

/// Whether what is written at `path` ends up in `store`, through however many mounts.
fn is_kept_in(path: &Path, store: &Path) -> Result<bool> {
    let mut path = path.to_owned();
    // No chain is longer than the table, though mounts that cover each other can make a loop.
    for _ in 0..=mounts::ours()?.len() {
        if path.starts_with(store) {
            return Ok(true);
        }
        match mounts::holding(&path)? {
            Some(mount) => path = mount.store,
            None => break,
        }
    }
    Ok(false)
}
