//! Serves a mounted store until it is unmounted or a signal comes, and then closes it.

use std::path::Path;
use std::sync::Arc;
use std::{io, thread};

use anyhow::Result;
use crossbeam::channel::{self, Receiver};
use nix::sys::signal::{SigSet, Signal};

use crate::base::text::printable;
use crate::cli::daemon::Starter;
use crate::cli::error::{about, unusable};
use crate::cli::log::Log;
use crate::cli::target::Target;
use crate::control::{self, mounts};
use crate::disk::LocalDisk;
use crate::fs::KernelCache;
use crate::fuse;
use crate::volume::Volume;

/// A store that is open and mounted.
pub struct Running<'a> {
    pub volume: Arc<Volume>,
    pub disk: Arc<LocalDisk>,
    pub server: Arc<fuse::Server>,
    pub target: &'a Target,
    pub mountpoint: &'a Path,
    pub log: &'a Log,
}

#[derive(PartialEq, Eq)]
enum Ending {
    Signalled,
    Unmounted,
}

/// Blocks the signals that end a mount, so that only the thread that waits for them gets them.
pub fn block_signals() -> Result<SigSet> {
    let signals = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP]);
    signals.thread_block()?;
    Ok(signals)
}

impl Running<'_> {
    pub fn serve(
        self,
        session: fuse::Session,
        signals: SigSet,
        starter: &mut Starter,
    ) -> Result<()> {
        let mount = mounts::at(self.mountpoint)?
            .ok_or_else(|| about(self.mountpoint, "the mount vanished; try again"))?;
        let control = control::Server::start(self.volume.clone(), self.disk.clone(), &mount);
        let control = control.map_err(|error| unusable(&self.target.store, &error))?;
        let background = self.volume.start_background()?;
        let ending = start_threads(session, signals)?;
        // Once this is answered the kernel has set its own read-ahead, and ours will stay.
        let _ = nix::sys::statvfs::statvfs(self.mountpoint);
        fuse::raise_read_ahead(&mount);
        starter.ready(self.log)?;
        tracing::info!(
            "{} is mounted at {}",
            printable(&self.target.store),
            printable(self.mountpoint)
        );

        if ending.recv() == Ok(Ending::Signalled) {
            self.detach(&mount);
        }
        self.server.stop();
        control.begin_closing();
        drop(background);
        let closed = self.volume.close();
        control.end(closed.as_ref().err().map(ToString::to_string));
        closed.map_err(|error| self.target.failed(error))
    }

    /// Takes the mount out of the tree, unless another covers it, and collects its dirty pages.
    fn detach(&self, mount: &mounts::Mount) {
        let is_on_top = mounts::at(self.mountpoint).is_ok_and(|now| now.as_ref() == Some(mount));
        if is_on_top && let Err(error) = fuse::unmount(self.mountpoint, true) {
            tracing::warn!("cannot unmount: {error}");
        }
        self.server.page_cache.write_back();
    }
}

/// One thread answers the kernel and one waits for a signal. Each says when it has ended.
fn start_threads(session: fuse::Session, signals: SigSet) -> io::Result<Receiver<Ending>> {
    let (signalled, ending) = channel::bounded(2);
    let unmounted = signalled.clone();
    thread::Builder::new()
        .name("signals".into())
        .spawn(move || {
            if signals.wait().is_ok() {
                let _ = signalled.send(Ending::Signalled);
            }
        })?;
    thread::Builder::new()
        .name("session".into())
        .spawn(move || {
            if let Err(error) = session.run() {
                tracing::error!("the kernel's connection failed: {error}");
            }
            let _ = unmounted.send(Ending::Unmounted);
        })?;
    Ok(ending)
}
