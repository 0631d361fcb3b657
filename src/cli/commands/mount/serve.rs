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
use crate::store::Lanes;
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

/// While `start` runs, these signals still end the process, since it may wait long for a bucket or a
/// lock. That is as safe as any crash, and nothing is mounted yet.
pub fn unprotected<T>(signals: SigSet, start: impl FnOnce() -> Result<T>) -> Result<T> {
    thread::scope(|scope| {
        let (_starting, started) = channel::bounded::<()>(0);
        thread::Builder::new().spawn_scoped(scope, move || {
            signals.thread_unblock()?;
            let _ = started.recv();
            signals.thread_block()
        })?;
        start()
    })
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
        let started = self.start(session, signals, starter, &mount);
        let (control, background, ending) = started.inspect_err(|_| self.detach(&mount))?;
        tracing::info!(
            "{} is mounted at {}",
            printable(&self.target.store),
            printable(self.mountpoint)
        );

        if ending.recv() == Ok(Ending::Signalled) {
            self.detach(&mount);
            self.server.page_cache.write_back();
        }
        self.server.stop();
        control.begin_closing();
        drop(background);
        let closed = self.volume.close();
        control.end(closed.as_ref().err().map(ToString::to_string));
        closed.map_err(|error| self.target.failed(error))
    }

    /// Starts every thread, and tells the command that the mount is there.
    fn start(
        &self,
        session: fuse::Session,
        signals: SigSet,
        starter: &mut Starter,
        mount: &mounts::Mount,
    ) -> Result<(Arc<control::Server>, Lanes, Receiver<Ending>)> {
        let control = control::Server::start(self.volume.clone(), self.disk.clone(), Some(mount));
        let control = control.map_err(|error| unusable(&self.target.store, &error))?;
        let background = self.volume.start_background()?;
        fuse::raise_read_ahead(mount);
        let ending = start_threads(session, signals)?;
        starter.ready(self.log)?;
        Ok((control, background, ending))
    }

    /// Takes the mount out of the tree, unless another covers it.
    fn detach(&self, mount: &mounts::Mount) {
        let is_on_top = mounts::at(self.mountpoint).is_ok_and(|now| now.as_ref() == Some(mount));
        if is_on_top && let Err(error) = fuse::detach_own(self.mountpoint) {
            tracing::warn!("cannot unmount: {error}");
        }
    }
}

/// One thread answers the kernel and one waits for a signal. Each says when it has ended.
fn start_threads(session: fuse::Session, signals: SigSet) -> io::Result<Receiver<Ending>> {
    let (signalled, ending) = channel::unbounded();
    let sender = signalled.clone();
    let unmounted = move || _ = sender.send(Ending::Unmounted);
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
            if let Err(error) = session.run(unmounted.clone()) {
                tracing::error!("the kernel's connection failed: {error}");
            }
            unmounted();
        })?;
    Ok(ending)
}
