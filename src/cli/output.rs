//! Results on standard output; errors and questions on standard error.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::os::fd::AsFd;

use anyhow::{Result, anyhow};
use serde::Serialize;

use crate::base::text;

/// The exit code of a program that SIGPIPE has ended.
const READER_HAS_GONE: i32 = 141;

/// Whether a result is for people or for programs.
#[derive(clap::Args)]
pub struct Format {
    /// Print one JSON object
    #[arg(long)]
    pub json: bool,
}

impl Format {
    /// Prints the one of the two that was asked for.
    pub fn print(&self, json: impl Serialize, text: impl Display) -> Result<()> {
        match self.json {
            true => print(serde_json::to_string(&json)? + "\n"),
            false => print(text),
        }
    }
}

/// Writes to standard output, and ends the program if nobody reads that any more.
pub fn print(text: impl Display) -> Result<()> {
    let mut out = io::stdout().lock();
    write!(out, "{text}")
        .and_then(|()| out.flush())
        .map_err(failed)
}

/// Words a failure to write to standard output, or ends the program if nobody reads that any more.
pub fn failed(error: io::Error) -> anyhow::Error {
    if error.kind() == io::ErrorKind::BrokenPipe {
        std::process::exit(READER_HAS_GONE)
    }
    anyhow!("cannot write the output: {}", text::cause(&error))
}

/// Standard output, for bytes that are not lines.
pub fn stream() -> Result<BufWriter<File>> {
    let out = io::stdout().as_fd().try_clone_to_owned().map_err(failed)?;
    Ok(BufWriter::with_capacity(256 << 10, out.into()))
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
