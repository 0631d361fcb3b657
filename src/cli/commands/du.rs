//! `dedupfs du`.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Result;
use serde::Serialize;

use crate::base::text::{printable, printable_bytes, resolve_typed, size};
use crate::cli::bucket_cache::CacheFlags;
use crate::cli::context::Context;
use crate::cli::error::{unusable, wrong_call};
use crate::cli::output::{self, Format};
use crate::cli::snapshots::{self, SeriesFlag};
use crate::cli::target::Target;
use crate::control::request;
use crate::fs::{Ino, Usage};

/// Show each path's size, and what deleting it would free
#[derive(clap::Args)]
#[command(after_help = "\
For several snapshots, a last line says what deleting all of them would free.

Examples:
  dedupfs du /mnt/backups/*
  dedupfs du /mnt/.snapshots/nightly-*
  dedupfs du /data --series laptop --series shop")]
pub struct Du {
    /// Files or directories in a mount, or with --series a store
    #[arg(required = true)]
    paths: Vec<PathBuf>,
    #[command(flatten)]
    series: SeriesFlag,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    cache: CacheFlags,
}

#[derive(Serialize)]
struct Line {
    path: String,
    #[serde(flatten)]
    usage: Usage,
}

/// The paths that are whole snapshots.
#[derive(Default)]
struct Snapshots(Vec<(Target, u64)>);

impl Snapshots {
    fn note(&mut self, target: Target, ino: Ino) {
        if let Some(number) = ino.snapshot().filter(|&number| ino == Ino::root_of(number)) {
            self.0.push((target, number));
        }
    }

    /// How many there are and their usage together, if they are several, and all of one store.
    fn together(&self, context: &Context) -> Option<(usize, Usage)> {
        let (target, _) = self.0.first()?;
        let numbers: BTreeSet<u64> = self.0.iter().map(|&(_, number)| number).collect();
        if numbers.len() < 2 || self.0.iter().any(|(other, _)| other.store != target.store) {
            return None;
        }
        Some((
            numbers.len(),
            snapshots::usage_together(context, target, numbers)?,
        ))
    }
}

impl Du {
    pub fn run(self, context: &Context) -> Result<ExitCode> {
        if !self.series.series.is_empty() {
            return self.of_series(context).map(|()| ExitCode::SUCCESS);
        }
        let mut lines = Vec::new();
        let mut whole_snapshots = Snapshots::default();
        for typed in &self.paths {
            let path = resolve(typed);
            let measured = locate(&path).and_then(|(target, ino)| {
                let usage = context.ask(&target, request::Usage { ino })?;
                whole_snapshots.note(target, ino);
                Ok(usage)
            });
            match measured {
                Ok(usage) => lines.push(Line {
                    path: printable(path),
                    usage,
                }),
                Err(error) => output::complain(&error),
            }
        }
        let is_whole = lines.len() == self.paths.len();
        let mut json = serde_json::json!({ "paths": lines });
        if let Some((count, usage)) = whole_snapshots.together(context) {
            json["together"] = serde_json::to_value(usage)?;
            let path = format!("these {count} snapshots together");
            lines.push(Line { path, usage });
        }
        self.format.print(json, table(&lines))?;
        Ok(if is_whole {
            ExitCode::SUCCESS
        } else {
            ExitCode::FAILURE
        })
    }

    /// A line for each series, with all its snapshots together.
    fn of_series(&self, context: &Context) -> Result<()> {
        let [store] = &self.paths[..] else {
            return Err(wrong_call(
                "--series goes with one path, which names the store",
            ));
        };
        let target = Target::named(store, &self.cache)?;
        let mut lines = Vec::new();
        for series in self.series.typed() {
            let path = printable_bytes(&series) + "@";
            let catalog = context.ask(
                &target,
                request::ListSnapshots {
                    series: vec![series],
                },
            )?;
            let numbers = catalog
                .snapshots
                .iter()
                .map(|&(number, _)| number)
                .collect();
            let usage = context.ask(&target, request::UsageOfSnapshots { numbers })?;
            lines.push(Line { path, usage });
        }
        self.format
            .print(serde_json::json!({ "paths": lines }), table(&lines))
    }
}

fn table(lines: &[Line]) -> String {
    let row = |a: &str, b: &str, path: &str| format!("{a:>12}  {b:>12}  {path}\n");
    let heading = lines.first().map(|_| row("size", "would free", "path"));
    let rows = lines.iter().map(|Line { path, usage }| {
        let [all, freed] = [usage.logical_bytes, usage.exclusive_bytes].map(size);
        row(&all, &freed, path)
    });
    heading.into_iter().chain(rows).collect()
}

/// A path may be typed as it is printed.
fn resolve(typed: &Path) -> PathBuf {
    let exists = |path: &[u8]| {
        Path::new(OsStr::from_bytes(path))
            .symlink_metadata()
            .is_ok()
    };
    OsStr::from_bytes(&resolve_typed(typed.as_os_str().as_bytes(), exists)).into()
}

/// A symbolic link stands for itself, as it does for `rm`.
fn locate(path: &Path) -> Result<(Target, Ino)> {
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
    Ok((target, ino))
}
