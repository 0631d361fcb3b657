//! Starts one end of a transfer: in a store's mount, in this process, or on another machine.

use std::io;
use std::net::Shutdown;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::Result;

use super::address::Address;
use super::bucket_cache::{self, CacheFlags};
use super::context::Context;
use super::error::{About, about, unusable};
use super::host::Host;
use super::new_store::{self, MUST_EXIST};
use super::reach::Reached;
use super::target::Target;
use crate::base::progress::Progress;
use crate::base::text::{self, printable};
use crate::disk::LocalDisk;
use crate::s3::Bucket;
use crate::store::StoreConfig;
use crate::transfer::line::{self, Line};
use crate::transfer::message::{Destination, Role};
use crate::volume::{Volume, unmounted};
use crate::volume::{create, directory};
use crate::{fs, store, transfer};

const POLL: Duration = Duration::from_millis(5);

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

/// The refusal of a path that holds no store, where none may be made.
#[derive(Debug, thiserror::Error)]
#[error("{}: {MUST_EXIST}", printable(.0))]
pub struct NoStore(PathBuf);

/// The failure of a login whose other end has not been heard.
#[derive(Debug, thiserror::Error)]
#[error(
    "{}: the other machine has fallen silent; check the connection, and run this again to resume",
    printable(.0)
)]
pub struct Silent(PathBuf);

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
    /// The channel gets a message if other commands keep the store open after this end's work.
    Thread(JoinHandle<Result<()>>, mpsc::Receiver<()>),
    Ssh(Child, Line, Address),
}

impl Endpoint {
    /// A store that is made here or in a bucket is encrypted if `encrypts` says so.
    pub fn start(
        context: &Context,
        address: &Address,
        role: &Role,
        shell: &Shell,
        cache: &CacheFlags,
        encrypts: bool,
    ) -> Result<Endpoint> {
        if let Some(bucket) = &address.bucket {
            let (volume, is_new) = cache.open(context, bucket, role, encrypts)?;
            let name = address.typed.clone();
            let endpoint = Endpoint::serving(volume, None, move |error| {
                bucket_cache::explain(&name, error)
            })?;
            return Ok(Endpoint { is_new, ..endpoint });
        }
        match &address.login {
            Some(login) => Endpoint::remote(address, login, shell),
            None => Endpoint::local(context, &address.path, role, encrypts),
        }
    }

    /// Starts an end for a store on this machine.
    pub fn local(context: &Context, path: &Path, role: &Role, encrypts: bool) -> Result<Endpoint> {
        let (target, is_new) = find_or_make(context, path, role, encrypts)?;
        let endpoint = Endpoint::in_store(context, &target, role.writes().is_some())?;
        Ok(Endpoint { is_new, ..endpoint })
    }

    /// Starts an end that only reads, and yet keeps no backup out. `None` if the store cannot be opened
    /// for writing, which a host needs.
    pub fn hosting(context: &Context, path: &Path) -> Option<Endpoint> {
        let target = Target::find(path).ok().filter(is_free_to_write)?;
        Endpoint::in_store(context, &target, true).ok()
    }

    /// Ends its work, and says whether it then has to wait for other commands that use its store.
    pub fn lingers(&self) -> bool {
        let _ = self.stream.shutdown(Shutdown::Both);
        matches!(&self.worker, Worker::Thread(_, lingering) if lingering.recv().is_ok())
    }

    /// Waits for it. An end with a bucket ends well only once all is published.
    pub fn finish(self, context: &Context) -> Result<()> {
        let _ = self.stream.shutdown(Shutdown::Both);
        let (child, line, address) = match self.worker {
            Worker::Mount => return Ok(()),
            Worker::Thread(thread, _) => {
                if let Some(bucket) = self.bucket.filter(|bucket| bucket.waiting_bytes() > 0) {
                    show_last_uploads(context, bucket, &thread);
                }
                return thread.join().unwrap_or(Err(store::Error::Bug.into()));
            }
            Worker::Ssh(child, line, address) => (child, line, address),
        };
        let was_silent = line.is_dead();
        let status = await_login(child, &line)?;
        if was_silent {
            return Err(Silent(address.typed).into());
        }
        let login = printable(address.login.unwrap_or_default());
        let why = match status.code() {
            Some(0) => return Ok(()),
            Some(126 | 127) => format!(
                "dedupfs was not found on {login}; install it there, or say where it is with --remote-path"
            ),
            _ => format!(
                "the connection to {login} failed; check that you can log in there, and run this again to resume"
            ),
        };
        Err(about(&address.typed, why))
    }

    fn new(stream: UnixStream, worker: Worker) -> Endpoint {
        Endpoint {
            stream,
            is_new: false,
            bucket: None,
            worker,
        }
    }

    fn in_store(context: &Context, target: &Target, writable: bool) -> Result<Endpoint> {
        let store = target.store.clone();
        context.work_on(
            target,
            writable,
            |client| Ok(Endpoint::new(client.into_transfer()?, Worker::Mount)),
            |disk| {
                let volume = unmounted::open(disk.clone(), writable)?;
                Endpoint::serving(volume, Some(disk), move |error| about(&store, error))
            },
        )
    }

