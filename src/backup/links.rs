//! Files with several names. Those are sorted by their file, so none needs memory until its last is met.

use std::ffi::OsStr;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use parking_lot::Mutex;
use rangemap::RangeSet;
use rayon::prelude::*;
use rustix::fs::{CWD, OFlags};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::error::{Error, Result};
use super::file::{self, Found};
use super::pass::Pass;
use super::rows::NewRows;
use super::scope::Scope;
use super::status::Status;
use crate::base::sort::Sorter;
use crate::fs::Ino;
use crate::fs::directory::{self, Entry};

/// The files that are stored at a time, and of those the ones that one thread takes.
const ROUND: usize = 8192;
const SLICE: usize = 128;

/// One name of a file that has several.
#[derive(PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Link {
    pub status: Status,
    /// From the snapshot's root.
    pub path: ByteBuf,
    pub directory: Ino,
    pub slot: u64,
    /// What the previous snapshot has under this name.
    pub old: Option<Ino>,
}

/// The names that the walk has put off.
pub struct Links(Mutex<Sorter<Link>>);

/// A file's number in the snapshot, and its names there.
struct Linked {
    ino: Ino,
    names: Vec<Link>,
}

impl Link {
    fn path(&self) -> &Path {
        OsStr::from_bytes(&self.path).as_ref()
    }

    fn name(&self) -> &[u8] {
        self.path().file_name().unwrap_or_default().as_bytes()
    }
}

impl Links {
    pub fn new(pass: &Pass) -> Links {
        Links(Mutex::new(Sorter::new(pass.memory.sort_buffer())))
    }

    pub fn push(&self, link: Link) -> Result<()> {
        Ok(self.0.lock().push(link)?)
    }

    /// Stores each file once, and gives it its entries.
    pub fn store(&self, pass: &Pass, scope: &Scope) -> Result<()> {
        let mut sorted = self.0.lock().sorted()?;
        // Names that were one file's may now be two files', of which only one keeps the number.
        let mut claimed = RangeSet::new();
        let mut round = Vec::new();
        while let Some(first) = sorted.pop()? {
            let identity = first.status.identity();
            let mut names = vec![first];
            while let Some(next) = sorted.pop_if(|next| next.status.identity() == identity)? {
                names.push(next);
            }
            let mut olds = names.iter().filter_map(|link| link.old);
            let old = olds.find(|old| !claimed.contains(&old.0));
            claimed.extend(old.map(|old| old.0..old.0 + 1));
            let ino = old.unwrap_or_else(|| pass.fresh_inos(1));
            round.push(Linked { ino, names });
            if round.len() == ROUND || sorted.peek().is_none() {
                round
                    .par_chunks(SLICE)
                    .try_for_each(|slice| store_slice(pass, scope, slice))?;
                round.clear();
            }
        }
        Ok(())
    }
}

fn store_slice(pass: &Pass, scope: &Scope, slice: &[Linked]) -> Result<()> {
    pass.report.check_stopped()?;
    let mut rows = pass.gather();
    let mut opened = None;
    for linked in slice {
        match linked.store(pass, scope, &mut opened, rows.as_mut()) {
            Err(Error::Read(error)) => {
                for link in &linked.names {
                    scope.skip(pass.report, link.path(), None, &error)?;
                    if let Some(output) = pass.output {
                        output.rows.note_missing_name(link.directory);
                    }
                }
            }
            result => result?,
        }
    }
    rows.as_mut().map_or(Ok(()), NewRows::flush)
}

impl Linked {
    /// `opened` is the directory that the last file was read from, and its number.
    fn store(
        &self,
        pass: &Pass,
        scope: &Scope,
        opened: &mut Option<(Ino, OwnedFd)>,
        mut rows: Option<&mut NewRows>,
    ) -> Result<()> {
        let old = pass.old_inode(self.ino)?.map(|old| (self.ino, old));
        let status = self.names[0].status;
        let mut result = Ok(());
        // A name may have gone since the walk, and the others still lead to the file.
        for link in &self.names {
            let found = Found {
                name: link.name(),
                status,
                is_named: false,
                ino: self.ino,
                links: self.names.len() as u32,
                old: old.clone(),
                path: &|| scope.full_path(link.path()),
            };
            if found.keep_if_unchanged(pass, rows.as_deref_mut())? {
                break;
            }
            result = open_directory(scope, link, opened)
                .and_then(|directory| found.store(pass, directory.as_fd(), rows.as_deref_mut()));
            if !matches!(result, Err(Error::Read(_))) {
                break;
            }
        }
        result?;
        for link in &self.names {
            let key = directory::entries(link.directory).at(link.slot);
            if let Some(rows) = &mut rows {
                rows.put(&key, &Entry::new(link.name(), self.ino, status.mode))?;
            }
        }
        Ok(())
    }
}

/// Opens the directory of a name step by step, since its path may be of any length. A link may have been
/// put on the way since the walk, so the name must still lead to its file.
fn open_directory<'o>(
    scope: &Scope,
    link: &Link,
    opened: &'o mut Option<(Ino, OwnedFd)>,
) -> Result<&'o OwnedFd> {
    let directory = match opened.take() {
        Some((ino, directory)) if ino == link.directory => directory,
        _ => {
            let root = scope.sources.root.as_os_str().as_bytes();
            let mut directory = file::open(CWD, root, OFlags::PATH, true)?;
            for name in link.path().parent().into_iter().flatten() {
                directory = file::open(&directory, name.as_bytes(), OFlags::PATH, true)?;
            }
            directory
        }
    };
    let (_, directory) = opened.insert((link.directory, directory));
    match Status::at(&*directory, link.name(), false)?.identity() == link.status.identity() {
        true => Ok(directory),
        false => Err(file::replaced().into()),
    }
}
