//! Stores one file that is no directory, unless the previous snapshot has it as it is.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::PathBuf;

use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;

use super::attributes;
use super::error::Result;
use super::lane::Output;
use super::large::{self, Reach, read_fully};
use super::pass::Pass;
use super::rows::{NewFile, NewRows};
use super::status::Status;
use crate::fs::{Ino, Inode, extents};

/// How often a file is read before it counts as one that will not hold still.
const TRIES: u32 = 3;

/// A file that the walk has found.
pub struct Found<'a> {
    pub name: &'a [u8],
    pub status: Status,
    /// Whether it was named as a source. A link then stands for its target, and a disk for its content.
    pub is_named: bool,
    pub ino: Ino,
    /// How many of its names are in the snapshot.
    pub links: u32,
    /// What the previous snapshot has under this path.
    pub old: Option<(Ino, Inode)>,
    /// Only for messages.
    pub path: &'a dyn Fn() -> PathBuf,
}

/// Opens a file for reading. Its atime stays, unless that is another user's to decide.
pub fn open(
    directory: impl AsFd,
    name: &[u8],
    flags: OFlags,
    follows: bool,
) -> io::Result<OwnedFd> {
    // What was a file a moment ago may now be a pipe or a terminal.
    let mut flags = flags | OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NONBLOCK | OFlags::NOCTTY;
    flags.set(OFlags::NOFOLLOW, !follows);
    let open = |flags| rustix::fs::openat(&directory, name, flags, Mode::empty());
    match open(flags | OFlags::NOATIME) {
        Err(Errno::PERM) => Ok(open(flags)?),
        opened => Ok(opened?),
    }
}

pub fn replaced() -> io::Error {
    io::Error::other("it was replaced while it was being read")
}

impl Found<'_> {
    fn is_image(&self) -> bool {
        self.is_named && self.status.format() == libc::S_IFBLK
    }

    /// The mode that it has in the snapshot.
    pub fn mode(&self) -> u32 {
        match self.is_image() {
            true => libc::S_IFREG | (self.status.mode & 0o777),
            false => self.status.mode,
        }
    }

    /// Keeps the file's old rows if it has not changed, and says whether it did.
    pub fn keep_if_unchanged(&self, pass: &Pass, rows: Option<&mut NewRows>) -> Result<bool> {
        let is_unchanged = |(ino, old): &&(Ino, Inode)| {
            *ino == self.ino
                && old.links == self.links
                && self.status.is_as(old)
                && !self.is_image()
        };
        let Some((_, old)) = self.old.as_ref().filter(is_unchanged) else {
            return Ok(false);
        };
        if old.is_file() {
            pass.report.count_unchanged(old.mapped);
        }
        rows.map_or(Ok(()), |rows| rows.keep_inode(self.ino))?;
        Ok(true)
    }

    /// Reads the file. If that fails, nothing of it is left. A dry run has no `rows`, and only counts it.
    pub fn store(
        mut self,
        pass: &Pass,
        directory: BorrowedFd,
        rows: Option<&mut NewRows>,
    ) -> Result<()> {
        let has_content = self.mode() & libc::S_IFMT == libc::S_IFREG;
        match (pass.output.zip(rows), has_content) {
            (Some((output, rows)), true) => {
                let file = open(directory, self.name, OFlags::empty(), self.is_named)?;
                self.store_content(pass, output, &file.into(), rows)?
            }
            (Some((_, rows)), false) => rows.put_file(self.without_content(directory)?, [])?,
            (None, true) => pass
                .report
                .count_read(self.status.size.min(self.status.allocated)),
            (None, false) => {}
        }
        if has_content {
            pass.report.count_changed(self.path);
        }
        Ok(())
    }

    fn without_content(&self, directory: BorrowedFd) -> Result<NewFile> {
        self.status.await_next_tick();
        let mut inode = self.inode(self.status.size);
        if self.status.format() == libc::S_IFLNK {
            inode.target = rustix::fs::readlinkat(directory, self.name, Vec::new())?.into_bytes();
            inode.size = inode.target.len() as u64;
        }
        Ok(NewFile {
            ino: self.ino,
            inode,
            attributes: attributes::at(directory, self.name, self.path)?,
        })
    }

    fn inode(&self, size: u64) -> Inode {
        let inode = Inode {
            links: self.links,
            size,
            ..self.status.inode()
        };
        match self.is_image() {
            true => Inode {
                mode: self.mode(),
                device: 0,
                ..inode
            },
            false => inode,
        }
    }

    fn store_content(
        &mut self,
        pass: &Pass,
        output: &Output,
        mut file: &File,
        rows: &mut NewRows,
    ) -> Result<()> {
        let old = self
            .old
            .as_ref()
            .filter(|(_, old)| old.is_file())
            .map(|(ino, _)| *ino);
        // Files in /proc, and in some other file systems, have more than their size says.
        let mut has_true_size = !self.is_image();
        let mut tries = 0;
        loop {
            self.status.await_next_tick();
            let Status {
                size, allocated, ..
            } = self.status;
            if has_true_size && size < output.least_large() {
                let mut lane = output.lane();
                let len = read_small(file, lane.space(size as usize + 1, output, rows)?)?;
                let steady = self.check_steady(pass, file, len.min(size), &mut tries)?;
                has_true_size = len <= size || steady.is_none() || tries == TRIES;
                if let Some(new) = steady.filter(|_| has_true_size) {
                    pass.report.count_read(new.inode.size);
                    match (new.inode.size, pass.previous().zip(old)) {
                        (0, _) => rows.put_file(new, [])?,
                        (len, Some((tree, old))) => {
                            lane.add(new, extents::read(tree, old, &(0..len))?)
                        }
                        (_, None) => lane.add(new, Vec::new()),
                    }
                    return Ok(());
                }
            } else {
                let reach = match has_true_size {
                    true if allocated < size => Reach::Sparse(size),
                    true => Reach::Dense(size),
                    false => Reach::ToTheEnd,
                };
                let stored = large::store(pass, output, file, reach, old)?;
                if let Some(new) = self.check_steady(pass, file, stored.size, &mut tries)? {
                    return rows.put_file(new, stored);
                }
            }
            file.rewind()?;
        }
    }

    /// For a file of which `size` bytes have just been read. `None` if it has changed meanwhile, and is
    /// to be read again.
    fn check_steady(
        &mut self,
        pass: &Pass,
        file: &File,
        size: u64,
        tries: &mut u32,
    ) -> Result<Option<NewFile>> {
        let new = NewFile {
            ino: self.ino,
            inode: self.inode(size),
            attributes: attributes::of(file.as_fd())?,
        };
        let now = Status::of(file)?;
        let is_another = now.identity() != self.status.identity();
        if now.format() != self.status.format() || (is_another && self.status.links > 1) {
            return Err(replaced().into());
        }
        if now.is_as(&self.status.inode()) {
            return Ok(Some(new));
        }
        self.status = now;
        *tries += 1;
        if *tries < TRIES {
            return Ok(None);
        }
        // Its inode has the status from before the change, so the next backup reads it again.
        pass.report.unsteady.lock().push((self.path)());
        Ok(Some(new))
    }
}

/// `space` has one byte more than the file should. So one call mostly reads all, and shows that.
fn read_small(mut file: &File, space: &mut [u8]) -> io::Result<u64> {
    let mut len = file.read(space)?;
    if len + 1 != space.len() {
        len += read_fully(file, &mut space[len..])?;
    }
    Ok(len as u64)
}
