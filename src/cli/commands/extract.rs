//! `dedupfs extract` and `dedupfs cat`.

use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Result, bail};

use crate::base::cores;
use crate::base::text::{printable, size};
use crate::cli::context::Context;
use crate::cli::error::{about, wrong_call};
use crate::cli::output::{self, Format};
use crate::cli::paths;
use crate::cli::repository::{Afar, Place};
use crate::cli::snapshots::{Name, name_parser};
use crate::extract::walk::Selection;
use crate::extract::{self, Destination, Report};
use crate::repository::SnapshotTree;

/// Write a snapshot's files into a directory, or as a tar archive
#[derive(clap::Args)]
#[command(
    group = clap::ArgGroup::new("output").required(true),
    after_help = "\
A file that is damaged or cannot be written is named and left out, and the exit code is then 1.

Examples:
  dedupfs extract /data laptop@latest --to /tmp/back
  dedupfs extract /data laptop@latest home/ann/notes --to / --overwrite
  dedupfs extract s3://backups/host laptop@latest --tar | ssh new tar -x --xattrs --xattrs-include='*'"
)]
pub struct Extract {
    #[command(flatten)]
    place: Place,
    /// A name, or SERIES@latest
    #[arg(value_parser = name_parser())]
    snapshot: Name,
    /// Only these files and directories, given from the snapshot's root
    #[arg(value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// The directory that stands for the snapshot's root. It is made if it is missing
    #[arg(long, value_name = "DIR", group = "output")]
    to: Option<PathBuf>,
    /// Write an archive to standard output
    #[arg(long, group = "output", conflicts_with_all = ["overwrite", "json"])]
    tar: bool,
    /// Replace the files that are there. Others stay
    #[arg(long)]
    overwrite: bool,
    /// Count what would be written, and write nothing
    #[arg(short = 'n', long, conflicts_with = "tar")]
    dry_run: bool,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    afar: Afar,
}

/// Print a file of a snapshot
#[derive(clap::Args)]
#[command(after_help = "Example:\n  dedupfs cat /data shop@latest shop.sql | psql shop")]
pub struct Cat {
    #[command(flatten)]
    place: Place,
    /// A name, or SERIES@latest
    #[arg(value_parser = name_parser())]
    snapshot: Name,
    /// The file, given from the snapshot's root
    path: PathBuf,
    #[command(flatten)]
    afar: Afar,
}

impl Extract {
    pub fn run(self, context: &Context) -> Result<()> {
        match &self.to {
            Some(directory) => paths::refuse_store(&paths::resolve(directory)?)?,
            None if io::stdout().is_terminal() => {
                return Err(wrong_call(
                    "standard output is a terminal; send the archive to a file or a pipe",
                ));
            }
            None => {}
        }
        let report = &Report::default();
        let written = self
            .place
            .with_snapshot(context, &self.afar, &self.snapshot.0, |tree| {
                let selection = Selection::of(tree, &self.paths)
                    .map_err(|error| explain(&self.place, None, error))?;
                if selection.is_everything() {
                    (report.total_bytes).store(tree.snapshot.tree_stats.logical_bytes, Relaxed);
                }
                let state = || {
                    let (files, bytes) = (report.files.load(Relaxed), report.bytes.load(Relaxed));
                    (
                        format!("{files} files, {}", size(bytes)),
                        bytes,
                        report.total_bytes.load(Relaxed),
                    )
                };
                context
                    .bar()
                    .watching(state, || self.write(tree, &selection, report))
            });
        let failed = name_failures(report);
        written?;
        let (files, bytes) = (report.files.load(Relaxed), report.bytes.load(Relaxed));
        if let Some(directory) = &self.to {
            let json = serde_json::json!({ "files": files, "logical_bytes": bytes, "failed": failed, "dry_run": self.dry_run });
            let what = format!(
                "{files} files, {}, to {}\n",
                size(bytes),
                printable(directory)
            );
            let text = match self.dry_run {
                true => format!("would write {what}"),
                false => context.unless_quiet(format!("wrote {what}")),
            };
            self.format.print(json, text)?;
        }
        require_none_failed(&failed)
    }

    fn write(&self, tree: &SnapshotTree, selection: &Selection, report: &Report) -> Result<()> {
        let written = match &self.to {
            Some(_) if self.dry_run => extract::count(tree, selection, report),
            Some(directory) => {
                let destination = Destination {
                    directory,
                    overwrites: self.overwrite,
                    threads: tree.repository.threads(cores()),
                    memory: self.place.memory()?,
                };
                extract::to_directory(tree, selection, &destination, report)
            }
            None => extract::to_archive(tree, selection, output::stream()?, report),
        };
        written.map_err(|error| explain(&self.place, self.to.as_deref(), error))
    }
}

impl Cat {
    pub fn run(self, context: &Context) -> Result<()> {
        self.place
            .with_snapshot(context, &self.afar, &self.snapshot.0, |tree| {
                extract::cat(tree, &self.path, output::stream()?)
                    .map_err(|error| explain(&self.place, None, error))
            })
    }
}

/// Words a failure of the store, or of writing to standard output or the `directory`.
pub fn explain(place: &Place, directory: Option<&Path>, error: extract::Error) -> anyhow::Error {
    match (error, directory) {
        (extract::Error::Output(error), _) => output::failed(error),
        (error @ extract::Error::Write(_), Some(directory)) => about(
            directory,
            format_args!(
                "{error}; not all is written, so run this again with --overwrite once that is mended"
            ),
        ),
        (error, _) => place.failed(error),
    }
}

/// Logs each path that has failed with its cause, and returns them as they are printed.
pub fn name_failures(report: &Report) -> Vec<String> {
    let mut failed = std::mem::take(&mut *report.failed.lock());
    failed.sort();
    failed.dedup();
    let name = |(path, why): (PathBuf, String)| {
        let path = printable(if path.as_os_str().is_empty() {
            ".".into()
        } else {
            path
        });
        tracing::error!("{path}: {why}");
        path
    };
    failed.into_iter().map(name).collect()
}

pub fn require_none_failed(failed: &[String]) -> Result<()> {
    match failed.len() {
        0 => Ok(()),
        1 => bail!("the path above has failed, and all else is done"),
        count => bail!("the {count} paths above have failed, and all else is done"),
    }
}
