//! Tells a store's directory from others, and locks it.

use std::path::Path;
use std::time::{Duration, Instant};
use std::{io, thread};

use crate::disk::{self, LocalDisk};
use crate::store::config;
use crate::{meta, pack, s3};

/// Whether a resolved path is a store, even one that has lost its settings.
pub fn is_store(path: &Path) -> bool {
    let has_settings = path.join(config::FILE).is_file() && !is_pack_directory(path);
    let packs = path.join(pack::DIRECTORY);
    let has_contents = |disk: LocalDisk| config::has_contents(&disk).unwrap_or(false);
    has_settings
        || is_pack_directory(&packs)
        || (packs.is_dir() && LocalDisk::peek(path).is_ok_and(has_contents))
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

/// `None` if another process has the store.
pub fn try_lock(store: &Path, writable: bool) -> io::Result<Option<LocalDisk>> {
    // With a bucket even a reader changes the directory, and has it alone.
    let writable = writable || store.join(s3::STATE_FILE).exists();
    let Some(disk) = LocalDisk::lock(store, writable)? else {
        return Ok(None);
    };
    if !writable || !is_store(store) {
        return Ok(Some(disk));
    }
    // An old store has no lock file.
    match disk.make_lock_file() {
        Ok(is_ours) => Ok(is_ours.then_some(disk)),
        // A full store must still open, so that files can be deleted.
        Err(error) if disk::is_full(&error) => Ok(Some(disk)),
        Err(error) => Err(error),
    }
}

/// Locks a directory that is never mounted, for writing. `None` if another process has it for too long.
pub fn await_lock(directory: &Path, patience: Duration) -> io::Result<Option<LocalDisk>> {
    let since = Instant::now();
    loop {
        match try_lock(directory, true)? {
            None if since.elapsed() < patience => thread::sleep(Duration::from_millis(50)),
            locked => return Ok(locked),
        }
    }
}
