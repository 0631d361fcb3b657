//! `dedupfs serve`: the far end of `push` and `pull`, on standard input and output.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, IsTerminal, Read, Write};
use std::net::Shutdown;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::thread;

use anyhow::{Result, bail};

use crate::base::text::printable;
use crate::cli::address::Address;
use crate::cli::endpoint::Endpoint;
use crate::cli::error::{WrongCall, about};
use crate::cli::paths::resolve;
use crate::cli::target::Target;
use crate::cli::{passwords, snapshots};
use crate::transfer::message::Message;
use crate::transfer::wire::Link;

/// Be the far end of push, pull and snapshot list, which start this through ssh
#[derive(clap::Args)]
#[command(after_help = "\
Example, in ~/.ssh/authorized_keys:
  restrict,command=\"dedupfs serve --only /srv/backups\" ssh-ed25519 AAAA...")]
pub struct Serve {
    /// Refuse every other store
    #[arg(long, value_name = "STORE")]
    only: Option<PathBuf>,
}

impl Serve {
    pub fn run(self) -> Result<()> {
        if io::stdin().is_terminal() {
            let why = "`serve` talks to another dedupfs; use `dedupfs push` or `dedupfs pull`";
            return Err(WrongCall(why.into()).into());
        }
        let stdout = File::from(io::stdout().as_fd().try_clone_to_owned()?);
        let mut outside = Link::new(io::stdin(), stdout.try_clone()?);
        let Ok(open @ Message::Open { .. }) = outside.receive() else {
            bail!("the input is not a transfer; use `dedupfs push` or `dedupfs pull`");
        };
        let (address, endpoint) = match self.start(&open) {
            Ok(started) => started,
            Err(error) => {
                outside.send(&Message::Failed(error.to_string()))?;
                return Ok(outside.output.flush()?);
            }
        };
        let stream = &endpoint.stream;
        let inside = stream.try_clone()?;
        thread::Builder::new().spawn(move || {
            let mut link = Link::new(io::empty(), &inside);
            if link.send(&open).and_then(|()| link.output.flush()).is_ok() {
                let _ = pass(outside.input.into_rest(), &inside);
            }
            inside.shutdown(Shutdown::Write)
        })?;
        // Whichever way this ends, the command at the other end knows and says why.
        let _ = pass(stream, stdout);
        let _ = stream.shutdown(Shutdown::Both);
        let is_new = endpoint.is_new;
        endpoint.finish(&address)?;
        if is_new {
            announce(&address.path)?;
        }
        Ok(())
    }

    fn start(&self, open: &Message) -> Result<(Address, Endpoint)> {
        let Message::Open { path, role } = open else {
            bail!("the transfer names no store")
        };
        let path = from_home(&PathBuf::from(OsString::from_vec(path.to_vec())));
        if let Some(only) = &self.only
            && resolve(only)? != resolve(&path)?
        {
            return Err(about(
                &path,
                "this login may use only another store; check the path",
            ));
        }
        let endpoint = Endpoint::local(&path, role, false)?;
        passwords::forget();
        Ok((Address::local(path), endpoint))
    }
}

/// Says that a store was made, which ssh shows to whoever has started the transfer. If no snapshot
/// has arrived, the transfer's error is all that they are told.
fn announce(path: &Path) -> Result<()> {
    let target = Target::find(path)?;
    if !snapshots::list(&target)?.is_empty() {
        let host = printable(nix::unistd::gethostname().unwrap_or_default());
        tracing::info!("made a new store at {} on {host}", printable(target.store));
    }
    Ok(())
}

/// `io::copy` would splice. That keeps a pipe locked while it waits for the socket, and sshd could
/// then not read what is in the pipe already.
fn pass(mut from: impl Read, mut to: impl Write) -> io::Result<()> {
    let mut buffer = vec![0; 256 << 10];
    while let len @ 1.. = from.read(&mut buffer)? {
        to.write_all(&buffer[..len])?;
    }
    Ok(())
}

/// No shell has seen the path, so `~/` is ours to read.
fn from_home(path: &Path) -> PathBuf {
    let within = path.strip_prefix("~").ok().zip(std::env::home_dir());
    within.map_or(path.to_owned(), |(rest, home)| home.join(rest))
}
