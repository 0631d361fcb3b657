//! What the threads that serve requests share, and the steps that several requests have in common.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use fuser::{Errno, INodeNo, Request, SessionACL};
use parking_lot::RwLock;

use super::page_cache::PageCache;
use super::{convert, privileges};
use crate::fs::{self, Fs, Ino, Inode};

pub struct Server {
    fs: Arc<Fs>,
    pub page_cache: Arc<PageCache>,
    pub(super) acl: SessionACL,
    /// Each request holds this shared. False once the file system is being closed.
    is_serving: RwLock<bool>,
}

impl Server {
    pub fn new(fs: Arc<Fs>, acl: SessionACL) -> std::io::Result<Server> {
        let page_cache = Arc::new(PageCache::new()?);
        fs.connect(page_cache.clone());
        Ok(Server {
            fs,
            page_cache,
            acl,
            is_serving: RwLock::new(true),
        })
    }

    /// Waits for the running requests, and refuses all later ones.
    pub fn stop(&self) {
        *self.is_serving.write() = false;
    }

    /// Every request goes through here. A panic becomes an error, and the thread lives on.
    pub(super) fn serve<T>(&self, work: impl FnOnce(&Fs) -> fs::Result<T>) -> Result<T, Errno> {
        let is_serving = self.is_serving.read();
        if !*is_serving {
            return Err(Errno::ENOTCONN);
        }
        match catch_unwind(AssertUnwindSafe(|| work(&self.fs))) {
            Ok(result) => result.map_err(|error| convert::errno(&error)),
            Err(_) => Err(Errno::EIO),
        }
    }

    pub(super) fn create(
        &self,
        directory: INodeNo,
        name: Option<&OsStr>,
        new: Inode,
        umask: u32,
    ) -> Result<(Ino, Inode), Errno> {
        self.serve(|fs| fs.create(Ino(directory.0), name.map(OsStr::as_bytes), new, umask))
    }

    /// Runs `then` once the kernel has no copy of these directories' listings.
    pub(super) fn drop_listings(
        self: &Arc<Self>,
        mut directories: Vec<Ino>,
        then: impl FnOnce() + Send + 'static,
    ) {
        let Some(directory) = directories.pop() else {
            return then();
        };
        let server = self.clone();
        self.page_cache.drop_pages(directory, 0..0, move || {
            server.drop_listings(directories, then)
        });
    }

    /// Runs a change of a file's content, which is given the set-id bits to clear.
    pub(super) fn change_content<T>(
        &self,
        caller: &Request,
        ino: Ino,
        drops_privileges: bool,
        change: impl FnOnce(&Fs, u32) -> fs::Result<T>,
    ) -> Result<T, Errno> {
        self.serve(|fs| {
            let clear = if drops_privileges {
                privileges::lost_by_change(caller, &fs.stat(ino)?)
            } else {
                0
            };
            let result = change(fs, clear);
            if clear != 0 {
                self.page_cache.drop_attributes(ino);
            }
            result
        })
    }
}
