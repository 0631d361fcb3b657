//! What `backup` prints at its end.

use std::process::ExitCode;

use anyhow::Result;
use serde::Serialize;

use crate::backup::Report;
use crate::base::text::{printable, size};
use crate::cli::commands::snapshot_list::Shown;
use crate::cli::context::Context;
use crate::cli::output::Format;
use crate::repository::Made;

/// The exit code of a backup whose snapshot does not have every file as it was, as for restic.
const INCOMPLETE: u8 = 3;

/// The keys of `--json`. A dry run has no name and no time.
#[derive(Serialize)]
struct Outcome {
    name: Option<String>,
    time: Option<String>,
    files: u64,
    changed_files: u64,
    logical_bytes: u64,
    read_bytes: u64,
    added_bytes: u64,
    skipped: Vec<String>,
    unsteady: Vec<String>,
    dry_run: bool,
}

/// A dry run has made nothing.
pub fn print(
    context: &Context,
    format: &Format,
    made: Option<&Made>,
    report: Report,
) -> Result<ExitCode> {
    let (mut skipped, mut unsteady) = (report.skipped.into_inner(), report.unsteady.into_inner());
    skipped.sort();
    unsteady.sort();
    for file in &skipped {
        tracing::warn!("{} is left out: {}", printable(&file.path), file.why);
    }
    for path in &unsteady {
        tracing::warn!(
            "{} changed each time that it was read, and may be stored half changed",
            printable(path)
        );
    }
    let shown = made.map(|made| Shown::from(&made.snapshot));
    let outcome = Outcome {
        files: shown
            .as_ref()
            .map_or(report.files.into_inner(), |it| it.files),
        logical_bytes: shown
            .as_ref()
            .map_or(report.bytes.into_inner(), |it| it.logical_bytes),
        time: shown.as_ref().map(|it| it.time.clone()),
        name: shown.map(|it| it.name),
        changed_files: report.changed_files.into_inner(),
        read_bytes: report.changed_bytes.into_inner(),
        added_bytes: made.map_or(0, |made| made.added_bytes),
        skipped: skipped.iter().map(|file| printable(&file.path)).collect(),
        unsteady: unsteady.iter().map(printable).collect(),
        dry_run: made.is_none(),
    };
    let text = match made {
        Some(_) => context.unless_quiet(outcome.as_text()),
        None => outcome.as_text(),
    };
    format.print(&outcome, text)?;
    Ok(match skipped.len() + unsteady.len() {
        0 => ExitCode::SUCCESS,
        _ => ExitCode::from(INCOMPLETE),
    })
}

impl Outcome {
    fn as_text(&self) -> String {
        let [all, read, added] = [self.logical_bytes, self.read_bytes, self.added_bytes].map(size);
        let Outcome {
            files,
            changed_files,
            ..
        } = self;
        match &self.name {
            Some(name) => format!(
                "made snapshot {name} of {files} files, {all}\nread {changed_files} files, {read}, and added {added}\n"
            ),
            None => format!("would read {changed_files} files, {read}, of {files} files, {all}\n"),
        }
    }
}
