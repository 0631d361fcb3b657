//! Where log lines go: standard error, or syslog once a mount is in the background.

use std::ffi::CString;
use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tracing::{Level, Metadata};
use tracing_subscriber::fmt::MakeWriter;

/// The writer of the process's log.
#[derive(Clone)]
pub struct Log {
    /// That of the line that is being written.
    level: Level,
    /// Whether notes are left out. Warnings and lines for debugging are not.
    is_quiet: bool,
    is_in_syslog: Arc<AtomicBool>,
}

impl Log {
    /// `DEDUPFS_LOG` sets the level: error, warn, info or debug.
    pub fn start(is_quiet: bool) -> Log {
        let log = Log {
            level: Level::INFO,
            is_quiet,
            is_in_syslog: Arc::default(),
        };
        let level = std::env::var("DEDUPFS_LOG").ok();
        let level = level.and_then(|level| level.trim().parse().ok());
        tracing_subscriber::fmt()
            .with_max_level(level.unwrap_or(Level::INFO))
            .with_target(false)
            .without_time()
            .with_writer(log.clone())
            .init();
        std::panic::set_hook(Box::new(|panic| tracing::error!("dedupfs {panic}")));
        log
    }

    pub fn move_to_syslog(&self) {
        // SAFETY: the name is a static string, as `openlog` needs.
        unsafe { libc::openlog(c"dedupfs".as_ptr(), libc::LOG_PID, libc::LOG_DAEMON) };
        self.is_in_syslog.store(true, Ordering::Relaxed);
    }
}

impl MakeWriter<'_> for Log {
    type Writer = Log;

    fn make_writer(&self) -> Log {
        self.clone()
    }

    fn make_writer_for(&self, event: &Metadata) -> Log {
        Log {
            level: *event.level(),
            ..self.clone()
        }
    }
}

impl Write for Log {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if self.level == Level::INFO && self.is_quiet {
            return Ok(line.len());
        }
        if !self.is_in_syslog.load(Ordering::Relaxed) {
            // A log that nobody reads any more must not fail the work.
            let _ = io::stderr().write_all(line);
        } else if let Ok(text) = CString::new(line.trim_ascii()) {
            let priority = match self.level {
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
