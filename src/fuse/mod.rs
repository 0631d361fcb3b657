//! Serves the file system to the kernel, and mounts and unmounts it.

mod attributes;
mod block;
mod content;
mod convert;
mod drop_behind;
mod listeners;
mod names;
mod page_cache;
mod prefill;
mod privileges;
mod reply;
mod requests;
mod server;
mod waits;

use std::io;
use std::os::fd::AsFd;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

pub use fuser::{MountOption, SessionACL};
use nix::errno::Errno;
use nix::mount::MntFlags;

use crate::control::mounts::{self, Mount};
use crate::fs::Fs;
pub use convert::attr;
use listeners::Listeners;
use requests::Requests;
pub use server::Server;
use waits::Waits;

/// The threads that may be busy with changes follow the cores, within these bounds.
const CHANGING_THREADS: (usize, usize) = (4, 12);
/// So many more are there for reading alone.
const READING_THREADS: usize = 4;
const READ_AHEAD_KIB: &str = "4096";

/// A mount that waits to be served.
pub struct Session {
    session: fuser::Session<Requests>,
    waits: Arc<Waits>,
}

impl Session {
    /// `patience` is the longest that `sync` and `umount` are kept waiting.
    pub fn mount(
        fs: Arc<Fs>,
        store: &Path,
        mountpoint: &Path,
        options: &[MountOption],
        acl: SessionACL,
        patience: Option<Duration>,
    ) -> io::Result<(Session, Arc<Server>)> {
        let source = mounts::source_for(store);
        let mut config = fuser::Config::default();
        config.mount_options = options.to_vec();
        config.mount_options.extend([
            MountOption::FSName(source.clone()),
            // As `Subtype` it would be dropped when root mounts.
            MountOption::CUSTOM(format!("subtype={}", mounts::SUBTYPE)),
            MountOption::DefaultPermissions,
            if fs.store().options().writable {
                MountOption::RW
            } else {
                MountOption::RO
            },
        ]);
        config.acl = acl;
        let changing = crate::base::cores().clamp(CHANGING_THREADS.0, CHANGING_THREADS.1);
        let threads = changing + READING_THREADS;
        config.n_threads = Some(threads);
        let server = Arc::new(Server::new(fs, acl, changing)?);
        let listeners = Arc::new(Listeners::new(threads));
        let waits = Arc::new(Waits::new(patience));
        let requests = Requests {
            server: server.clone(),
            listeners: listeners.clone(),
            waits: waits.clone(),
        };
        let session = match block::mount(&source, mountpoint, &config.mount_options, acl) {
            Ok(connection) => {
                // The kernel keeps other users out by itself, and their `sync` must get through.
                let filter = match acl {
                    SessionACL::Owner | SessionACL::All => SessionACL::All,
                    SessionACL::RootAndOwner => acl,
                };
                fuser::Session::from_fd(requests, connection, filter, config)
                    .inspect_err(|_| drop(detach_own(mountpoint)))?
            }
            Err(error) => {
                tracing::debug!("sync and umount will not wait, as fuseblk is refused: {error}");
                fuser::Session::new(requests, mountpoint, &config)?
            }
        };
        listeners.connect(session.as_fd().try_clone_to_owned()?);
        server.page_cache.connect(session.notifier());
        Ok((Session { session, waits }, server))
    }

    /// Answers the kernel until the connection ends. An `umount` that waits calls `on_unmount`
    /// instead, and goes on waiting until this process has ended.
    pub fn run(self, on_unmount: impl Fn() + Send + Sync + 'static) -> io::Result<()> {
        let connection = self.session.as_fd().try_clone_to_owned()?;
        self.waits.start(connection, Box::new(on_unmount));
        self.session.run()
    }
}

/// Only root may. Other mounts rely on our own reading ahead.
pub fn raise_read_ahead(mount: &Mount) {
    // A mount with no block device has the major number 0.
    let suffix = if mount.device.starts_with("0:") {
        ""
    } else {
        "-fuseblk"
    };
    let setting = format!("/sys/class/bdi/{}{suffix}/read_ahead_kb", mount.device);
    let _ = std::fs::write(setting, READ_AHEAD_KIB);
}

/// Takes the mount that this process serves out of the tree. It is held until the process has ended,
/// because whoever lets go of it last waits for that.
pub fn detach_own(mountpoint: &Path) -> io::Result<()> {
    std::mem::forget(block::hold(mountpoint)?);
    unmount(mountpoint, true)
}

/// With `lazily`, a busy mount is taken out of the tree at once and ends with its last user.
pub fn unmount(mountpoint: &Path, lazily: bool) -> io::Result<()> {
    let flags = if lazily {
        MntFlags::MNT_DETACH
    } else {
        MntFlags::empty()
    };
    match nix::mount::umount2(mountpoint, flags) {
        Err(Errno::EPERM) => {}
        result => return Ok(result?),
    }
    let output = Command::new("fusermount3")
        .arg(if lazily { "-uz" } else { "-u" })
        .arg("--")
        .arg(mountpoint)
        .env("LC_ALL", "C")
        .output()?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    match output.status.success() {
        true => Ok(()),
        false if complaint.trim_end().ends_with("busy") => Err(Errno::EBUSY.into()),
        false => Err(io::Error::other(complaint.trim().to_owned())),
    }
}
