//! `dedupfs fsck`.

use std::fmt::Write;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use serde::Serialize;

use crate::base::{ChunkId, text};
use crate::check::{self, Report};
use crate::cli::bar::Bar;
use crate::cli::context::Context;
use crate::cli::data_pass::{DataPass, Limits, Read};
use crate::cli::output::Format;
use crate::cli::target::Target;
use crate::control::request::{Check, CheckData};
use crate::fs;
use crate::store::{self, Options, Store};
use crate::volume::{Access, Attached, unmounted};

const MENDED: u8 = 1;
const DAMAGE_LEFT: u8 = 4;
pub const COULD_NOT_RUN: u8 = 8;

/// Check a store, mounted or not, and mend it if asked
#[derive(clap::Args)]
#[command(after_help = "\
Exit codes: 0 clean, 1 mended, 4 damage left, 8 could not run.

Examples:
  dedupfs fsck --data /mnt
  dedupfs fsck --repair /data")]
pub struct Fsck {
    /// A store, or a path in a mount [default: the mount you are in, or the only one]
    target: Option<PathBuf>,
    /// Also read and verify every chunk
    #[arg(long)]
    data: bool,
    /// Go on where an interrupted --data stopped
    #[arg(long)]
    resume: bool,
    /// Stop reading chunks after this long. The next run with this flag goes on from there
    #[arg(long, value_name = "DURATION", value_parser = text::parse_duration)]
    max_duration: Option<Duration>,
    /// Read chunks at no more than this many bytes a second
    #[arg(long, value_name = "SIZE", value_parser = text::parse_size)]
    bwlimit: Option<u64>,
    /// Mend what can be mended. The store must not be mounted
    #[arg(short = 'y', long)]
    repair: bool,
    #[command(flatten)]
    format: Format,
    /// What fsck(8) may pass on. None of them changes what we do.
    #[arg(short = 'a', short_aliases = ['p', 'n', 'f'], hide = true, action = clap::ArgAction::Count)]
    from_fsck: u8,
}

#[derive(Serialize)]
struct Output<'a> {
    #[serde(flatten)]
    report: &'a Report,
    /// Whether the pass over the data has reached its end, if there was one.
    #[serde(skip_serializing_if = "Option::is_none")]
    finished: Option<bool>,
}

impl Fsck {
    pub fn run(self, context: &Context) -> Result<ExitCode> {
        let target = Target::find_or_implied(self.target.as_deref())?;
        let (mut report, read) = if self.repair {
            self.repair(context, &target)?
        } else {
            self.check(context, &target)?
        };
        for &finding in read.iter().flat_map(|read| &read.findings) {
            report.add_finding(finding);
        }
        let finished = read.as_ref().map(|read| read.is_finished);
        let mut text = as_text(&target, &report, finished);
        if report.clean && report.mended_count == 0 {
            text = context.unless_quiet(text);
        }
        self.format.print(
            Output {
                report: &report,
                finished,
            },
            text,
        )?;
        Ok(ExitCode::from(match (report.clean, report.mended_count) {
            (false, _) => DAMAGE_LEFT,
            (true, 1..) => MENDED,
            (true, 0) => 0,
        }))
    }

    fn check(&self, context: &Context, target: &Target) -> Result<(Report, Option<Read>)> {
        let bar = context.bar();
        let Some(disk) = context.unless_mounted(target, false)? else {
            let read = self.read_data(target, &bar, |from, most_bytes| {
                context.ask_with(target, CheckData { from, most_bytes }, &bar)
            })?;
            let suspects = suspects_of(&read).to_vec();
            return Ok((context.ask_with(target, Check { suspects }, &bar)?, read));
        };
        let options = unmounted::options(&disk, false);
        let opened = Attached::new(disk, Access::Read)
            .and_then(|attached| Store::open(attached.backend, options));
        let store = match opened {
            Err(error @ (store::Error::Metadata(_) | store::Error::Settings)) => {
                let mut report = Report::default();
                report.add_problem(error.to_string());
                return Ok((report, None));
            }
            opened => opened.map_err(|error| target.failed(error))?,
        };
        let read = self.read_data_of(target, &store, &bar)?;
        let report = check::check(&store, suspects_of(&read), &bar);
        Ok((report.map_err(|error| target.failed(error))?, read))
    }

