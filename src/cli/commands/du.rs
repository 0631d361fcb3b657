//! `dedupfs du`.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Result;
use serde::Serialize;

use crate::base::text::{printable, size};
use crate::cli::error::unusable;
use crate::cli::output::{self, Bar};
use crate::cli::target::Target;
use crate::control::Request;
use crate::fs::{Ino, Usage};

/// Show each path's size, and what deleting it would free
#[derive(clap::Args)]
#[command(after_help = "Example:\n  dedupfs du /mnt/backups/*")]
pub struct Du {
    /// Files or directories in a mount
    #[arg(required = true)]
    paths: Vec<PathBuf>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Line {
    path: String,
    #[serde(flatten)]
    usage: Usage,
}

impl Du {
    pub fn run(self) -> Result<ExitCode> {
        let mut lines = Vec::new();
        for path in &self.paths {
            match usage(path) {
                Ok(usage) => lines.push(Line {
                    path: printable(path),
                    usage,
                }),
                Err(error) => output::complain(&error),
            }
        }
        if self.json {
            output::print_json(&serde_json::json!({ "paths": lines }))?;
        } else if !lines.is_empty() {
            let row = |a: &str, b: &str, path: &str| format!("{a:>12}  {b:>12}  {path}\n");
            let rows = lines.iter().map(|Line { path, usage }| {
                row(
                    &size(usage.logical_bytes),
                    &size(usage.exclusive_bytes),
                    path,
                )
            });
            output::print(row("size", "would free", "path") + &rows.collect::<String>())?;
        }
        Ok(if lines.len() == self.paths.len() {
            ExitCode::SUCCESS
        } else {
            ExitCode::FAILURE
        })
    }
}

/// A symbolic link stands for itself, as it does for `rm`.
fn usage(path: &Path) -> Result<Usage> {
    let found = path
        .symlink_metadata()
        .map_err(|error| unusable(path, &error))?;
    let absolute = std::path::absolute(path)?;
    let target = Target::find(
        absolute
            .parent()
            .filter(|_| found.is_symlink())
            .unwrap_or(path),
    )?;
    let ino = if target.mount.is_some() {
        Ino(found.ino())
    } else {
        Ino::ROOT
    };
    Ok(target.ask(&Request::Usage(ino), &Bar::new())?.0)
}
