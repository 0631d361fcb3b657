//! What the threads that serve requests share.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use fuser::{Errno, SessionACL};
use parking_lot::RwLock;

use super::convert;
use super::page_cache::PageCache;
use crate::fs::{self, Fs, Ino};

/// A mounted file system, as the kernel's requests reach it.
pub struct Server {
    pub(super) fs: Arc<Fs>,
    pub page_cache: Arc<PageCache>,
    pub(super) acl: SessionACL,
    /// How many more FUSE threads may be busy with a change.
    free_to_change: AtomicUsize,
    /// Each request holds this shared. False once the file system is being closed.
    is_serving: RwLock<bool>,
}

impl Server {
    pub fn new(fs: Arc<Fs>, acl: SessionACL, changing_threads: usize) -> std::io::Result<Server> {
        let page_cache = Arc::new(PageCache::new()?);
        fs.kernel().connect(page_cache.clone());
        Ok(Server {
            fs,
            page_cache,
            acl,
            free_to_change: AtomicUsize::new(changing_threads),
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

    /// Leave for this FUSE thread to run a change. Any change may wait for long, as on a frozen disk or
    /// in an outage, so some of the threads are always left for reading.
    pub(super) fn begin_change(&self) -> Option<Changing<'_>> {
        let taken = (self.free_to_change).fetch_update(SeqCst, SeqCst, |free| free.checked_sub(1));
        taken.ok().map(|_| Changing(&self.free_to_change))
    }

    /// Runs a request that changes something: at once, or on another thread.
    pub(super) fn change(self: &Arc<Self>, request: impl FnOnce(&Arc<Server>) + Send + 'static) {
        match self.begin_change() {
            Some(_changing) => request(self),
            None => self.defer(request),
        }
    }

    /// Runs a request that is a change only if the file has buffers to store.
    pub(super) fn flushing(
        self: &Arc<Self>,
        ino: Ino,
        request: impl FnOnce(&Arc<Server>) + Send + 'static,
    ) {
        match self.fs.files().holds_buffers(ino) {
            true => self.change(request),
            false => request(self),
        }
    }

    /// Gives a request a thread to itself, so that it waits behind no other.
    pub(super) fn defer(self: &Arc<Self>, request: impl FnOnce(&Arc<Server>) + Send + 'static) {
        let server = self.clone();
        blocking::unblock(move || request(&server)).detach();
    }
}

/// A FUSE thread is busy with a change while this exists.
pub(super) struct Changing<'a>(&'a AtomicUsize);

impl Drop for Changing<'_> {
    fn drop(&mut self) {
        self.0.fetch_add(1, SeqCst);
    }
}
