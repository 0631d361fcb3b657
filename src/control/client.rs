//! The command's end.

use std::fs::File;
use std::io::{self, BufReader};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::path::Path;

use serde_json::Value;

use super::message::{self, Reply, Request};
use super::mounts;
use super::socket::{self, PeerProcess, peer_uid};
use crate::base::progress::{NoProgress, Progress};
use crate::disk::open_dir;

/// A connection to a mount, good for one request.
pub struct Client(BufReader<UnixStream>);

/// How a request ended.
pub enum Answer {
    Done(Value),
    Failed(String),
    Closing,
}

/// A mount that will say how its closing went.
pub struct Ending {
    client: Client,
    process: Option<PeerProcess>,
}

impl Ending {
    /// Also waits for the mount's process, which keeps the store's disk busy until it has gone.
    pub fn answer(self) -> io::Result<Answer> {
        let answer = self.client.answer(&NoProgress)?;
        if let Some(process) = self.process {
            process.await_exit();
        }
        Ok(answer)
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

    fn send(&self, request: &Request) -> io::Result<()> {
        message::send(self.0.get_ref(), request)
    }

    /// Returns once the mount has promised an answer for when it has ended.
    pub fn await_end(mut self) -> io::Result<Ending> {
        self.send(&Request::AwaitEnd)?;
        match message::receive(&mut self.0)? {
            Reply::Advance(_) => Ok(Ending {
                process: PeerProcess::of(self.0.get_ref()),
                client: self,
            }),
            _ => Err(io::ErrorKind::PermissionDenied.into()),
        }
    }

    /// The socket, for one end of a transfer. `None` if the mount is closing.
    pub fn into_transfer(self) -> io::Result<Option<UnixStream>> {
        let stream = self.0.get_ref().try_clone()?;
        match self.ask(&Request::Transfer, &NoProgress)? {
            Answer::Done(_) => Ok(Some(stream)),
            Answer::Failed(why) => Err(io::Error::other(why)),
            Answer::Closing => Ok(None),
        }
    }

    pub fn answer(mut self, progress: &dyn Progress) -> io::Result<Answer> {
        loop {
            match message::receive(&mut self.0)? {
                Reply::Begin { stage, total } => progress.begin(&stage, total),
                Reply::Advance(done) => drop(progress.advance(done)),
                Reply::Done(value) => return Ok(Answer::Done(value)),
                Reply::Failed(why) => return Ok(Answer::Failed(why)),
                Reply::Closing => return Ok(Answer::Closing),
            }
        }
    }

    /// A mount that hangs up has ended or died. Either way its store will be free.
    pub fn ask(self, request: &Request, progress: &dyn Progress) -> io::Result<Answer> {
        use io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
        // A mount that refuses us says so and hangs up, perhaps before we have asked.
        let sent = match self.send(request) {
            Err(error) if error.kind() == BrokenPipe => Ok(()),
            sent => sent,
        };
        match sent.and_then(|()| self.answer(progress)) {
            Err(error) if matches!(error.kind(), BrokenPipe | ConnectionReset | UnexpectedEof) => {
                Ok(Answer::Closing)
            }
            other => other,
        }
    }
}
