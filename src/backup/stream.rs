//! Stores a command's output, or standard input, as the one file of a snapshot.

use std::fs::File;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};
use std::process::Child;

use nix::fcntl::{FcntlArg, fcntl};
use nix::unistd::{getegid, geteuid};

use super::error::{Error, Result};
use super::lane::Output;
use super::large::{self, Reach};
use super::pass::Pass;
use super::rows::NewFile;
use crate::base::text::cause;
use crate::fs::directory::{self, Entry, Name};
use crate::fs::{Ino, Inode, snapshot};

/// A larger pipe wakes its two ends less often.
const PIPE: i32 = 1 << 20;

/// Bytes that can be read once, and the path that they get.
pub struct Stream {
    /// From the snapshot's root.
    pub path: PathBuf,
    input: File,
    /// The command that writes them.
    child: Option<Child>,
}

impl Stream {
    /// The path in a snapshot that `typed` stands for. `None` if no file can have it.
    pub fn path_for(typed: &Path) -> Option<PathBuf> {
        let parts = typed
            .components()
            .filter(|it| !matches!(it, Component::RootDir | Component::CurDir));
        let path: PathBuf = parts.collect();
        let is_fine = path.iter().next()?.as_bytes() != snapshot::DIRECTORY
            && path.iter().all(|name| Name::check(name.as_bytes()).is_ok());
        is_fine.then_some(path)
    }

    pub fn new(path: PathBuf, input: OwnedFd, child: Option<Child>) -> Stream {
        let _ = fcntl(&input, FcntlArg::F_SETPIPE_SZ(PIPE));
        Stream {
            path,
            input: input.into(),
            child,
        }
    }

    pub(super) fn store(&mut self, pass: &Pass, output: &Output) -> Result<()> {
        let mut rows = output.rows.gather();
        let new_file = |ino, mode, inode| NewFile {
            ino,
            inode: Inode { mode, ..inode },
            attributes: Vec::new(),
        };
        let blank = Inode::new(0, geteuid().as_raw(), getegid().as_raw());
        let (mut parent, mut ino) = (Ino::ROOT, Ino::ROOT);
        let mut is_old = pass.previous.is_some();
        let mut names = self.path.iter().peekable();
        while let Some(name) = names.next() {
            let is_dir = names.peek().is_some();
            let name = Name::new(&pass.salt, ino, name.as_bytes())?;
            let old = match pass.previous().filter(|_| is_old) {
                Some(previous) => name.find(previous)?,
                None => None,
            };
            is_old = old.is_some();
            let below = old.map_or_else(|| pass.fresh_inos(1), |(_, old)| old.ino);
            let mode = if is_dir { libc::S_IFDIR } else { libc::S_IFREG };
            rows.put(
                &directory::entries(ino).at(name.slots.start),
                &Entry::new(name.bytes, below, mode),
            )?;
            let inode = Inode {
                links: 2 + u32::from(is_dir),
                size: 1,
                parent,
                device: Inode::ON_THE_WAY,
                ..blank.clone()
            };
            rows.put_file(new_file(ino, libc::S_IFDIR | 0o755, inode), [])?;
            (parent, ino) = (ino, below);
        }
        let stored = large::store(
            pass,
            output,
            &self.input,
            Reach::ToTheEnd,
            is_old.then_some(ino),
        );
        let stored = stored.map_err(|error| match error {
            Error::Read(error) => self.failed(cause(&error)),
            error => error,
        })?;
        self.check_whole(stored.size)?;
        pass.report.count_changed(|| self.path.clone());
        // A dump is for its owner alone.
        let inode = Inode {
            links: 1,
            size: stored.size,
            ..blank
        };
        rows.put_file(new_file(ino, libc::S_IFREG | 0o600, inode), stored)?;
        rows.flush()
    }

    /// Of standard input, nothing tells whether its writer has failed, other than that it is empty.
    fn check_whole(&mut self, size: u64) -> Result<()> {
        match self
            .child
            .take()
            .map(|mut child| child.wait())
            .transpose()?
        {
            Some(status) if !status.success() => {
                Err(self.failed(format!("its command has failed ({status})")))
            }
            None if size == 0 => Err(self.failed("the input is empty".into())),
            _ => Ok(()),
        }
    }

    fn failed(&self, why: String) -> Error {
        Error::Source(self.path.clone(), format!("{why}, so no snapshot was made"))
    }
}

/// A backup that fails ends its command.
impl Drop for Stream {
    fn drop(&mut self) {
        if let Some(child) = &mut self.child {
            let _ = child.kill().and_then(|()| child.wait());
        }
    }
}
