//! The mount's end.

use std::io::{self, BufReader};
use std::net::Shutdown;
use std::os::unix::net::{UnixListener, UnixStream};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};
use std::{fs, thread};

use parking_lot::{Mutex, RwLock};

use super::message::{self, Reply, Request};
use super::mounts::Mount;
use super::{SOCKET, address_of, peer_uid};
use crate::base::progress::{Progress, Stopped};
use crate::disk::{LocalDisk, if_present};
use crate::fs::{Error, Fs};
use crate::{store, transfer};

const REPORT_EVERY: Duration = Duration::from_millis(100);

pub struct Server {
    fs: Arc<Fs>,
    disk: Arc<LocalDisk>,
    is_closing: AtomicBool,
    /// Each running request holds this shared.
    running: RwLock<()>,
    awaiting_end: Mutex<Vec<UnixStream>>,
    /// Closing shuts these down, since a transfer may be waiting for its other end.
    transfers: Mutex<Vec<Weak<UnixStream>>>,
}

impl Server {
    pub fn start(fs: Arc<Fs>, disk: Arc<LocalDisk>, mount: &Mount) -> io::Result<Arc<Server>> {
        let listener = if fs.store.options.writable {
            if_present(fs::remove_file(disk.path(SOCKET)))?;
            let listener = UnixListener::bind(disk.path(SOCKET))?;
            disk.give_to_owner(SOCKET)?;
            Some(listener)
        } else {
            // Anyone can take that name first. Commands then open the store beside this mount.
            UnixListener::bind_addr(&address_of(mount)?).ok()
        };
        let (is_closing, running, awaiting_end, transfers) = Default::default();
        let server = Arc::new(Server {
            fs,
            disk,
            is_closing,
            running,
            awaiting_end,
            transfers,
        });
        let this = server.clone();
        let accept = move || {
            listener
                .iter()
                .flat_map(UnixListener::incoming)
                .for_each(|stream| this.admit(stream))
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
        let reply = match message::receive(&mut BufReader::new(&stream)) {
            Ok(Request::AwaitEnd) => {
                let mut awaiting = self.awaiting_end.lock();
                message::send(&stream, &Reply::Advance(0))?;
                awaiting.push(stream);
                return Ok(());
            }
            Ok(Request::Transfer) => return self.transfer(&Arc::new(stream)),
            Ok(request) => self.run(&request, &stream),
            Err(_) => Reply::Failed(
                "its mount does not know this command; mount it again with this version".into(),
            ),
        };
        message::send(&stream, &reply)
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
        message::send(&**stream, &Reply::Done(serde_json::Value::Null))?;
        if let Err(error) = transfer::serve(&self.fs, &**stream, &**stream) {
            tracing::info!("a transfer of snapshots has ended early: {error}");
        }
        Ok(())
    }

    fn run(&self, request: &Request, stream: &UnixStream) -> Reply {
        let _running = self.running.read();
        if self.is_closing.load(SeqCst) {
            return Reply::Closing;
        }
        // A command that was suspended must not hold up the mount's own work for long.
        let _ = stream.set_write_timeout(Some(Duration::from_secs(10)));
        let progress = Remote {
            server: self,
            stream,
            unsent: Mutex::new((0, Instant::now())),
        };
        let result = catch_unwind(AssertUnwindSafe(|| request.run(&self.fs, &progress)));
        match result.unwrap_or(Err(store::Error::Bug.into())) {
            Ok(value) => Reply::Done(value),
            Err(Error::Store(store::Error::Stopped)) if self.is_closing.load(SeqCst) => {
                Reply::Closing
            }
            Err(error) => Reply::Failed(error.to_string()),
        }
    }

    /// Stops the running requests and waits for them.
    pub fn begin_closing(&self) {
        self.is_closing.store(true, SeqCst);
        for stream in self.transfers.lock().iter().filter_map(Weak::upgrade) {
            let _ = stream.shutdown(Shutdown::Both);
        }
        drop(self.running.write());
    }

    /// Frees the store, and tells those who wait how closing it went.
    pub fn end(&self, failure: Option<String>) {
        if self.fs.store.options.writable {
            let _ = fs::remove_file(self.disk.path(SOCKET));
        }
        self.disk.unlock();
        let reply = failure.map_or(Reply::Done(serde_json::Value::Null), Reply::Failed);
        self.awaiting_end
            .lock()
            .drain(..)
            .for_each(|stream| drop(message::send(&stream, &reply)));
    }
}

/// Sends progress to the command, and stops the work when that has gone.
struct Remote<'a> {
    server: &'a Server,
    stream: &'a UnixStream,
    unsent: Mutex<(u64, Instant)>,
}

impl Progress for Remote<'_> {
    fn begin(&self, stage: &str, total: u64) {
        self.unsent.lock().0 = 0;
        let _ = message::send(
            self.stream,
            &Reply::Begin {
                stage: stage.into(),
                total,
            },
        );
    }

    fn advance(&self, done: u64) -> Result<(), Stopped> {
        let (unsent, sent_at) = &mut *self.unsent.lock();
        *unsent += done;
        if sent_at.elapsed() >= REPORT_EVERY {
            *sent_at = Instant::now();
            message::send(self.stream, &Reply::Advance(std::mem::take(unsent)))
                .map_err(|_| Stopped)?;
        }
        if self.server.is_closing.load(SeqCst) {
            Err(Stopped)
        } else {
            Ok(())
        }
    }
}
