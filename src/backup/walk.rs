//! Walks the sources on all threads, and gives each directory its rows.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use nix::sys::statfs;
use rayon::prelude::*;
use rustix::fs::{CWD, OFlags};

use super::attributes;
use super::error::{Error, Result};
use super::file::{self, Found};
use super::large::read_fully;
use super::links::{Link, Links};
use super::listing::{Block, Listed, Listing};
use super::pass::Pass;
use super::rows::{NewFile, NewRows};
use super::scope::Scope;
use super::sources::{Guide, RESERVED, Sources};
use super::status::Status;
use crate::fs::directory::{self, Entry, Name};
use crate::fs::{Ino, Inode, snapshot};

/// The names that one thread takes at a time.
const SLICE: usize = 256;
/// No path that the kernel takes in one piece has more directories.
const DEEPEST: usize = 2048;
const CACHE_TAG: &[u8; 43] = b"Signature: 8a477f597d28d172789f06886806bc55";

/// One walk over the sources.
struct Walk<'a> {
    pass: &'a Pass<'a>,
    scope: &'a Scope,
    links: Links,
}

/// A directory that has been found.
struct Directory<'a> {
    /// From the snapshot's root.
    path: PathBuf,
    status: Status,
    ino: Ino,
    parent: Ino,
    /// The previous snapshot's directory with this path, which has the same number.
    old: Option<Inode>,
    guide: Option<&'a Guide>,
    /// Whether all its names are stored, and not only those that lead to sources.
    is_whole: bool,
    /// Whether another file system begins here.
    is_a_mount: bool,
    depth: usize,
}

/// What has become of a name.
enum Outcome {
    LeftOut,
    Stored(Entry),
    /// A hard link, which gets its entry after the walk.
    Deferred,
}

pub(super) fn run(pass: &Pass, scope: &Scope) -> Result<()> {
    let walk = Walk {
        pass,
        scope,
        links: Links::new(pass),
    };
    let Sources { root, top, .. } = &scope.sources;
    let name = root.as_os_str().as_bytes();
    let root = Directory {
        path: PathBuf::new(),
        status: Status::at(CWD, name, true)?,
        ino: Ino::ROOT,
        parent: Ino::ROOT,
        old: pass.old_inode(Ino::ROOT)?,
        guide: Some(top),
        is_whole: top.is_source,
        is_a_mount: false,
        depth: 0,
    };
    walk.directory(&root, CWD, name)?;
    walk.links.store(pass, scope)?;
    scope.require_a_source(pass.report)
}

