//! `dedupfs serve`: the far end of a login, on standard input and output.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, IsTerminal, Read, Write};
use std::net::Shutdown;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::thread;

use anyhow::{Result, bail};

use crate::base::text::printable;
use crate::cli::context::Context;
use crate::cli::daemon;
use crate::cli::endpoint::{Endpoint, NoStore};
use crate::cli::error::{about, refuse_bucket, wrong_call};
use crate::cli::paths::resolve;
use crate::cli::snapshots::{Name, series_parser};
use crate::cli::target::Target;
use crate::control::request::ListSnapshots;
use crate::fs::snapshot::access::Access;
use crate::transfer::line::{self, Line};
use crate::transfer::message::Role;
use crate::transfer::wire::Link;
use crate::transfer::{Error, Failure};

const NO_TRANSFER: &str = "the input is not a transfer; use `dedupfs push` or `dedupfs pull`";

/// Be the far end of backup, extract, push, pull and others, which start this through ssh
#[derive(clap::Args)]
#[command(after_help = "\
A key that is confined to a store can add snapshots, and can delete none.

Example, in ~/.ssh/authorized_keys:
  restrict,command=\"dedupfs serve --only /srv/backups --series laptop\" ssh-ed25519 AAAA...")]
pub struct Serve {
    /// Refuse every other store
    #[arg(long, value_name = "STORE")]
    only: Option<PathBuf>,
    /// Let the key know of this series alone. It may be repeated
    #[arg(long, value_parser = series_parser(), requires = "only")]
    series: Vec<Name>,
    /// Let the key read no file back
    #[arg(long, requires = "only")]
    write_only: bool,
}

impl Serve {
    pub fn run(self, context: &Context) -> Result<()> {
        self.only.as_deref().map_or(Ok(()), refuse_bucket)?;
        if io::stdin().is_terminal() {
            let why = "`serve` talks to another dedupfs; use `dedupfs push` or `dedupfs pull`";
            return Err(wrong_call(why));
        }
        // The first login hosts those that come later, and so may have to outlive its own.
        daemon::run(true, |starter| {
            starter.share_fate()?;
            let stdout = File::from(io::stdout().as_fd().try_clone_to_owned()?);
            let line = match Line::answer(io::stdin(), stdout, line::PATIENCE) {
                Ok(line) => line,
                Err(Error::Version { .. }) => return starter.ready(&context.log),
                Err(_) => bail!(NO_TRANSFER),
            };
            let lingering = self.serve(context, &line.stream);
            line.hang_up();
            let lingering = lingering?;
            starter.ready(&context.log)?;
            lingering.map_or(Ok(()), |endpoint| endpoint.finish(context))
        })
    }

    /// Joins the command's stream to the end that it asks for. It returns that end if other commands
    /// are still using its store.
    fn serve(&self, context: &Context, command: &UnixStream) -> Result<Option<Endpoint>> {
        let mut outside = Link::new(command.try_clone()?, command);
        let Ok(mut opening) = outside.receive_opening() else {
            bail!(NO_TRANSFER);
        };
        opening.access = Access {
            is_confined: self.only.is_some(),
            series: self.series.iter().map(|it| it.0.clone()).collect(),
            is_write_only: self.write_only,
        };
        // With a password, this end takes its store to be encrypted, whatever the command allows.
        if let Role::Receive {
            new_store,
            needs_encryption,
            ..
        }
        | Role::Backup {
            new_store,
            needs_encryption,
        } = &mut opening.role
            && context.passwords.is_given()
        {
            (*new_store, *needs_encryption) = (None, true);
        }
        let path = from_home(OsStr::from_bytes(&opening.path).as_ref());
        let endpoint = match self.start(context, &path, &opening.role) {
            Ok(endpoint) => endpoint,
            Err(error) => {
                let failure = match error.is::<NoStore>() {
                    true => Failure::NoStore,
                    false => Failure::Other(error.to_string()),
                };
                outside.output.tell(&failure.into());
                return Ok(None);
            }
        };
        let stream = &endpoint.stream;
        let (rest, inside) = (outside.input.into_rest(), stream.try_clone()?);
        thread::Builder::new().spawn(move || {
            if Link::new(io::empty(), &inside).open(opening).is_ok() {
                let _ = pass(rest, &inside);
            }
            inside.shutdown(Shutdown::Write)
        })?;
        // Whichever way this ends, the command at the other end knows and says why.
        let _ = pass(stream, command);
        if endpoint.lingers() {
            return Ok(Some(endpoint));
        }
        let is_new = endpoint.is_new;
        endpoint.finish(context)?;
        if is_new {
            announce(context, &path)?;
        }
        Ok(None)
    }

    fn start(&self, context: &Context, path: &Path, role: &Role) -> Result<Endpoint> {
        if let Some(only) = &self.only
            && resolve(only)? != resolve(path)?
        {
            return Err(about(
                path,
                "this login may use only another store; check the path",
            ));
        }
        refuse_bucket(path)?;
        // Neither a long restore nor a confined key may keep the others' backups out.
        let hosts = *role == Role::Read || (self.only.is_some() && role.writes().is_none());
        let hosting = hosts.then(|| Endpoint::hosting(context, path)).flatten();
        let endpoint = hosting.map_or_else(|| Endpoint::local(context, path, role, false), Ok)?;
        context.passwords.forget();
        Ok(endpoint)
    }
}

/// Says that a store was made, which ssh shows to whoever has started the transfer. If no snapshot
/// has arrived, the transfer's error is all that they are told.
fn announce(context: &Context, path: &Path) -> Result<()> {
    let target = Target::find(path)?;
    if !context
        .ask(&target, ListSnapshots { series: Vec::new() })?
        .snapshots
        .is_empty()
    {
        let host = printable(nix::unistd::gethostname().unwrap_or_default());
        tracing::info!("made a new store at {} on {host}", printable(target.store));
    }
    Ok(())
}

/// Copies in larger pieces than `io::copy` does.
fn pass(mut from: impl Read, mut to: impl Write) -> io::Result<()> {
    let mut buffer = vec![0; 256 << 10];
    while let len @ 1.. = from.read(&mut buffer)? {
        to.write_all(&buffer[..len])?;
    }
    Ok(())
}

/// No shell has seen the path, so `~/` is ours to read.
fn from_home(path: &Path) -> PathBuf {
    let within = path.strip_prefix("~").ok().zip(dirs::home_dir());
    within.map_or(path.to_owned(), |(rest, home)| home.join(rest))
}
