//! Starts one end of a transfer: in a store's mount, in this process, or on another machine.

use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Child, Command};
use std::thread::{self, JoinHandle};

use anyhow::Result;

use super::address::Address;
use super::commands::init::NewStore;
use super::output::about;
use super::target::{self, Reached, Target};
use crate::base::text::{self, printable};
use crate::chunk::Rule;
use crate::fs::Background;
use crate::store::Settings;
use crate::transfer::{self, message::Role};

/// How a command is started on another machine.
#[derive(clap::Args)]
pub struct Shell {
    /// The command that logs in to the other machine
    #[arg(short = 'e', long, value_name = "COMMAND", default_value = "ssh", value_parser = words)]
    rsh: Words,
    /// Where dedupfs is on the other machine
    #[arg(long, value_name = "PROGRAM", default_value = "dedupfs")]
    remote_path: String,
}

#[derive(Clone)]
struct Words(Vec<String>);

fn words(text: &str) -> Result<Words, &'static str> {
    let words = shlex::split(text).filter(|words| !words.is_empty());
    words
        .map(Words)
        .ok_or("write a command, such as 'ssh -p 2222', and close its quotes")
}

/// What serves the other end of a stream. It ends when the stream does.
pub enum Endpoint {
    Mount,
    Here(JoinHandle<Result<()>>),
    Elsewhere(Child),
}

impl Endpoint {
    pub fn start(address: &Address, role: &Role, shell: &Shell) -> Result<(Endpoint, UnixStream)> {
        let Some(login) = &address.login else {
            return Endpoint::local(&address.path, role);
        };
        // The store's path goes over the stream, where no shell sees it.
        let (program, arguments) = (&shell.rsh.0[0], &shell.rsh.0[1..]);
        let (ours, theirs) = UnixStream::pair()?;
        let child = Command::new(program)
            .args(arguments)
            .args([login, &*shlex::try_quote(&shell.remote_path)?, "serve"])
            .stdin(OwnedFd::from(theirs.try_clone()?))
            .stdout(OwnedFd::from(theirs))
            .spawn();
        let advice = "install it, or name another with --rsh";
        let child = child.map_err(|error| {
            about(
                program.as_ref(),
                format_args!("{}; {advice}", text::cause(&error)),
            )
        })?;
        Ok((Endpoint::Elsewhere(child), ours))
    }

    pub fn local(path: &Path, role: &Role) -> Result<(Endpoint, UnixStream)> {
        let (target, writable) = match (Target::find(path), role) {
            (Err(_), Role::Receive { settings, .. }) => (make_store(path, *settings)?, true),
            (found, role) => (found?, matches!(role, Role::Receive { .. })),
        };
        loop {
            if let Reached::Locked(disk) = target.reach_mount_first(writable)? {
                let fs = target::open_here(disk, writable).map_err(|error| target.failed(error))?;
                let (ours, theirs) = UnixStream::pair()?;
                let serve = move || {
                    let background = Background::start(&fs)?;
                    // The other end has been told of a failure, or is gone.
                    let _ = transfer::serve(&fs, &theirs, &theirs);
                    drop((theirs, background));
                    fs.close().map_err(|error| target.failed(error))
                };
                return Ok((Endpoint::Here(thread::Builder::new().spawn(serve)?), ours));
            }
            let stream = target
                .connect()?
                .map(|client| client.into_transfer())
                .transpose();
            if let Some(stream) = stream
                .map_err(|error| about(path, text::cause(&error)))?
                .flatten()
            {
                return Ok((Endpoint::Mount, stream));
            }
        }
    }

    /// Waits for it, once its stream has been shut down.
    pub fn finish(self, address: &Address) -> Result<()> {
        let login = printable(address.login.as_deref().unwrap_or_default());
        let why = match self {
            Endpoint::Mount => return Ok(()),
            Endpoint::Here(thread) => {
                return thread
                    .join()
                    .unwrap_or(Err(crate::store::Error::Bug.into()));
            }
            Endpoint::Elsewhere(mut child) => match child.wait()?.code() {
                Some(0) => return Ok(()),
                Some(126 | 127) => format!(
                    "dedupfs was not found on {login}; install it there, or say where it is with --remote-path"
                ),
                _ => format!(
                    "the connection to {login} failed; check that you can log in there, and run this again to resume"
                ),
            },
        };
        Err(about(&address.typed, why))
    }
}

fn make_store(path: &Path, settings: Settings) -> Result<Target> {
    Rule::new(settings.chunker, settings.chunk_size)?;
    let target = Target {
        store: target::resolve(path)?,
        mount: None,
    };
    let mut new = NewStore::make_directory(&target.store)?;
    let config = new.config(settings, false)?;
    new.format(&target.lock(true)?, &config, None)?;
    new.keep();
    Ok(target)
}
