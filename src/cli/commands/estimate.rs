//! `dedupfs estimate`.

use std::path::PathBuf;

use anyhow::Result;
use serde::Serialize;

use crate::base::text::{self, printable, size};
use crate::cli::context::Context;
use crate::cli::error::{about, unusable};
use crate::cli::output::{self, Format};
use crate::cli::settings::SettingsFlags;
use crate::estimate::{self, estimate};

/// Show what these files would take in a store, without writing one
#[derive(clap::Args)]
#[command(after_help = "\
It reads every byte, optimizes a sample, and needs about 0.4% of the unique data in memory.

Example:
  dedupfs estimate /srv/backups")]
pub struct Estimate {
    /// Files and directories
    #[arg(required = true)]
    paths: Vec<PathBuf>,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    settings: SettingsFlags,
}

#[derive(Serialize)]
struct Report {
    #[serde(flatten)]
    estimate: estimate::Estimate,
    ratio: f64,
    skipped: Vec<String>,
}

impl Estimate {
    pub fn run(self, context: &Context) -> Result<()> {
        let settings = self.settings.settings()?;
        for path in &self.paths {
            path.metadata().map_err(|error| unusable(path, &error))?;
        }
        let bar = context.bar();
        let mut skipped = Vec::new();
        let estimate = estimate(settings, &self.paths, &bar, |path, error| {
            let error = about(path, format_args!("{}; skipped", text::cause(&error)));
            bar.beside(|| output::complain(&error));
            skipped.push(printable(path));
        })?;
        drop(bar);
        let ratio = estimate.logical_bytes as f64 / estimate.stored_bytes as f64;
        let [written, unique, stored, optimized] = [
            estimate.logical_bytes,
            estimate.unique_bytes,
            estimate.stored_bytes,
            estimate.optimized_bytes,
        ]
        .map(size);
        let text = format!(
            "files                 {:>11}\nwritten               {written:>11}\nwithout duplicates    {unique:>11}\n\
             a store would take    {stored:>11}  ratio {ratio:.2}\n\
             and after optimize    {optimized:>11}\n",
            estimate.files
        );
        let report = Report {
            estimate,
            ratio,
            skipped,
        };
        self.format.print(report, text)
    }
}
