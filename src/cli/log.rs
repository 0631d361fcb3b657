//! Where log lines go: standard error, or syslog once a mount is in the background.

use std::ffi::CString;
use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, Ordering};

use tracing::{Level, Metadata};
use tracing_subscriber::fmt::MakeWriter;

static IS_IN_BACKGROUND: AtomicBool = AtomicBool::new(false);

/// `DEDUPFS_LOG` sets the level: error, warn, info or debug.
pub fn start() {
    let level = std::env::var("DEDUPFS_LOG")
        .ok()
        .and_then(|level| level.trim().parse().ok());
    let subscriber = tracing_subscriber::fmt().with_max_level(level.unwrap_or(Level::INFO));
    subscriber
        .with_target(false)
        .without_time()
        .with_writer(Log(Level::INFO))
        .init();
    std::panic::set_hook(Box::new(|panic| tracing::error!("dedupfs {panic}")));
}

pub fn move_to_syslog() {
    // SAFETY: the name is a static string, as `openlog` needs.
    unsafe { libc::openlog(c"dedupfs".as_ptr(), libc::LOG_PID, libc::LOG_DAEMON) };
    IS_IN_BACKGROUND.store(true, Ordering::Relaxed);
}

struct Log(Level);

impl MakeWriter<'_> for Log {
    type Writer = Log;

    fn make_writer(&self) -> Log {
        Log(self.0)
    }

    fn make_writer_for(&self, event: &Metadata) -> Log {
        Log(*event.level())
    }
}

impl Write for Log {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if self.0 == Level::INFO && super::output::is_quiet() {
            return Ok(line.len());
        }
        if !IS_IN_BACKGROUND.load(Ordering::Relaxed) {
            // A log that nobody reads any more must not fail the work.
            let _ = io::stderr().write_all(line);
        } else if let Ok(text) = CString::new(line.trim_ascii()) {
            let priority = match self.0 {
                Level::ERROR => libc::LOG_ERR,
                Level::WARN => libc::LOG_WARNING,
                Level::INFO => libc::LOG_INFO,
                _ => libc::LOG_DEBUG,
            };
            // SAFETY: the format takes one string, and is given one.
            unsafe { libc::syslog(priority, c"%s".as_ptr(), text.as_ptr()) };
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
