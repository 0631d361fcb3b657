//! Makes files, links and nodes in their directories.
//!
//! A file never has its name with other bytes than its own, unless the program is killed within that
//! one's writes. One that is written in several goes, or that replaces another, has a temporary name
//! until it is whole.

use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::io::{self, IoSlice};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::fs::{self as sys, AtFlags, FileType, Mode, OFlags, RenameFlags};
use rustix::io::Errno;

use super::directories::Directories;
use super::error::Result;
use super::metadata::{Made, Writer};
use super::outflow::bytes_of;
use super::plan::{Run, Target};
use super::report::Report;
use crate::fs::{Ino, Inode, inode};
use crate::repository::SnapshotTree;
use crate::store::{self, Chunk};

/// The kernel takes no more buffers in one call.
const MOST_BUFFERS: usize = 1024;

/// Writes below one directory.
pub struct Placer<'a> {
    pub tree: &'a SnapshotTree<'a>,
    pub directories: Directories,
    pub report: &'a Report,
    pub overwrites: bool,
    pub writer: Writer,
    /// Makes the temporary names differ from those of any other run.
    token: u64,
    /// The files that have a temporary name: how many of their bytes are still to come, or `None` for
    /// one that has failed.
    unfinished: Mutex<HashMap<Target, Option<u64>>>,
    /// The files with several names that have got their first.
    linkable: Mutex<HashSet<Ino>>,
}

impl<'a> Placer<'a> {
    pub fn new(
        tree: &'a SnapshotTree<'a>,
        directories: Directories,
        report: &'a Report,
        overwrites: bool,
    ) -> Placer<'a> {
        Placer {
            tree,
            directories,
            report,
            overwrites,
            writer: Writer::this_process(),
            token: fastrand::u64(..),
            unfinished: Mutex::default(),
            linkable: Mutex::default(),
        }
    }

    /// Fails if the name is taken, and is to stay so.
    pub fn check_vacant(&self, target: &Target) -> Result<()> {
        if self.overwrites || self.directories.get(target.directory).is_new {
            return Ok(());
        }
        let directory = self.directories.open(target.directory)?;
        match sys::statat(directory, &target.name[..], AtFlags::SYMLINK_NOFOLLOW) {
            Ok(_) => Err(Errno::EXIST.into()),
            Err(_) => Ok(()),
        }
    }

    /// Makes a symbolic link, a device, a pipe or a socket.
    pub fn node(&self, target: &Target, inode: &Inode) -> Result<()> {
        self.in_one_go(target, inode.links, |directory, name| {
            match FileType::from_raw_mode(inode.mode) {
                FileType::Symlink => sys::symlinkat(&inode.target[..], directory, name)?,
                kind => sys::mknodat(
                    directory,
                    name,
                    kind,
                    Mode::RUSR | Mode::WUSR,
                    inode.device.into(),
                )?,
            }
            Ok(self.describe(Made::At(directory.as_fd(), name), target, inode, false))
        })
    }

    /// Gives a file that has been written a further name.
    pub fn link(&self, first: &Target, further: &Target) -> Result<()> {
        // After a failure, the first name may lead to a file from before.
        if !self.linkable.lock().contains(&first.ino) {
            return Err(
                io::Error::other("it is a link to a file that could not be written").into(),
            );
        }
        let from = self.directories.open(first.directory)?;
        self.in_one_go(further, 1, |directory, name| {
            sys::linkat(&from, &first.name[..], directory, name, AtFlags::empty())?;
            Ok(Ok(()))
        })
    }

    /// Writes a run, given the chunk of each of its extents.
    pub fn run(&self, run: &Run, chunks: &[Option<Arc<Chunk>>]) -> Result<()> {
        let target = &run.target;
        let inode = inode::load(self.tree, target.ino)?;
        let bytes = run
            .extents
            .iter()
            .zip(chunks)
            .map(|(extent, chunk)| bytes_of(extent, chunk));
        let bytes: Option<Vec<&[u8]>> = bytes.collect();
        let bytes = bytes.ok_or_else(|| store::Error::metadata("a chunk is damaged"));
        if run.len() == inode.mapped {
            let bytes = bytes?;
            let is_right =
                self.directories.get(target.directory).is_new && self.writer.makes_it_right(&inode);
            return self.in_one_go(target, inode.links, |directory, name| {
                let file = create(
                    directory,
                    name,
                    OFlags::EXCL,
                    if is_right { inode.mode } else { 0o600 },
                )?;
                let written = write(&file, run, &bytes)
                    .and_then(|()| self.end(&file, target, &inode, is_right));
                written.inspect_err(|_| remove(directory, name))
            });
        }
        if self
            .unfinished
            .lock()
            .entry(target.clone())
            .or_insert(Some(inode.mapped))
            .is_none()
        {
            return Ok(());
        }
        let written = bytes
            .map_err(Into::into)
            .and_then(|bytes| self.part(run, &bytes, &inode));
        match written {
            Ok(described) => described,
            // Only the first failure of a file is told.
            Err(error) => match self.unfinished.lock().insert(target.clone(), None) {
                Some(None) => Ok(()),
                _ => Err(error),
            },
        }
    }

    /// Removes the files that have not become whole, and returns those that have not failed before.
    pub fn drop_unfinished(&self) -> Vec<Target> {
        let mut silent = Vec::new();
        for (target, left) in self.unfinished.lock().drain() {
            if let Ok(directory) = self.directories.open(target.directory) {
                remove(&directory, &self.temporary_name(&target));
            }
            silent.extend(left.map(|_| target));
        }
        silent
    }

    /// Writes one of a file's several runs, and with the last gives it its name.
    fn part(&self, run: &Run, bytes: &[&[u8]], inode: &Inode) -> Result<Described> {
        let target = &run.target;
        let directory = self.directories.open(target.directory)?;
        let name = self.temporary_name(target);
        let file = create(&directory, &name, OFlags::empty(), 0o600)?;
        write(&file, run, bytes)?;
        let is_whole = match self.unfinished.lock().get_mut(target) {
            Some(Some(left)) => {
                *left = left.wrapping_sub(run.len());
                *left == 0
            }
            _ => false,
        };
        if !is_whole {
            return Ok(Ok(()));
        }
        let described = self.end(&file, target, inode, false)?;
        self.rename(&directory, &name, target)?;
        self.unfinished.lock().remove(target);
        self.note_placed(target, inode.links);
        Ok(described)
    }

    /// For a file that has all its data.
    fn end(
        &self,
        file: &File,
        target: &Target,
        inode: &Inode,
        is_right: bool,
    ) -> Result<Described> {
        if inode.mapped != inode.size {
            file.set_len(inode.size)?;
        }
        self.report.count(1, 0);
        Ok(self.describe(Made::Open(file.as_fd()), target, inode, is_right))
    }

    fn describe(&self, made: Made, target: &Target, inode: &Inode, is_right: bool) -> Described {
        if !self.directories.get(target.directory).is_new {
            made.drop_acls();
        }
        let set = match is_right {
            true => Ok(()),
            false => self.writer.set_all(made, self.tree, target.ino, inode),
        };
        made.set_times(inode).and(set)
    }

    /// `make` makes the file under the name that it is given.
    fn in_one_go(
        &self,
        target: &Target,
        links: u32,
        make: impl FnOnce(&OwnedFd, &[u8]) -> Result<Described>,
    ) -> Result<()> {
        let directory = self.directories.open(target.directory)?;
        let described = if self.directories.get(target.directory).is_new {
            make(&directory, &target.name)?
        } else {
            let name = self.temporary_name(target);
            let described = make(&directory, &name)?;
            (self.rename(&directory, &name, target)).inspect_err(|_| remove(&directory, &name))?;
            described
        };
        self.note_placed(target, links);
        described
    }

    fn note_placed(&self, target: &Target, links: u32) {
        if links > 1 {
            self.linkable.lock().insert(target.ino);
        }
    }

    fn rename(&self, directory: &OwnedFd, from: &[u8], target: &Target) -> Result<()> {
        let to = &target.name[..];
        if !self.overwrites {
            match sys::renameat_with(directory, from, directory, to, RenameFlags::NOREPLACE) {
                // NFS does not know the flag.
                Err(Errno::INVAL) => self.check_vacant(target)?,
                renamed => return Ok(renamed?),
            }
        }
        Ok(sys::renameat(directory, from, directory, to)?)
    }

    fn temporary_name(&self, target: &Target) -> Vec<u8> {
        format!(".dedupfs-{:016x}-{}", self.token, target.ino).into_bytes()
    }
}

