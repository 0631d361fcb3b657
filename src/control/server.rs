//! The end of a mount, or of a *host*: a command that shares the store which it has opened.

use std::io::{self, BufReader, Write};
use std::net::Shutdown;
use std::os::unix::net::{UnixListener, UnixStream};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};
use std::{fs, thread};

use parking_lot::{Mutex, RwLock};

use super::message::{self, Call, Reply, Work};
use super::mounts::Mount;
use super::socket::{self, peer_uid};
use crate::base::progress::{Progress, Stopped};
use crate::disk::{LocalDisk, if_present};
use crate::fs::{Error, Ino, Result};
use crate::volume::Volume;
use crate::{store, transfer};

const REPORT_EVERY: Duration = Duration::from_millis(100);
const OTHER_VERSION: &str = "its mount runs another version of dedupfs than this command; unmount it, and mount it again with this version";

/// Runs commands' requests in a mount, each on a thread of its own.
pub struct Server {
    volume: Arc<Volume>,
    disk: Arc<LocalDisk>,
    is_a_host: bool,
    is_closing: AtomicBool,
    /// Each running request holds this shared.
    running: RwLock<()>,
    awaiting_end: Mutex<Vec<UnixStream>>,
    /// Closing shuts these down, since a transfer may be waiting for its other end.
    transfers: Mutex<Vec<Weak<UnixStream>>>,
}

impl Server {
    /// A host has no `mount`.
    pub fn start(
        volume: Arc<Volume>,
        disk: Arc<LocalDisk>,
        mount: Option<&Mount>,
    ) -> io::Result<Arc<Server>> {
        let listener = listen(&disk, mount, volume.store().options().writable);
        let server = Arc::new(Server {
            volume,
            disk,
            is_a_host: mount.is_none(),
            is_closing: AtomicBool::new(false),
            running: RwLock::default(),
            awaiting_end: Mutex::default(),
            transfers: Mutex::default(),
        });
        let this = server.clone();
        let accept = move || {
            for stream in listener.iter().flat_map(UnixListener::incoming) {
                this.admit(stream);
            }
        };
        thread::Builder::new()
            .name("control".into())
            .spawn(accept)?;
        Ok(server)
    }

    fn admit(self: &Arc<Server>, stream: io::Result<UnixStream>) {
        let Ok(stream) = stream else {
            return thread::sleep(REPORT_EVERY);
        };
        if peer_uid(&stream).is_ok_and(|uid| uid == 0 || uid == nix::unistd::geteuid().as_raw()) {
            let this = self.clone();
            let _ = thread::Builder::new()
                .name("command".into())
                .spawn(move || this.serve(stream));
        } else {
            let refusal = "only root and the user who mounted it may command it; ask one of them";
            let _ = message::send(&stream, &Reply::Failed(refusal.into()));
        }
    }

    fn serve(&self, stream: UnixStream) -> io::Result<()> {
        let volume = &self.volume;
        match message::receive(&mut BufReader::new(&stream)) {
            Ok(Call::Ping) => self.answer(&stream, |_| Ok(String::new())),
            Ok(Call::Sync) => self.answer(&stream, |_| {
                volume.files().fsync(Ino::ROOT).map(|()| String::new())
            }),
            Ok(Call::AwaitEnd) => {
                let mut awaiting = self.awaiting_end.lock();
                message::send(&stream, &Reply::Advance(0))?;
                awaiting.push(stream);
                Ok(())
            }
            Ok(Call::V2(Work::Request(request))) => {
                self.answer(&stream, |progress| request.run(volume, progress))
            }
            Ok(Call::V2(Work::Transfer)) => self.transfer(&Arc::new(stream)),
            Ok(Call::V2(Work::FindHost)) => self.answer(&stream, |_| match self.is_a_host {
                true => Ok(String::new()),
                false => Err(store::Error::Refused("it is mounted".into()).into()),
            }),
            Err(_) => message::send(&stream, &Reply::Failed(OTHER_VERSION.into())),
        }
    }

    fn transfer(&self, stream: &Arc<UnixStream>) -> io::Result<()> {
        let _running = self.running.read();
        let mut transfers = self.transfers.lock();
        if self.is_closing.load(SeqCst) {
            return message::send(&**stream, &Reply::Closing);
        }
        transfers.retain(|earlier| earlier.strong_count() > 0);
        transfers.push(Arc::downgrade(stream));
        drop(transfers);
        message::send(&**stream, &Reply::Done(()))?;
        if let Err(error) = transfer::serve(&self.volume, &**stream, &**stream) {
            tracing::info!("a transfer of snapshots has ended early: {error}");
        }
        Ok(())
    }