impl Walk<'_> {
    /// Stores a directory and all below it. One that cannot be read is stored empty.
    fn directory(&self, this: &Directory, parent: impl AsFd, name: &[u8]) -> Result<()> {
        let mut new = NewFile {
            ino: this.ino,
            inode: Inode {
                links: 2,
                size: 0,
                parent: this.parent,
                device: if this.is_whole { 0 } else { Inode::ON_THE_WAY },
                ..this.status.inode()
            },
            attributes: Vec::new(),
        };
        // Listing it may move its atime, which alone is no reason for a new page.
        if let Some(old) = this.old.as_ref().filter(|old| old.ctime == new.inode.ctime) {
            new.inode.atime = old.atime;
        }
        let mut rows = self.pass.gather();
        match self.list(this, parent, name, &mut new) {
            Ok(None) => {}
            Ok(Some((fd, mut listing))) => {
                while let Some(block) = listing.next_block(self.pass)? {
                    self.block(this, &fd, &block, &mut new.inode, rows.as_mut())?;
                }
            }
            Err(Error::Read(error)) => {
                self.scope
                    .skip(self.pass.report, &this.path, this.guide, &error)?
            }
            Err(error) => return Err(error),
        }
        rows.map_or(Ok(()), |mut rows| {
            rows.put_file(new, []).and_then(|()| rows.flush())
        })
    }

    /// Opens a directory, and reads its attributes and the names to store. `None` if there are none.
    fn list(
        &self,
        this: &Directory,
        parent: impl AsFd,
        name: &[u8],
        new: &mut NewFile,
    ) -> Result<Option<(OwnedFd, Listing)>> {
        let is_foreign = this.is_a_mount && self.scope.stays_on_file_system;
        if this.guide.is_none() && (is_foreign || self.scope.own.contains(&this.status.identity()))
        {
            return Ok(None);
        }
        if this.depth > DEEPEST {
            return Err(
                io::Error::other(format!("it lies over {DEEPEST} directories deep")).into(),
            );
        }
        let fd = match file::open(&parent, name, OFlags::DIRECTORY, this.guide.is_some()) {
            // To pass through a directory takes less than to read it.
            Err(error) if !this.is_whole && error.kind() == ErrorKind::PermissionDenied => {
                file::open(&parent, name, OFlags::PATH, true)?
            }
            opened => {
                let fd = opened?;
                new.attributes = attributes::of(fd.as_fd())?;
                fd
            }
        };
        let old = this.old.as_ref().map(|_| this.ino);
        let guided = this.guide.into_iter().flat_map(|it| it.children.keys());
        let is_source = this.guide.is_some_and(|guide| guide.is_source);
        let listing = if !this.is_whole
            || (!is_source && is_foreign)
            || (!is_source && this.is_a_mount && is_the_kernels(&fd))
        {
            Listing::of(self.pass, guided, old)?
        } else if self.scope.excludes_caches && this.guide.is_none() && is_a_cache(&fd) {
            Listing::of(self.pass, [b"CACHEDIR.TAG".to_vec()].iter(), old)?
        } else {
            Listing::read(self.pass, fd.as_fd(), old)?
        };
        Ok(Some((fd, listing)))
    }

    /// Stores what a block's names lead to, and their entries. It counts those in the directory's `inode`.
    fn block(
        &self,
        this: &Directory,
        fd: &OwnedFd,
        block: &Block,
        inode: &mut Inode,
        rows: Option<&mut NewRows>,
    ) -> Result<()> {
        let new_names = block.names.iter().filter(|it| it.old.is_none()).count();
        let mut fresh = (self.pass.fresh_inos(new_names).0..).map(Ino);
        let mut names = Vec::new();
        for listed in &block.names {
            let ino = listed
                .old
                .as_ref()
                .map(|old| old.ino)
                .or_else(|| fresh.next());
            names.extend(ino.map(|ino| (listed, ino)));
        }
        // Files first, so that neighbours share their groups. Subdirectories are a thread's work each.
        let (directories, files): (Vec<_>, Vec<_>) =
            names.into_iter().partition(|it| it.0.is_dir != Some(false));
        let slices: Vec<_> = files.chunks(SLICE).chain(directories.chunks(1)).collect();
        let outcomes = slices
            .into_par_iter()
            .with_max_len(1)
            .map(|slice| self.slice(this, fd, slice));
        let outcomes = outcomes.collect::<Result<Vec<_>>>()?;

        let mut entries = Vec::new();
        // A hard link counts too, though its entry comes later.
        let (mut stored, mut unchanged) = (0, 0);
        for (outcome, (listed, _)) in outcomes
            .into_iter()
            .flatten()
            .zip(files.iter().chain(&directories))
        {
            stored += usize::from(!matches!(outcome, Outcome::LeftOut));
            if let Outcome::Stored(entry) = outcome {
                inode.links += u32::from(entry.is_dir());
                unchanged += usize::from(listed.old.as_ref() == Some(&entry));
                entries.push((listed.slot, entry));
            }
        }
        inode.size += stored as u64;
        let key = |slot| directory::entries(this.ino).at(slot);
        match rows {
            None => Ok(()),
            Some(rows) if unchanged > 0 && [stored, block.old_entries] == [unchanged; 2] => {
                rows.keep(&key(block.slots.start)..&key(block.slots.end))
            }
            Some(rows) => {
                (entries.iter()).try_for_each(|(slot, entry)| rows.put(&key(*slot), entry))
            }
        }
    }

    fn slice(
        &self,
        this: &Directory,
        fd: &OwnedFd,
        slice: &[(&Listed, Ino)],
    ) -> Result<Vec<Outcome>> {
        self.pass.report.check_stopped()?;
        let mut rows = self.pass.gather();
        let mut outcomes = Vec::with_capacity(slice.len());
        for &(listed, ino) in slice {
            let guide = this.guide.and_then(|it| it.children.get(&listed.name));
            outcomes.push(
                match self.name(this, fd, listed, ino, guide, rows.as_mut()) {
                    Ok(outcome) => outcome,
                    Err(Error::Read(error)) => {
                        self.scope
                            .skip(self.pass.report, &this.path_of(listed), guide, &error)?;
                        Outcome::LeftOut
                    }
                    Err(error) => return Err(error),
                },
            );
        }
        rows.as_mut().map_or(Ok(()), NewRows::flush)?;
        Ok(outcomes)
    }

    /// Stores what one name leads to. `ino` is its old number, or else a fresh one.
    fn name(
        &self,
        this: &Directory,
        fd: &OwnedFd,
        listed: &Listed,
        mut ino: Ino,
        guide: Option<&Guide>,
        mut rows: Option<&mut NewRows>,
    ) -> Result<Outcome> {
        let name = &listed.name[..];
        let stat = || Status::at(fd, name, guide.is_some());
        let is_excluded = !self.scope.excludes.is_empty() && {
            let is_dir = listed
                .is_dir
                .unwrap_or_else(|| stat().is_ok_and(|it| it.is_dir()));
            self.scope.excludes.cover(&this.path_of(listed), is_dir)
        };
        if is_excluded && guide.is_none() {
            return Ok(Outcome::LeftOut);
        }
        Name::check(name).map_err(|_| io::Error::other("its name has over 255 bytes"))?;
        if this.ino == Ino::ROOT && name == snapshot::DIRECTORY {
            return Err(
                io::Error::other(format!("{RESERVED}, so leave it out with --exclude")).into(),
            );
        }
        let status = stat()?;
        let is_named = guide.is_some();
        if status.links > 1 && !status.is_dir() && !is_named {
            self.links.push(Link {
                status,
                path: this
                    .path_of(listed)
                    .into_os_string()
                    .into_encoded_bytes()
                    .into(),
                directory: this.ino,
                slot: listed.slot,
                old: listed.old.as_ref().map(|old| old.ino),
            })?;
            return Ok(Outcome::Deferred);
        }
        let old = match &listed.old {
            Some(old) => self.pass.old_inode(old.ino)?.map(|inode| (old.ino, inode)),
            None => None,
        };
        // Another of the old file's names may still want its number.
        if old
            .as_ref()
            .is_some_and(|(_, old)| !old.is_dir() && old.links > 1)
        {
            ino = self.pass.fresh_inos(1);
        }
        if status.is_dir() {
            let below = Directory {
                path: this.path_of(listed),
                status,
                ino,
                parent: this.ino,
                old: old.map(|(_, old)| old).filter(Inode::is_dir),
                guide,
                is_whole: (this.is_whole && !is_excluded) || guide.is_some_and(|it| it.is_source),
                is_a_mount: status.device != this.status.device,
                depth: this.depth + 1,
            };
            self.directory(&below, fd, name)?;
            return Ok(Outcome::Stored(Entry::new(name, ino, status.mode)));
        }
        let found = Found {
            name,
            status,
            is_named,
            ino,
            links: 1,
            old,
            path: &|| self.scope.full_path(&this.path_of(listed)),
        };
        let entry = Entry::new(name, ino, found.mode());
        if !found.keep_if_unchanged(self.pass, rows.as_deref_mut())? {
            found.store(self.pass, fd.as_fd(), rows)?;
        }
        Ok(Outcome::Stored(entry))
    }
}

impl Directory<'_> {
    fn path_of(&self, listed: &Listed) -> PathBuf {
        self.path.join(OsStr::from_bytes(&listed.name))
    }
}

/// Whether the directory is on a file system that only shows the kernel's state, as `/proc` does.
fn is_the_kernels(directory: &OwnedFd) -> bool {
    let kinds = [
        statfs::PROC_SUPER_MAGIC,
        statfs::SYSFS_MAGIC,
        statfs::DEVPTS_SUPER_MAGIC,
        statfs::CGROUP_SUPER_MAGIC,
        statfs::CGROUP2_SUPER_MAGIC,
        statfs::DEBUGFS_MAGIC,
        statfs::TRACEFS_MAGIC,
    ];
    statfs::fstatfs(directory).is_ok_and(|found| kinds.contains(&found.filesystem_type()))
}

fn is_a_cache(directory: &OwnedFd) -> bool {
    let mut start = [0; CACHE_TAG.len()];
    let tag = file::open(directory, b"CACHEDIR.TAG", OFlags::empty(), false);
    tag.and_then(|tag| read_fully(&File::from(tag), &mut start))
        .is_ok()
        && start == *CACHE_TAG
}
