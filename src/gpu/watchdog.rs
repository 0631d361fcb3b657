//! Puts a time limit on calls of the driver.
//!
//! A call cannot be interrupted, so it runs on a worker thread while its caller waits. After one
//! timeout the process starts no more calls. So nothing is ever freed that the late call might use.

use std::num::NonZeroU32;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use crossbeam::channel::{Sender, bounded};
use parking_lot::Mutex;

use super::Error;

/// Long enough for a cold driver to start and to compile the PTX.
const DEFAULT_LIMIT: Duration = Duration::from_secs(30);

static LIMIT: LazyLock<Result<Duration, Error>> = LazyLock::new(limit_from_environment);
static HAS_EXPIRED: AtomicBool = AtomicBool::new(false);

/// There are never more workers than threads that have used the GPU at once.
static IDLE_WORKERS: Mutex<Vec<Sender<Job>>> = Mutex::new(Vec::new());

type Job = Box<dyn FnOnce() + Send>;

/// The result of `calls`, unless they take too long or earlier ones have.
pub fn run<T: Send + 'static>(
    calls: impl FnOnce() -> Result<T, Error> + Send + 'static,
) -> Result<T, Error> {
    let limit = LIMIT.clone()?;
    if has_expired() {
        return Err(Error::Abandoned);
    }
    let idle = IDLE_WORKERS.lock().pop();
    let worker = idle.map_or_else(start_worker, Ok)?;
    let (reply, answer) = bounded(1);
    // If the worker has gone, the job is dropped, and the wait below ends at once.
    let _ = worker.send(Box::new(move || drop(reply.send(calls()))));
    if let Ok(result) = answer.recv_timeout(limit) {
        IDLE_WORKERS.lock().push(worker);
        return result;
    }
    match HAS_EXPIRED.swap(true, SeqCst) {
        false => Err(Error::Timeout {
            seconds: limit.as_secs(),
        }),
        true => Err(Error::Abandoned),
    }
}

/// Whether any call has taken too long.
pub fn has_expired() -> bool {
    HAS_EXPIRED.load(SeqCst)
}

fn start_worker() -> Result<Sender<Job>, Error> {
    let (worker, jobs) = bounded::<Job>(1);
    let thread = std::thread::Builder::new().name("gpu".into());
    match thread.spawn(move || jobs.iter().for_each(|job| job())) {
        Ok(_) => Ok(worker),
        Err(error) => Err(Error::NoThread(error.kind())),
    }
}

fn limit_from_environment() -> Result<Duration, Error> {
    let Some(text) = std::env::var_os("DEDUPFS_GPU_TIMEOUT") else {
        return Ok(DEFAULT_LIMIT);
    };
    let seconds = text.to_string_lossy().trim().parse::<NonZeroU32>();
    let seconds = seconds.map_err(|_| Error::InvalidTimeout)?;
    Ok(Duration::from_secs(seconds.get().into()))
}
