//! What the threads that serve requests share.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use fuser::{Errno, SessionACL};
use parking_lot::RwLock;

use super::convert;
use super::page_cache::PageCache;
use crate::base::Pool;
use crate::fs::{self, Fs};

const WAITING_THREADS: usize = 16;

/// A mounted file system, as the kernel's requests reach it.
pub struct Server {
    pub(super) fs: Arc<Fs>,
    pub page_cache: Arc<PageCache>,
    pub(super) acl: SessionACL,
    /// Runs the requests that have to wait, so that the FUSE threads stay free for the rest.
    waiting: Pool,
    /// Each request holds this shared. False once the file system is being closed.
    is_serving: RwLock<bool>,
}

impl Server {
    pub fn new(fs: Arc<Fs>, acl: SessionACL) -> std::io::Result<Server> {
        let page_cache = Arc::new(PageCache::new()?);
        fs.kernel.connect(page_cache.clone());
        Ok(Server {
            fs,
            page_cache,
            acl,
            waiting: Pool::new(WAITING_THREADS)?,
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

    /// Runs a request that changes something: at once, or on another thread if it would wait.
    pub(super) fn change(self: &Arc<Self>, request: impl FnOnce(&Arc<Server>) + Send + 'static) {
        if self.fs.gate.would_wait() {
            self.defer(request)
        } else {
            request(self)
        }
    }

    pub(super) fn defer(self: &Arc<Self>, request: impl FnOnce(&Arc<Server>) + Send + 'static) {
        let server = self.clone();
        self.waiting.run(move || request(&server));
    }
}