    fn repair(&self, context: &Context, target: &Target) -> Result<(Report, Option<Read>)> {
        let bar = context.bar();
        let disk = context.lock(target, true)?;
        context.passwords.unlock(&target.store, &disk)?;
        let options = Options {
            keeps_max_size: false,
            ..unmounted::options(&disk, true)
        };
        let failed = |error: fs::Error| target.failed(error);
        let failed_in_store = |error: store::Error| target.failed(error);

        let attached = Attached::new(disk, Access::Repair).map_err(failed_in_store)?;
        let backend = &attached.backend;
        let mut report = check::prepare_repair(backend, &options, &bar).map_err(failed)?;
        report = check::repair(backend, &options, &[], report, &bar).map_err(failed)?;
        if report.mended_count > 0 && attached.bucket.is_none() {
            attached
                .restore_parity(options.clone(), &bar)
                .map_err(failed)?;
        }
        // Only now do the counts say which chunks matter.
        let store = Store::open(backend.clone(), options.clone()).map_err(failed_in_store)?;
        let read = self.read_data_of(target, &store, &bar)?;
        store::health::save(&store)
            .and_then(|_| store.journal.checkpoint())
            .map_err(failed_in_store)?;
        drop(store);
        if let suspects @ [_, ..] = suspects_of(&read) {
            report = check::repair(backend, &options, suspects, report, &bar).map_err(failed)?;
        }
        attached.leave(options).map_err(failed_in_store)?;
        Ok((report, read))
    }

    fn read_data_of(&self, target: &Target, store: &Store, bar: &Bar) -> Result<Option<Read>> {
        self.read_data(target, bar, |from, most_bytes| {
            check::data_slice(store, from, most_bytes).map_err(|error| target.failed(error))
        })
    }

    /// `None` if that was not asked for.
    fn read_data(
        &self,
        target: &Target,
        bar: &Bar,
        slice: impl Fn(check::DataCursor, Option<u64>) -> Result<check::DataSlice>,
    ) -> Result<Option<Read>> {
        let limits = Limits {
            time: self.max_duration,
            rate: self.bwlimit.filter(|&rate| rate > 0),
        };
        let resumes = self.resume || self.max_duration.is_some();
        let is_wanted = self.data || resumes || self.bwlimit.is_some();
        is_wanted
            .then(|| DataPass::start(&target.store, resumes, self.repair).run(limits, bar, slice))
            .transpose()
    }
}

fn suspects_of(read: &Option<Read>) -> &[ChunkId] {
    read.as_ref().map_or(&[], |read| &read.suspects)
}

fn as_text(target: &Target, report: &Report, finished: Option<bool>) -> String {
    let mut out = String::new();
    for (label, lines, count) in [
        ("mended", &report.mended, report.mended_count),
        ("problem", &report.problems, report.problem_count),
        (
            "damaged file",
            &report.damaged_files,
            report.damaged_files.len() as u64,
        ),
    ] {
        out.extend(lines.iter().map(|line| format!("{label}: {line}\n")));
        if count > lines.len() as u64 {
            let _ = writeln!(out, "{label}: and {} more", count - lines.len() as u64);
        }
    }
    let verdict = match (report.clean, finished) {
        (true, Some(true)) => "clean, with every chunk read",
        (true, Some(false)) => "clean so far; run it again to read the remaining chunks",
        (true, None) => "clean (--data also reads every chunk)",
        _ if !report.damaged_files.is_empty() => {
            "damaged; heal those files with `dedupfs pull --heal` from a replica, write the same content again, or delete them"
        }
        _ => "damaged; unmount it and run `dedupfs fsck --repair --data` on it",
    };
    out + &format!("{}: {verdict}\n", text::printable(&target.store))
}
