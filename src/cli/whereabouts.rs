//! Remembers which mount each store is on, so that none is made anew where its disk is missing.
//!
//! Each user has a directory of notes, one for each store's path. A note has that path, a line
//! break, and the mount point above it. The root file system is never missing, so it gets none.

use std::ffi::OsStr;
use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use nix::unistd::{User, geteuid};

use super::error::about;
use crate::base::text::printable;
use crate::control::mounts;
use crate::disk::if_present;

/// Refuses a resolved path if the mount that its store was on has gone.
pub fn require_disk(store: &Path) -> Result<()> {
    let Some(note) = Note::about(store) else {
        return Ok(());
    };
    match note.read() {
        Some(disk) if !mount_points_above(store)?.contains(&disk) => {
            let (disk, note) = (printable(disk), printable(note.path));
            let why = format!(
                "it was a store on the disk at {disk}, which is not mounted; mount that, or delete {note} to start afresh"
            );
            Err(about(store, why))
        }
        _ => Ok(()),
    }
}

/// Notes the mount that a resolved path is on. A user who can keep no notes goes without.
pub fn remember(store: &Path) {
    if let Some(Err(error)) = Note::about(store).map(|note| note.update()) {
        tracing::debug!("the disk of {} is not noted: {error}", printable(store));
    }
}

fn mount_points_above(store: &Path) -> io::Result<Vec<PathBuf>> {
    let all = mounts::all()?.into_iter().map(|mount| mount.mountpoint);
    let is_above = |path: &PathBuf| store.starts_with(path) && path != Path::new("/");
    Ok(all.filter(is_above).collect())
}

/// Root's notes are in its own home whatever `HOME` says, so that a mount at boot finds those that
/// were made under `sudo`.
fn directory() -> Option<PathBuf> {
    let state = match geteuid() {
        user if user.is_root() && std::env::var_os("XDG_STATE_HOME").is_none() => {
            User::from_uid(user).ok()??.dir.join(".local/state")
        }
        _ => dirs::state_dir()?,
    };
    Some(state.join("dedupfs/stores"))
}

/// The file that says where one store is.
struct Note<'a> {
    store: &'a Path,
    directory: PathBuf,
    path: PathBuf,
}

impl<'a> Note<'a> {
    /// `None` if the user has no home directory.
    fn about(store: &'a Path) -> Option<Note<'a>> {
        let name = blake3::hash(store.as_os_str().as_bytes()).to_hex();
        let directory = directory()?;
        Some(Note {
            store,
            path: directory.join(&name[..16]),
            directory,
        })
    }

    fn first_line(&self) -> Vec<u8> {
        [self.store.as_os_str().as_bytes(), b"\n"].concat()
    }

    fn read(&self) -> Option<PathBuf> {
        let text = fs::read(&self.path).ok()?;
        let disk = text.strip_prefix(&self.first_line()[..])?;
        Some(OsStr::from_bytes(disk).into())
    }

    fn update(&self) -> io::Result<()> {
        let nearest = mount_points_above(self.store)?.into_iter().max();
        if nearest == self.read() {
            return Ok(());
        }
        let Some(disk) = nearest else {
            return if_present(fs::remove_file(&self.path)).map(drop);
        };
        (DirBuilder::new().recursive(true).mode(0o700)).create(&self.directory)?;
        let mut file = tempfile::NamedTempFile::new_in(&self.directory)?;
        file.write_all(&[&self.first_line(), disk.as_os_str().as_bytes()].concat())?;
        file.as_file().sync_all()?;
        file.persist(&self.path)?;
        File::open(&self.directory)?.sync_all()
    }
}