/// Whether a file that is whole has got its owner, mode, attributes and times too. It stays if not.
type Described = Result<()>;

fn create(directory: &OwnedFd, name: &[u8], flags: OFlags, mode: u32) -> Result<File> {
    let flags = flags | OFlags::WRONLY | OFlags::CREATE | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    Ok(sys::openat(directory, name, flags, Mode::from_raw_mode(mode))?.into())
}

fn remove(directory: &OwnedFd, name: &[u8]) {
    let _ = sys::unlinkat(directory, name, AtFlags::empty());
}

/// Extents that follow each other are written in one call.
fn write(file: &File, run: &Run, mut bytes: &[&[u8]]) -> Result<()> {
    for adjacent in run.extents.chunk_by(|a, b| a.end() == b.offset) {
        let parts = bytes.split_off(..adjacent.len()).unwrap_or_default();
        let mut buffers: Vec<_> = parts.iter().map(|part| IoSlice::new(part)).collect();
        let mut left = &mut buffers[..];
        let mut offset = adjacent[0].offset;
        while !left.is_empty() {
            let len = rustix::io::pwritev(file, &left[..left.len().min(MOST_BUFFERS)], offset)?;
            if len == 0 {
                return Err(io::Error::from(io::ErrorKind::WriteZero).into());
            }
            offset += len as u64;
            IoSlice::advance_slices(&mut left, len);
        }
    }
    Ok(())
}