    /// Does the work of a call, and says how it ended. `work` gives the reply of a request.
    fn answer(
        &self,
        mut stream: &UnixStream,
        work: impl FnOnce(&dyn Progress) -> Result<String>,
    ) -> io::Result<()> {
        let _running = self.running.read();
        if self.is_closing.load(SeqCst) {
            return message::send(stream, &Reply::Closing);
        }
        // A command that was suspended must not hold up the mount's own work for long.
        let _ = stream.set_write_timeout(Some(Duration::from_secs(10)));
        let progress = ProgressSender {
            server: self,
            stream,
            unsent: AtomicU64::new(0),
            sent_at: Mutex::new(Instant::now()),
        };
        let result = catch_unwind(AssertUnwindSafe(|| work(&progress)));
        match result.unwrap_or(Err(store::Error::Bug.into())) {
            Ok(reply) => {
                message::send(stream, &Reply::Done(()))?;
                stream.write_all(reply.as_bytes())
            }
            Err(Error::Store(store::Error::Stopped)) if self.is_closing.load(SeqCst) => {
                message::send(stream, &Reply::Closing)
            }
            Err(error) => message::send(stream, &Reply::Failed(error.to_string())),
        }
    }

    /// Takes no more requests, unless one is running. Says whether it did.
    pub fn close_if_idle(&self) -> bool {
        let idle = self.running.try_write();
        self.is_closing.fetch_or(idle.is_some(), SeqCst) || idle.is_some()
    }

    /// Stops the running requests and waits for them.
    pub fn begin_closing(&self) {
        self.is_closing.store(true, SeqCst);
        for stream in self.transfers.lock().iter().filter_map(Weak::upgrade) {
            let _ = stream.shutdown(Shutdown::Both);
        }
        // Only a barrier: it is granted once the last request has let go.
        drop(self.running.write());
    }

    /// Frees the store, and tells those who wait how closing it went.
    pub fn end(&self, failure: Option<String>) {
        if self.volume.store().options().writable {
            let _ = fs::remove_file(self.disk.path(socket::FILE));
        }
        self.disk.unlock();
        let reply = failure.map_or(Reply::Done(()), Reply::Failed);
        for stream in self.awaiting_end.lock().drain(..) {
            let _ = message::send(&stream, &reply);
        }
    }
}

/// `None` if someone else has taken the abstract name, which anyone can. Commands then open the
/// store beside a read-only mount, and find a writable one busy.
fn listen(disk: &LocalDisk, mount: Option<&Mount>, writable: bool) -> Option<UnixListener> {
    if writable {
        match listen_in_store(disk) {
            Ok(listener) => return Some(listener),
            Err(error) => tracing::debug!("the store cannot hold a socket: {error}"),
        }
        // Some file systems leave a regular file behind.
        let _ = fs::remove_file(disk.path(socket::FILE));
    }
    let bound = socket::abstract_address(mount?).and_then(|name| UnixListener::bind_addr(&name));
    if writable && let Err(error) = &bound {
        tracing::warn!("commands cannot reach this mount: {error}");
    }
    bound.ok()
}

fn listen_in_store(disk: &LocalDisk) -> io::Result<UnixListener> {
    let path = disk.path(socket::FILE);
    if_present(fs::remove_file(&path))?;
    let listener = UnixListener::bind(&path)?;
    disk.give_to_owner(socket::FILE)?;
    Ok(listener)
}

/// Sends progress to the command, and stops the work when that has gone.
struct ProgressSender<'a> {
    server: &'a Server,
    stream: &'a UnixStream,
    /// Work that is done and not yet reported.
    unsent: AtomicU64,
    sent_at: Mutex<Instant>,
}

impl Progress for ProgressSender<'_> {
    fn begin(&self, stage: &str, total: u64) {
        self.unsent.store(0, SeqCst);
        let stage = stage.into();
        let _ = message::send(self.stream, &Reply::Begin { stage, total });
    }

    fn advance(&self, done: u64) -> Result<(), Stopped> {
        self.unsent.fetch_add(done, SeqCst);
        let mut sent_at = self.sent_at.lock();
        if sent_at.elapsed() >= REPORT_EVERY {
            *sent_at = Instant::now();
            let reply = Reply::Advance(self.unsent.swap(0, SeqCst));
            message::send(self.stream, &reply).map_err(|_| Stopped)?;
        }
        if self.server.is_closing.load(SeqCst) {
            Err(Stopped)
        } else {
            Ok(())
        }
    }
}
