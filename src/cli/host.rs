//! A store that a command has open for long. If it writes, it is a host: other commands reach the
//! store through it as through a mount, so several backups run at once.

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use crate::disk::LocalDisk;
use crate::store::Lanes;
use crate::volume::Volume;
use crate::{control, fs, store};

const POLL: Duration = Duration::from_millis(10);

/// An open store, with its background work.
pub struct Host {
    pub volume: Arc<Volume>,
    background: Option<Lanes>,
    server: Option<Arc<control::Server>>,
}

impl Host {
    /// Only a store whose `directory` is given is shared.
    pub fn start(volume: Volume, directory: Option<Arc<LocalDisk>>) -> fs::Result<Host> {
        let volume = Arc::new(volume);
        let writable = volume.store().options().writable;
        let share = |disk| control::Server::start(volume.clone(), disk, None);
        Ok(Host {
            background: (writable || volume.bucket().is_some())
                .then(|| volume.start_background())
                .transpose()
                .map_err(store::Error::from)?,
            server: (directory.filter(|_| writable).map(share).transpose())
                .map_err(store::Error::from)?,
            volume,
        })
    }

    /// Whether other commands are at work in the store. If not, no further one is let in.
    pub fn is_kept_open(&self) -> bool {
        self.server.as_ref().is_some_and(|it| !it.close_if_idle())
    }

    /// Waits for the other commands, and closes the store.
    pub fn close(self) -> fs::Result<()> {
        while self.is_kept_open() {
            thread::sleep(POLL);
        }
        drop(self.background);
        let closed = self.volume.close();
        if let Some(server) = self.server {
            server.end(closed.as_ref().err().map(ToString::to_string));
        }
        closed
    }
}
