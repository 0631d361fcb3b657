//! `dedupfs fsck`.

use std::fmt::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;

use crate::base::ChunkId;
use crate::check::{self, Report};
use crate::cli::data_pass::DataPass;
use crate::cli::output::{self, Bar};
use crate::cli::target::{Reached, Target};
use crate::cli::{open, passwords};
use crate::control::Request;
use crate::fs;

use crate::store::{self, Options, Store};
use crate::volume::{Access, Attached};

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
    /// Mend what can be mended. The store must not be mounted
    #[arg(short = 'y', long)]
    repair: bool,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// What fsck(8) may pass on. None of them changes what we do.
    #[arg(short = 'a', short_aliases = ['p', 'n', 'f'], hide = true, action = clap::ArgAction::Count)]
    from_fsck: u8,
}

impl Fsck {
    pub fn run(self) -> Result<ExitCode> {
        let target = match &self.target {
            Some(path) => Target::find(path)?,
            None => match <[Target; 1]>::try_from(Target::implied()?) {
                Ok([only]) => only,
                Err(_) => anyhow::bail!("several stores are mounted; name the one to check"),
            },
        };
        let report = if self.repair {
            self.repair(&target)?
        } else {
            self.check(&target)?
        };
        if self.json {
            output::print_json(&report)?
        } else {
            output::print(self.as_text(&target, &report))?
        }
        Ok(ExitCode::from(match (report.clean, report.mended_count) {
            (false, _) => DAMAGE_LEFT,
            (true, 1..) => MENDED,
            (true, 0) => 0,
        }))
    }

    fn check(&self, target: &Target) -> Result<Report> {
        let bar = Bar::new();
        let Reached::Locked(disk) = target.reach_mount_first(false)? else {
            let suspects = self.suspects(target, &bar, |from| {
                Ok(target.ask(&Request::CheckData { from }, &bar)?.0)
            })?;
            return Ok(target.ask(&Request::Check { suspects }, &bar)?.0);
        };
        passwords::unlock(&target.store, &disk)?;
        let options = open::options_for(&disk, false);
        let opened = Attached::new(disk, Access::Read)
            .and_then(|attached| Store::open(attached.backend, options));
        let store = match opened {
            Err(error @ (store::Error::Metadata(_) | store::Error::Settings)) => {
                let mut report = Report::default();
                report.add_problem(error.to_string());
                return Ok(report);
            }
            opened => opened.map_err(|error| target.failed(error))?,
        };
        let suspects = self.suspects_in(target, &store, &bar)?;
        check::check(&store, &suspects, &bar).map_err(|error| target.failed(error))
    }

    fn repair(&self, target: &Target) -> Result<Report> {
        let bar = Bar::new();
        let disk = target.lock(true)?;
        passwords::unlock(&target.store, &disk)?;
        let options = open::options_for(&disk, true);
        let failed = |error: fs::Error| target.failed(error);
        let failed_in_store = |error: store::Error| target.failed(error);

        let attached = Attached::new(disk, Access::Repair).map_err(failed_in_store)?;
        let backend = &attached.backend;
        let mut report = check::prepare_repair(backend, &options, &bar).map_err(failed)?;
        report = check::repair(backend, &options, &[], report, &bar).map_err(failed)?;
        // Only now do the counts say which chunks matter.
        let store = Store::open(
            backend.clone(),
            Options {
                writable: false,
                ..options.clone()
            },
        );
        let suspects =
            self.suspects_in(target, &store.map_err(|error| target.failed(error))?, &bar)?;
        if !suspects.is_empty() {
            report = check::repair(backend, &options, &suspects, report, &bar).map_err(failed)?;
        }
        attached.leave(options).map_err(failed_in_store)?;
        Ok(report)
    }

    fn suspects_in(&self, target: &Target, store: &Store, bar: &Bar) -> Result<Vec<ChunkId>> {
        self.suspects(target, bar, |from| {
            check::data_slice(store, from).map_err(|error| target.failed(error))
        })
    }

    fn suspects(
        &self,
        target: &Target,
        bar: &Bar,
        slice: impl Fn(check::DataCursor) -> Result<check::DataSlice>,
    ) -> Result<Vec<ChunkId>> {
        if self.data || self.resume {
            DataPass::start(&target.store, self.resume).run(bar, slice)
        } else {
            Ok(Vec::new())
        }
    }

    fn as_text(&self, target: &Target, report: &Report) -> String {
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
        let verdict = match (report.clean, self.data || self.resume) {
            (true, true) => "clean, with every chunk read",
            (true, false) => "clean (--data also reads every chunk)",
            _ if !report.damaged_files.is_empty() => {
                "damaged; write the same content again to heal those files, or delete them"
            }
            _ => "damaged; unmount it and run `dedupfs fsck --repair --data` on it",
        };
        out + &format!(
            "{}: {verdict}\n",
            crate::base::text::printable(&target.store)
        )
    }
}
