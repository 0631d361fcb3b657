//! `dedupfs backup`.

mod input;
mod outcome;

use std::process::ExitCode;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use anyhow::Result;

use super::gpu_trial;
use crate::backup::{self, Input, Means, Report, Scope};
use crate::base::cores;
use crate::base::text::{printable, size};
use crate::chunk::Device;
use crate::cli::context::Context;
use crate::cli::error::{about, wrong_call};
use crate::cli::output::{self, Format};
use crate::cli::repository::{Afar, Place};
use crate::cli::snapshots::{Name, new_name_parser, parse_time, series_parser};
use crate::cli::target::Target;
use crate::fs::Time;
use crate::index::IndexKind;
use crate::repository::{Made, Plan, Repository};
use crate::store::Settings;
use crate::transfer::Failure;
use crate::transfer::message::{Role, Template};
use input::InputFlags;

/// Store files and directories as a new snapshot, reading only those that have changed
#[derive(clap::Args)]
#[command(after_help = "\
A missing store is made. The exit code is 3 if the snapshot lacks a file that could not be read, or
has one that would not hold still.

Examples:
  dedupfs backup /data /etc /home --series laptop --exclude '*.tmp' --exclude-caches
  dedupfs backup /data --command 'pg_dump shop' --as shop.sql --series shop
  dedupfs backup backup@nas:/srv/backups /home --series laptop")]
pub struct Backup {
    #[command(flatten)]
    place: Place,
    #[command(flatten)]
    input: InputFlags,
    /// Name the snapshot SERIES@TIME [default: made of the host's name and the sources]
    #[arg(long, value_parser = series_parser())]
    series: Option<Name>,
    /// The snapshot's whole name
    #[arg(long, value_parser = new_name_parser(), conflicts_with = "series")]
    name: Option<Name>,
    /// Date the snapshot, as for history from another tool
    #[arg(long, value_parser = parse_time)]
    time: Option<Time>,
    /// Print the files that would be read, and store nothing
    #[arg(short = 'n', long, conflicts_with = "stream")]
    dry_run: bool,
    /// Fail where a new store would be made
    #[arg(long)]
    must_exist: bool,
    /// Encrypt a store that is made here or in a bucket, and refuse a plain one
    #[arg(long)]
    encrypt: bool,
    /// What cuts and fingerprints the chunks
    #[arg(long, ignore_case = true, default_value_t)]
    device: Device,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    afar: Afar,
}

impl Backup {
    pub fn run(self, context: &Context) -> Result<ExitCode> {
        let address = self.place.address()?;
        if self.encrypt && address.login.is_some() {
            return Err(wrong_call(
                "the far end of a login holds its own key; run `dedupfs init --encrypt` there, and leave out --encrypt",
            ));
        }
        let scope = self
            .input
            .scope(&address)
            .map_err(|error| self.explain(error))?;
        let plan = Plan {
            series: (self.series.clone())
                .map_or_else(|| self.input.series(scope.as_ref()), |it| it.0),
            is_series_chosen: self.series.is_some(),
            name: self.name.clone().map(|name| name.0),
            time: self.time,
            is_dry_run: self.dry_run,
        };
        let mut report = Report::default();
        if self.dry_run && !self.format.json {
            // A failure shows again when the totals are printed.
            report.listener = Some(Box::new(|path| drop(output::print(printable(path) + "\n"))));
        }
        let found = address.is_local().then(|| Target::find(&address.path).ok());
        let made = match (&scope, found) {
            (Some(scope), Some(None)) if self.dry_run && !self.must_exist => {
                let means = self.means(&Settings::default())?;
                backup::survey(scope, means, &report).map_err(|error| self.explain(error))?;
                None
            }
            (_, found) => {
                let needs_encryption = self.encrypt || context.passwords.is_given();
                if let Some(target) = found.flatten().filter(|_| needs_encryption)
                    && target.config().is_some_and(|config| config.keys.is_none())
                {
                    return Err(target.failed(Failure::PlainBackup));
                }
                let role = match self.dry_run {
                    true => Role::Read,
                    false => Role::Backup {
                        new_store: (!self.must_exist).then(Template::default),
                        needs_encryption,
                    },
                };
                self.place
                    .with(context, &self.afar, role, self.encrypt, |repository| {
                        self.store(context, repository, &plan, scope, &report)
                    })?
            }
        };
        outcome::print(context, &self.format, made.as_ref(), report)
    }

    /// `None` for a dry run.
    fn store(
        &self,
        context: &Context,
        repository: &dyn Repository,
        plan: &Plan,
        mut scope: Option<Scope>,
        report: &Report,
    ) -> Result<Option<Made>> {
        let outset = repository
            .begin(plan)
            .map_err(|error| self.place.failed(error))?;
        context.passwords.forget();
        let means = self.means(&outset.settings)?;
        let backup = backup::Backup::new(repository, outset, means);
        if let Some(scope) = &mut scope {
            scope.own = input::own_directories(&self.place.address()?, &self.afar);
        }
        let input = match &scope {
            Some(scope) if self.dry_run => {
                return backup
                    .rehearse(scope, report)
                    .map(|()| None)
                    .map_err(|error| self.explain(error));
            }
            Some(scope) => Input::Files(scope),
            None => Input::Stream(self.input.start_stream()?),
        };

        // Only a first backup has to count its files to tell the time that is left.
        let (bar, surveyed) = (context.bar(), &Report::default());
        let expected = backup.expected_bytes();
        let to_survey = scope
            .as_ref()
            .filter(|_| expected.is_none() && !bar.is_hidden());
        let made = thread::scope(|threads| {
            let one_thread = Means {
                threads: 1,
                ..means
            };
            let survey = to_survey
                .map(|scope| threads.spawn(move || backup::survey(scope, one_thread, surveyed)));
            let state = || {
                let (files, bytes) = (report.files.load(Relaxed), report.bytes.load(Relaxed));
                let counted = survey.as_ref().filter(|survey| survey.is_finished());
                let total = expected.or(counted.map(|_| surveyed.bytes.load(Relaxed)));
                (
                    format!("{files} files, {}", size(bytes)),
                    bytes,
                    total.unwrap_or(0),
                )
            };
            let made = bar.watching(state, || backup.run(input, report));
            surveyed.is_stopped.store(true, Relaxed);
            made
        });
        made.map(Some).map_err(|error| self.explain(error))
    }

    fn means(&self, settings: &Settings) -> Result<Means> {
        Ok(Means {
            memory: self.place.memory.for_store(settings)?,
            device: gpu_trial::settle(self.device, settings, IndexKind::default()),
            threads: cores(),
        })
    }

    fn explain(&self, error: backup::Error) -> anyhow::Error {
        match error {
            backup::Error::Source(path, why) => about(&path, why),
            error => self.place.failed(error),
        }
    }
}
