//! Results on standard output; errors and questions on standard error.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};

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
    match write!(out, "{text}").and_then(|()| out.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => {
            std::process::exit(READER_HAS_GONE)
        }
        result => {
            result.map_err(|error| anyhow!("cannot write the output: {}", text::cause(&error)))
        }
    }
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
