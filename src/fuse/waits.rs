//! Keeps `sync` and `umount` waiting until all is saved.
//!
//! While either waits for us, so does every `sync` on the machine. That is right for a disk, but a
//! bucket can be away for days, so a store that has one answers once its patience is over.

use std::io::IoSlice;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::sync::{Arc, OnceLock};
use std::thread::{self, ThreadId};
use std::time::Duration;
use std::{io, mem};

use crossbeam::channel::{Receiver, TryRecvError, bounded};
use fuser::{Errno, ReplyEmpty};
use nix::sys::socket::{ControlMessage, MsgFlags, sendmsg};
use parking_lot::Mutex;

use super::server::Server;
use super::{content, reply};
use crate::base::caller;
use crate::fs::Ino;

/// Answers `sync` and `umount` for one mount.
pub struct Waits {
    patience: Option<Duration>,
    /// The outcome of the last `sync` that was given up on.
    overdue: Mutex<Option<Receiver<Result<(), Errno>>>>,
    running: OnceLock<Running>,
}

/// A session whose threads answer the kernel.
struct Running {
    /// It only waits for the others.
    thread: ThreadId,
    connection: OwnedFd,
    on_unmount: Box<dyn Fn() + Send + Sync>,
}

impl Waits {
    /// With no `patience`, they wait however long it takes.
    pub fn new(patience: Option<Duration>) -> Waits {
        Waits {
            patience,
            overdue: Mutex::default(),
            running: OnceLock::new(),
        }
    }

    /// For the thread that is about to run the session.
    pub fn start(&self, connection: OwnedFd, on_unmount: Box<dyn Fn() + Send + Sync>) {
        let _ = self.running.set(Running {
            thread: thread::current().id(),
            connection,
            on_unmount,
        });
    }

    /// Saves what an `fsync` of the root would. `thread` is the id of the one that waits for it.
    pub fn sync(self: &Arc<Self>, server: &Arc<Server>, thread: u32, reply: ReplyEmpty) {
        let Some(patience) = self.patience else {
            return content::fsync(server, Ino::ROOT, thread, reply);
        };
        // One outage does not hold up one `sync` after another: the later ones only commit.
        let is_pending =
            |outcome: &Receiver<_>| matches!(outcome.try_recv(), Err(TryRecvError::Empty));
        let is_behind = self.overdue.lock().as_ref().is_some_and(is_pending);
        let (report, outcome) = bounded(1);
        server.defer(move |server| {
            let _ = report.send(server.serve(|fs| match is_behind {
                true => fs.commit().and(Err(nix::errno::Errno::ETIMEDOUT.into())),
                false => caller::serving(thread, || fs.files().fsync(Ino::ROOT)),
            }));
        });
        let waits = self.clone();
        // Writers that wait for the bucket may have taken every thread of the pool. If no thread can
        // be started, dropping the reply sends an error.
        let _ = thread::Builder::new().spawn(move || {
            let synced = outcome.recv_timeout(patience);
            if synced.is_err() && !is_behind {
                *waits.overdue.lock() = Some(outcome);
            }
            reply::empty(reply, synced.unwrap_or(Err(Errno::ETIMEDOUT)));
        });
    }

    /// Has the store closed, and returns only if the patience is over first. Otherwise `umount` is
    /// ended by the end of this process, which is what frees the store's disk.
    pub fn unmount(&self) {
        // fuser also calls this when a session has ended or is dropped, and then nobody waits.
        let is_from_kernel = |running: &&Running| running.thread != thread::current().id();
        let Some(running) = self.running.get().filter(is_from_kernel) else {
            return;
        };
        if let Err(error) = close_last(&running.connection) {
            tracing::debug!("the store's disk may be busy for a moment after umount: {error}");
        }
        (running.on_unmount)();
        thread::sleep(self.patience.unwrap_or(Duration::MAX));
        tracing::warn!("umount waits no longer, but the mount's process goes on saving");
    }
}

/// Has a file stay open until all others of this process are closed. It is sent through a socket
/// that nobody reads, and the kernel closes what was in a socket after the process's own files.
fn close_last(file: &OwnedFd) -> io::Result<()> {
    let (sender, receiver) = UnixStream::pair()?;
    let files = [ControlMessage::ScmRights(&[file.as_raw_fd()])];
    let byte = [IoSlice::new(&[0])];
    sendmsg::<()>(sender.as_raw_fd(), &byte, &files, MsgFlags::empty(), None)?;
    mem::forget(receiver);
    Ok(())
}
