//! Results on standard output; errors and progress on standard error.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Result, anyhow};
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;

use crate::base::progress::{Progress, Stopped};
use crate::base::text;

/// The exit code of a program that SIGPIPE has ended.
const READER_HAS_GONE: i32 = 141;

static IS_QUIET: AtomicBool = AtomicBool::new(false);

pub fn be_quiet() {
    IS_QUIET.store(true, Relaxed);
}

pub fn is_quiet() -> bool {
    IS_QUIET.load(Relaxed)
}

/// Says what has been done, unless that is not wanted.
pub fn report(text: impl Display) -> Result<()> {
    if is_quiet() { Ok(()) } else { print(text) }
}

/// For what was asked for, and so is printed in any case.
pub fn print(text: impl Display) -> Result<()> {
    let mut out = io::stdout().lock();
    match write!(out, "{text}").and_then(|()| out.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => {
            std::process::exit(READER_HAS_GONE)
        }
        result => {
            result.map_err(|error| anyhow!("cannot write the output: {}", text::cause(&error)))
        }
    }
}

pub fn print_json(value: &impl Serialize) -> Result<()> {
    print(serde_json::to_string(value)? + "\n")
}

pub fn complain(error: &anyhow::Error) {
    let _ = writeln!(io::stderr(), "dedupfs: {error}");
}

/// Asks a question if there is a terminal to answer it. Without one, the answer is yes.
pub fn confirm(question: &str) -> Result<bool> {
    if !io::stdin().is_terminal() || !io::stderr().is_terminal() {
        return Ok(true);
    }
    write!(io::stderr(), "{question} [y/N] ")?;
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    Ok(matches!(answer.trim().to_lowercase().as_str(), "y" | "yes"))
}

/// A progress bar. It shows only on a terminal, and leaves nothing behind.
pub struct Bar(ProgressBar);

impl Bar {
    pub fn new() -> Bar {
        let bar = if is_quiet() {
            ProgressBar::hidden()
        } else {
            ProgressBar::new(0)
        };
        Bar(bar.with_style(style("")))
    }

    /// Hides the bar while something else is printed.
    pub fn beside(&self, print: impl FnOnce()) {
        self.0.suspend(print);
    }
}

fn style(template: &str) -> ProgressStyle {
    ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar())
}

impl Progress for Bar {
    fn begin(&self, stage: &str, total: u64) {
        self.0.reset();
        self.0.set_length(total);
        self.0.set_message(stage.to_owned());
        self.0.set_style(style(if total > 0 {
            "{msg} {wide_bar} {percent}%, {eta} left"
        } else {
            "{msg} {spinner}"
        }));
        if !self.0.is_hidden() {
            self.0.enable_steady_tick(Duration::from_millis(200));
        }
    }

    fn advance(&self, done: u64) -> Result<(), Stopped> {
        if done > 0 {
            self.0.inc(done);
        }
        Ok(())
    }
}

impl Drop for Bar {
    fn drop(&mut self) {
        self.0.finish_and_clear();
    }
}
