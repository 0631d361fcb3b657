//! Serves the file system to the kernel, and mounts and unmounts it.

mod attributes;
mod content;
mod convert;
mod drop_behind;
mod listeners;
mod names;
mod page_cache;
mod privileges;
mod reply;
mod requests;
mod server;

use std::io;
use std::os::fd::AsFd;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;

pub use fuser::{MountOption, SessionACL};
use nix::errno::Errno;
use nix::mount::MntFlags;

use crate::control::mounts::{self, Mount};
use crate::fs::Fs;
pub use convert::attr;
use listeners::Listeners;
use requests::Requests;
pub use server::Server;

/// The threads that may be busy with changes follow the cores, within these bounds.
const CHANGING_THREADS: (usize, usize) = (4, 12);
/// So many more are there for reading alone.
const READING_THREADS: usize = 4;
const READ_AHEAD_KIB: &str = "4096";

/// A mount that waits to be served.
pub struct Session(fuser::Session<Requests>);

impl Session {
    pub fn mount(
        fs: Arc<Fs>,
        store: &Path,
        mountpoint: &Path,
        options: &[MountOption],
        acl: SessionACL,
    ) -> io::Result<(Session, Arc<Server>)> {
        let mut config = fuser::Config::default();
        config.mount_options = options.to_vec();
        config.mount_options.extend([
            MountOption::FSName(mounts::source_for(store)),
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
        let requests = Requests {
            server: server.clone(),
            listeners: listeners.clone(),
        };
        let session = fuser::Session::new(requests, mountpoint, &config)?;
        listeners.connect(session.as_fd().try_clone_to_owned()?);
        server.page_cache.connect(session.notifier());
        Ok((Session(session), server))
    }

    /// Returns when the file system has been unmounted.
    pub fn run(self) -> io::Result<()> {
        self.0.run()
    }
}

/// Only root may. Other mounts rely on our own reading ahead.
pub fn raise_read_ahead(mount: &Mount) {
    let _ = std::fs::write(
        format!("/sys/class/bdi/{}/read_ahead_kb", mount.device),
        READ_AHEAD_KIB,
    );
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
