//! The directories that files are written to. Each is reached from the top, and through no link.

use std::ffi::OsStr;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;

use quick_cache::sync::Cache;
use rustix::fs::{self as sys, AtFlags, Mode, OFlags};
use rustix::io::Errno;

use super::error::Result;
use super::metadata::Made;
use crate::fs::Ino;

/// How many stay open.
const OPEN: usize = 256;
const IN_THE_WAY: &str = "it is a link or a file here, so nothing below it is written; move it away, or give another --to";

/// A directory, by its place in the list. The top is the first.
pub type DirectoryId = u32;

/// The directories so far, each after its parent.
pub struct Directories {
    all: Vec<Directory>,
    top: Arc<OwnedFd>,
    open: Cache<DirectoryId, Arc<OwnedFd>>,
}

/// A directory of the snapshot, and of the destination.
pub struct Directory {
    parent: DirectoryId,
    name: Vec<u8>,
    pub ino: Ino,
    /// Whether we have made it. Then nobody else can get in until the end, and it passes nothing on.
    pub is_new: bool,
    /// Whether it is to get the snapshot's owner, mode and times.
    pub is_restored: bool,
}

impl Directories {
    pub fn new(top: OwnedFd, is_new: bool) -> Directories {
        if is_new {
            make_private(&top);
        }
        Directories {
            all: vec![Directory {
                parent: 0,
                name: Vec::new(),
                ino: Ino::ROOT,
                is_new,
                is_restored: is_new,
            }],
            top: Arc::new(top),
            open: Cache::new(OPEN),
        }
    }

    pub fn get(&self, id: DirectoryId) -> &Directory {
        &self.all[id as usize]
    }

    /// Each before its parent.
    pub fn deepest_first(&self) -> impl Iterator<Item = DirectoryId> {
        (0..self.all.len() as DirectoryId).rev()
    }

    /// Makes a directory, or takes the one that is there. Anything else goes if it `overwrites`, unless
    /// the directory `is_above` what is extracted: a link there leads to other files too.
    pub fn add(
        &mut self,
        parent: DirectoryId,
        name: &[u8],
        ino: Ino,
        overwrites: bool,
        is_above: bool,
    ) -> Result<DirectoryId> {
        let within = self.open(parent)?;
        let make = || sys::mkdirat(&within, name, Mode::RWXU);
        let is_new = match make().map_err(|error| (error, open_in(&within, name).err())) {
            Ok(()) => true,
            Err((Errno::EXIST, None)) => false,
            Err((Errno::EXIST, Some(Errno::NOTDIR | Errno::LOOP))) if is_above => {
                return Err(io::Error::other(IN_THE_WAY).into());
            }
            Err((Errno::EXIST, Some(Errno::NOTDIR | Errno::LOOP))) if overwrites => {
                sys::unlinkat(&within, name, AtFlags::empty()).and_then(|()| make())?;
                true
            }
            Err((Errno::EXIST, Some(Errno::ACCESS))) => return Err(Errno::ACCESS.into()),
            Err((error, _)) => return Err(error.into()),
        };
        if is_new && !self.get(parent).is_new {
            make_private(&open_in(&within, name)?);
        }
        self.all.push(Directory {
            parent,
            name: name.to_vec(),
            ino,
            is_new,
            is_restored: is_new || (overwrites && !is_above),
        });
        Ok(self.all.len() as DirectoryId - 1)
    }

    pub fn open(&self, mut id: DirectoryId) -> Result<Arc<OwnedFd>> {
        let mut closed = Vec::new();
        let mut fd = loop {
            match self.open.get(&id) {
                Some(fd) => break fd,
                None if id == 0 => break self.top.clone(),
                None => {
                    closed.push(id);
                    id = self.get(id).parent;
                }
            }
        };
        for id in closed.into_iter().rev() {
            fd = Arc::new(open_in(&fd, &self.get(id).name)?);
            self.open.insert(id, fd.clone());
        }
        Ok(fd)
    }

    /// From the top.
    pub fn path(&self, mut id: DirectoryId, name: &[u8]) -> PathBuf {
        let mut names = vec![name];
        while id != 0 {
            names.push(&self.get(id).name);
            id = self.get(id).parent;
        }
        names
            .into_iter()
            .rev()
            .filter(|name| !name.is_empty())
            .map(OsStr::from_bytes)
            .collect()
    }
}

fn open_in(parent: &OwnedFd, name: &[u8]) -> Result<OwnedFd, Errno> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    sys::openat(parent, name, flags, Mode::empty())
}

/// Drops the ACLs and the set-group-id bit that a new directory has from an old one.
fn make_private(directory: &OwnedFd) {
    Made::Open(directory.as_fd()).drop_acls();
    // Some file systems have no modes.
    let _ = sys::fchmod(directory, Mode::RWXU);
}
