//! `dedupfs unmount`.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;

use crate::base::text;
use crate::cli::context::Context;
use crate::cli::error::{about, refuse_bucket, unusable};
use crate::cli::paths;
use crate::cli::target::Target;
use crate::control::{self, Client, mounts};
use crate::fuse;

/// Unmount, and wait until all is on the disk and the store is free
#[derive(clap::Args)]
#[command(after_help = "Example:\n  dedupfs unmount /mnt")]
pub struct Unmount {
    mountpoint: PathBuf,
}

impl Unmount {
    pub fn run(self, context: &Context) -> Result<()> {
        refuse_bucket(&self.mountpoint)?;
        let mountpoint = paths::resolve(&self.mountpoint)?;
        let mount = mounts::at(&mountpoint)?;
        let mount = mount.ok_or_else(|| {
            about(
                &self.mountpoint,
                "no dedupfs store is mounted there; `dedupfs stats` lists the mounts",
            )
        })?;
        let is_stale = mount.is_stale();
        let target = Target::from(mount);
        // Asked beforehand, because afterwards the mount may be gone before it can say how it went.
        let waiting = target
            .connect()
            .ok()
            .flatten()
            .and_then(|client| client.await_end().ok());

        unmount(&mountpoint, is_stale).map_err(|error| refused(&mountpoint, &error))?;
        if !is_stale && lives_on(&target) {
            tracing::warn!(
                "all is saved, but the store stays in use: a bind mount or another mount namespace still has it"
            );
            // If it has ended after all, the store is free once all is saved.
            return context.work_on(&target, false, Client::sync, |_| Ok(()));
        }
        match waiting.map(|ending| ending.wait()) {
            Some(Ok(())) => Ok(()),
            Some(Err(control::Error::Failed(why))) => Err(target.failed(why)),
            Some(Err(_)) => {
                Err(target.failed("its mount died while closing; the next mount recovers it"))
            }
            None if is_stale => Ok(()),
            None => context.reach(&target, false).map(drop),
        }
    }
}

/// A program that has just ended may hold the mount for a moment more.
fn unmount(mountpoint: &Path, lazily: bool) -> io::Result<()> {
    for _ in 0..10 {
        match fuse::unmount(mountpoint, lazily) {
            Err(error) if error.kind() == ErrorKind::ResourceBusy => {
                thread::sleep(Duration::from_millis(50));
            }
            result => return result,
        }
    }
    fuse::unmount(mountpoint, lazily)
}

fn refused(mountpoint: &Path, error: &io::Error) -> anyhow::Error {
    let why = match error.kind() {
        ErrorKind::ResourceBusy => {
            "it is in use; close its files and leave its directories (`fuser -m` lists who has them)".into()
        }
        ErrorKind::Other if !Path::new("/etc/mtab").exists() => {
            "fusermount3 needs /etc/mtab; as root, run `ln -s /proc/self/mounts /etc/mtab`".into()
        }
        ErrorKind::Other => format!("{}; run this as the user who mounted it", text::cause(error)),
        _ => return unusable(mountpoint, error),
    };
    about(mountpoint, why)
}

/// Whether the mount still serves, well after it would have noticed its end.
fn lives_on(target: &Target) -> bool {
    let start = Instant::now();
    while target
        .call(Client::ping)
        .is_ok_and(|answer| answer.is_some())
    {
        if start.elapsed() > Duration::from_secs(5) {
            return true;
        }
        thread::sleep(Duration::from_millis(2));
    }
    false
}
