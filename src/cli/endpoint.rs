//! Starts one end of a transfer: in a store's mount, in this process, or on another machine.

use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Child, Command};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::{io, thread};

use anyhow::Result;

use super::address::Address;
use super::bucket_cache::{self, BucketCache, CacheFlags, Encryption};
use super::error::{about, unusable};
use super::new_store::{MUST_EXIST, NewStore};
use super::open;
use super::passwords;
use super::target::{Reached, Target};
use crate::base::text::{self, printable};
use crate::chunk::Rule;
use crate::fs;
use crate::s3::{self, Bucket};
use crate::store::Settings;
use crate::transfer;
use crate::transfer::message::{MAKE_NO_STORE, Role};
use crate::volume::Volume;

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

/// One end of a transfer, which has been started.
pub struct Endpoint {
    pub stream: UnixStream,
    /// Whether this process made the end's store.
    pub is_new: bool,
    /// The bucket of the end's store, if this process has that open.
    pub bucket: Option<Arc<Bucket>>,
    worker: Worker,
}

/// What serves the other end of the stream. It ends when the stream does.
enum Worker {
    Mount,
    Thread(JoinHandle<Result<()>>),
    Ssh(Child),
}

impl Endpoint {
    /// A store that is made on this machine is encrypted if `encrypts` says so.
    pub fn start(
        address: &Address,
        role: &Role,
        shell: &Shell,
        encrypts: bool,
    ) -> Result<Endpoint> {
        if let Some(bucket) = &address.bucket {
            let encryption = Encryption {
                is_required: encrypts,
                has_password: false,
            };
            return Endpoint::in_bucket(bucket, role, &CacheFlags::default(), encryption);
        }
        let Some(login) = &address.login else {
            return Endpoint::local(&address.path, role, encrypts);
        };
        // The store's path goes over the stream, where no shell sees it.
        let program = &shell.rsh.0[0];
        let (ours, theirs) = UnixStream::pair()?;
        let child = Command::new(program)
            .args(&shell.rsh.0[1..])
            .args([login, &*shlex::try_quote(&shell.remote_path)?, "serve"])
            .stdin(OwnedFd::from(theirs.try_clone()?))
            .stdout(OwnedFd::from(theirs))
            .spawn();
        let child = child.map_err(|error| {
            let advice = "install it, or name another with --rsh";
            about(
                program.as_ref(),
                format!("{}; {advice}", text::cause(&error)),
            )
        })?;
        Ok(Endpoint {
            stream: ours,
            is_new: false,
            bucket: None,
            worker: Worker::Ssh(child),
        })
    }

    pub fn local(path: &Path, role: &Role, encrypts: bool) -> Result<Endpoint> {
        let found = Target::find(path);
        let is_new = found.is_err();
        let target = match (found, role) {
            (Err(_), Role::Receive { settings, .. }) => make_store(path, *settings, encrypts)?,
            (found, _) => found?,
        };
        let writable = matches!(role, Role::Receive { .. });
        loop {
            if let Reached::Locked(disk) = target.reach_mount_first(writable)? {
                passwords::unlock(&target.store, &disk)?;
                let volume =
                    open::for_command(disk, writable).map_err(|error| target.failed(error))?;
                return Endpoint::serving(volume, is_new, move |error| target.failed(error));
            }
            let Some(client) = target.connect()? else {
                continue;
            };
            let stream = client.into_transfer();
            if let Some(stream) = stream.map_err(|error| about(path, text::cause(&error)))? {
                return Ok(Endpoint {
                    stream,
                    is_new,
                    bucket: None,
                    worker: Worker::Mount,
                });
            }
        }
    }

    /// For a store that is named by its bucket alone. It ends well only once all is published.
    pub fn in_bucket(
        address: &s3::Address,
        role: &Role,
        flags: &CacheFlags,
        encryption: Encryption,
    ) -> Result<Endpoint> {
        let cache = BucketCache::lock(address, role, flags)?;
        let (volume, is_new) = cache.open(encryption)?;
        let name = address.to_string();
        Endpoint::serving(volume, is_new, move |error| {
            bucket_cache::explain(name.as_ref(), error)
        })
    }

    /// Whether this process is still serving it, or closing its store.
    pub fn is_busy(&self) -> bool {
        matches!(&self.worker, Worker::Thread(thread) if !thread.is_finished())
    }

    /// Waits for it, once its stream has been shut down.
    pub fn finish(self, address: &Address) -> Result<()> {
        let login = printable(address.login.as_deref().unwrap_or_default());
        let why = match self.worker {
            Worker::Mount => return Ok(()),
            Worker::Thread(thread) => {
                return thread
                    .join()
                    .unwrap_or(Err(crate::store::Error::Bug.into()));
            }
            Worker::Ssh(mut child) => match child.wait()?.code() {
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

impl Endpoint {
    /// Serves its end on a thread. `explain` words a failure to close the store.
    fn serving(
        volume: Volume,
        is_new: bool,
        explain: impl FnOnce(fs::Error) -> anyhow::Error + Send + 'static,
    ) -> Result<Endpoint> {
        let bucket = volume.bucket().cloned();
        let (ours, theirs) = UnixStream::pair()?;
        let thread = thread::Builder::new().spawn(move || {
            let background = volume.start_background()?;
            // The other end has been told of a failure, or is gone.
            let _ = transfer::serve(&volume, &theirs, &theirs);
            drop(theirs);
            drop(background);
            volume.close().map_err(explain)
        })?;
        Ok(Endpoint {
            stream: ours,
            is_new,
            bucket,
            worker: Worker::Thread(thread),
        })
    }
}

fn make_store(path: &Path, settings: Settings, encrypts: bool) -> Result<Target> {
    let target = Target::directory(path)?;
    if settings.chunk_size == MAKE_NO_STORE {
        return Err(match path.read_dir() {
            Err(error) if error.kind() != io::ErrorKind::NotFound => unusable(path, &error),
            _ => about(path, MUST_EXIST),
        });
    }
    Rule::new(settings.chunker, settings.chunk_size)?;
    let mut new = NewStore::make_directory(&target.store)?;
    let disk = target.lock(true)?;
    new.require_vacant(&disk)?;
    let config = new.config(&disk, settings, false, encrypts)?;
    new.format(&disk, &config, None)?;
    new.keep();
    Ok(target)
}