    /// Logs in and starts `dedupfs serve`. The store's path goes over the stream, where no shell sees it.
    fn remote(address: &Address, login: &str, shell: &Shell) -> Result<Endpoint> {
        let program = &shell.rsh.0[0];
        let ((to, its_input), (from, its_output)) = (UnixStream::pair()?, UnixStream::pair()?);
        let line = Line::call(from, to, line::PATIENCE)?;
        let stream = line.stream.try_clone()?;
        let child = Command::new(program)
            .args(&shell.rsh.0[1..])
            .args([login, &*shlex::try_quote(&shell.remote_path)?, "serve"])
            .stdin(OwnedFd::from(its_input))
            .stdout(OwnedFd::from(its_output))
            .spawn();
        let child = child.map_err(|error| {
            let advice = "install it, or name another with --rsh";
            about(
                program.as_ref(),
                format!("{}; {advice}", text::cause(&error)),
            )
        })?;
        Ok(Endpoint::new(
            stream,
            Worker::Ssh(child, line, address.clone()),
        ))
    }

    /// Serves its end on a thread. `explain` words a failure to close the store.
    fn serving(
        volume: Volume,
        directory: Option<Arc<LocalDisk>>,
        explain: impl FnOnce(fs::Error) -> anyhow::Error + Send + 'static,
    ) -> fs::Result<Endpoint> {
        let bucket = volume.bucket().cloned();
        let (ours, theirs) = UnixStream::pair().map_err(store::Error::from)?;
        let host = Host::start(volume, directory)?;
        let (lingers, lingering) = mpsc::channel();
        let serve = move || {
            // The other end has been told of a failure, or is gone.
            let _ = transfer::serve(&host.volume, &theirs, &theirs);
            drop(theirs);
            if host.is_kept_open() {
                let _ = lingers.send(());
            }
            host.close().map_err(explain)
        };
        let thread = thread::Builder::new()
            .spawn(serve)
            .map_err(store::Error::from)?;
        Ok(Endpoint {
            bucket,
            ..Endpoint::new(ours, Worker::Thread(thread, lingering))
        })
    }
}

/// The far end may take long to close its store. On a dead line, ssh would wait for ever.
fn await_login(mut ssh: Child, line: &Line) -> io::Result<ExitStatus> {
    while ssh.try_wait()?.is_none() && !line.is_dead() {
        thread::sleep(POLL);
    }
    ssh.kill()?;
    ssh.wait()
}

/// Whether the store can be opened for writing at once, with no lease to take and no upgrade.
fn is_free_to_write(target: &Target) -> bool {
    let is_current =
        |it: StoreConfig| !it.has_bucket && it.has_log && (it.keys.is_none() || it.has_padding);
    target.config().is_some_and(is_current)
        && matches!(directory::try_lock(&target.store, true), Ok(Some(_)))
}

/// The store for a part on this machine, and whether it had to be made.
pub fn find_or_make(
    context: &Context,
    path: &Path,
    role: &Role,
    encrypts: bool,
) -> Result<(Target, bool)> {
    match (Target::find(path), role.writes()) {
        (Err(_), Some(destination)) => make_store(context, path, destination, encrypts),
        (found, _) => Ok((found?, false)),
    }
}

/// With no template, it only says why there is no store. Another command may be faster to make it.
fn make_store(
    context: &Context,
    path: &Path,
    Destination {
        new_store,
        needs_encryption,
    }: Destination,
    encrypts: bool,
) -> Result<(Target, bool)> {
    let target = Target::directory(path)?;
    let template = new_store.ok_or_else(|| match path.read_dir() {
        Err(error) if error.kind() != io::ErrorKind::NotFound => unusable(path, &error),
        _ => NoStore(path.into()).into(),
    })?;
    let mut new = new_store::make_directory(&target.store)?;
    let disk = match context.reach(&target, true)? {
        Reached::Locked(disk) if target.config().is_none() => disk,
        _ => {
            new.keep();
            return Ok((target, false));
        }
    };
    create::require_vacant(&disk).about(&target.store)?;
    let passwords = &context.passwords;
    let blueprint = new_store::replica(
        passwords,
        &target.store,
        template,
        needs_encryption,
        encrypts,
    )?;
    new.make(&disk, blueprint, None).about(&target.store)?;
    new.keep();
    Ok((target, true))
}

/// When the stream ends, the last packs have yet to reach the bucket.
fn show_last_uploads(context: &Context, bucket: Arc<Bucket>, closing: &JoinHandle<Result<()>>) {
    let counted = bucket.clone();
    let bar = context.bar().with_traffic(move || counted.sent_bytes());
    let before = bucket.uploaded_bytes();
    bar.begin("uploading the rest", bucket.waiting_bytes());
    while !closing.is_finished() {
        let total = bucket.uploaded_bytes() - before + bucket.waiting_bytes();
        bar.set_share(total.min(bucket.sent_bytes() - before), total);
        thread::sleep(POLL);
    }
}
