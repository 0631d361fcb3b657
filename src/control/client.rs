//! The command's end.

use std::fs::File;
use std::io::{self, BufReader};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::path::Path;

use super::message::{self, Call, Reply, Work};
use super::mounts;
use super::request::Request;
use super::socket::{self, PeerProcess, peer_uid};
use crate::base::progress::{NoProgress, Progress};
use crate::disk::open_dir;

/// A connection to a mount, good for one call.
pub struct Client(BufReader<UnixStream>);

/// Why a mount has not done what it was asked.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The mount's reason, as the second half of a sentence about the store.
    #[error("{0}")]
    Failed(String),
    /// It has ended, is ending or has died. Either way its store will be free.
    #[error("its mount is closing")]
    Closing,
    #[error(transparent)]
    Io(io::Error),
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Error {
        use io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
        match error.kind() {
            BrokenPipe | ConnectionReset | UnexpectedEof => Error::Closing,
            _ => Error::Io(error),
        }
    }
}

/// A mount that will say how its closing went.
pub struct Ending {
    client: Client,
    process: Option<PeerProcess>,
}

impl Ending {
    /// Also waits for the mount's process, which keeps the store's disk busy until it has gone.
    pub fn wait(mut self) -> Result<(), Error> {
        let ended = self.client.await_done(&NoProgress);
        if let Some(process) = self.process {
            process.await_exit();
        }
        ended
    }
}

impl Client {
    /// `None` if no mount of the store listens. `device` picks one of several read-only mounts.
    pub fn connect(store: &Path, device: Option<&str>) -> io::Result<Option<Client>> {
        // Through the open directory, because a socket's path may have only about a hundred bytes.
        let directory: File = open_dir(store)?;
        let in_store = format!("/proc/self/fd/{}/{}", directory.as_raw_fd(), socket::FILE);
        let mut stream = UnixStream::connect(in_store).ok();
        for mount in mounts::of_store(store)? {
            if stream.is_none() && device.is_none_or(|wanted| wanted == mount.device) {
                stream = UnixStream::connect_addr(&socket::abstract_address(&mount)?).ok();
            }
        }
        let trusted = [
            0,
            directory.metadata()?.uid(),
            nix::unistd::geteuid().as_raw(),
        ];
        let stream =
            stream.filter(|stream| peer_uid(stream).is_ok_and(|uid| trusted.contains(&uid)));
        Ok(stream.map(|stream| Client(BufReader::new(stream))))
    }

    /// Succeeds if the mount still serves.
    pub fn ping(mut self) -> Result<(), Error> {
        self.call(&Call::Ping, &NoProgress)
    }

    /// Whether it is a command that answers, and no mount.
    pub fn is_host(mut self) -> Result<bool, Error> {
        match self.call(&Call::V2(Work::FindHost), &NoProgress) {
            Err(Error::Failed(_)) => Ok(false),
            found => found.map(|()| true),
        }
    }

    /// Has the mount make all that has been written durable.
    pub fn sync(mut self) -> Result<(), Error> {
        self.call(&Call::Sync, &NoProgress)
    }

    /// Returns once the mount has promised an answer for when it has ended.
    pub fn await_end(mut self) -> io::Result<Ending> {
        message::send(self.0.get_ref(), &Call::AwaitEnd)?;
        match message::receive(&mut self.0)? {
            Reply::Advance(_) => Ok(Ending {
                process: PeerProcess::of(self.0.get_ref()),
                client: self,
            }),
            _ => Err(io::ErrorKind::PermissionDenied.into()),
        }
    }

    /// Has the mount run a request.
    pub fn ask<R: Request>(
        mut self,
        request: &R,
        progress: &dyn Progress,
    ) -> Result<R::Reply, Error> {
        self.call(&Call::V2(Work::Request(request.clone().into())), progress)?;
        Ok(message::receive(&mut self.0)?)
    }

    /// The socket, for one end of a transfer.
    pub fn into_transfer(mut self) -> Result<UnixStream, Error> {
        self.call(&Call::V2(Work::Transfer), &NoProgress)?;
        Ok(self.0.into_inner())
    }

    fn call(&mut self, call: &Call, progress: &dyn Progress) -> Result<(), Error> {
        match message::send(self.0.get_ref(), call) {
            // A mount that refuses us says so and hangs up, perhaps before we have asked.
            Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
            _ => self.await_done(progress),
        }
    }

    fn await_done(&mut self, progress: &dyn Progress) -> Result<(), Error> {
        loop {
            match message::receive(&mut self.0)? {
                Reply::Begin { stage, total } => progress.begin(&stage, total),
                Reply::Advance(done) => drop(progress.advance(done)),
                Reply::Done(()) => return Ok(()),
                Reply::Failed(why) => return Err(Error::Failed(why)),
                Reply::Closing => return Err(Error::Closing),
            }
        }
    }
}
