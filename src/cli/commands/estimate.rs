//! `dedupfs estimate`.

use std::collections::HashSet;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::{fs, io};

use anyhow::Result;
use serde::Serialize;

use crate::base::progress::Progress;
use crate::base::text::{self, printable, size};
use crate::chunk::Cpu;
use crate::cli::error::{about, unusable};
use crate::cli::output::{self, Bar};
use crate::cli::settings::SettingsFlags;
use crate::estimate::{self, estimate};
use crate::ingest::Cutter;

/// Show what these files would take in a store, without writing one
#[derive(clap::Args)]
#[command(after_help = "\
It reads every byte, and the unique ones again, and needs about 0.4% of the unique data in memory.

Example:
  dedupfs estimate /srv/backups")]
pub struct Estimate {
    /// Files and directories
    #[arg(required = true)]
    paths: Vec<PathBuf>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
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
    pub fn run(self) -> Result<()> {
        let settings = self.settings.settings()?;
        let cutter = Cutter::new(&settings, Cpu::widest().device())?;
        let bar = Bar::new();
        let mut total = 0;
        let mut skipped = Vec::new();
        for path in &self.paths {
            path.metadata().map_err(|error| unusable(path, &error))?;
        }
        bar.begin("looking for files", 0);
        self.walk(|_, found| total += found.ok().flatten().unwrap_or(0));
        bar.begin("reading", total);
        let estimate = estimate(settings, &cutter, &bar, |feed| {
            self.walk(|path, found| {
                let added = found.and_then(|data| data.map_or(Ok(()), |_| feed.add_data(path)));
                match added {
                    Ok(()) => feed.add_name(path.file_name().map_or(0, |name| name.len())),
                    Err(error) => {
                        bar.beside(|| {
                            output::complain(&about(
                                path,
                                format_args!("{}; skipped", text::cause(&error)),
                            ))
                        });
                        skipped.push(printable(path));
                    }
                }
            });
        })?;
        drop(bar);
        let ratio = estimate.logical_bytes as f64 / estimate.stored_bytes as f64;
        if self.json {
            return output::print_json(&Report {
                estimate,
                ratio,
                skipped,
            });
        }
        let [written, unique, stored, optimized] = [
            estimate.logical_bytes,
            estimate.unique_bytes,
            estimate.stored_bytes,
            estimate.optimized_bytes,
        ]
        .map(size);
        output::print(format_args!(
            "files                 {:>11}\nwritten               {written:>11}\nwithout duplicates    {unique:>11}\n\
             a store would take    {stored:>11}  ratio {ratio:.2}\n\
             and after optimize    {optimized:>11}\n",
            estimate.files
        ))
    }

    /// Visits each name, with the size of its data if that is to be read. Only the links named on
    /// the command line are followed, and a file with several names is read once.
    fn walk(&self, mut visit: impl FnMut(&Path, io::Result<Option<u64>>)) {
        let mut seen = HashSet::new();
        let mut waiting: Vec<_> = self
            .paths
            .iter()
            .rev()
            .map(|path| (path.clone(), true))
            .collect();
        while let Some((path, is_named)) = waiting.pop() {
            let found = if is_named {
                path.metadata()
            } else {
                path.symlink_metadata()
            };
            let data = found.and_then(|found| {
                let is_new = seen.insert((found.dev(), found.ino()));
                if is_new && found.is_dir() {
                    let names = fs::read_dir(&path)?.collect::<io::Result<Vec<_>>>()?;
                    waiting.extend(names.iter().rev().map(|entry| (entry.path(), false)));
                }
                let has_data = found.is_file() || (is_named && found.file_type().is_block_device());
                Ok((is_new && has_data).then_some(found.len()))
            });
            visit(&path, data);
        }
    }
}
