//! `dedupfs health`.

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;

use crate::base::text::{self, printable};
use crate::cli::bucket_cache::CacheFlags;
use crate::cli::context::Context;
use crate::cli::output::Format;
use crate::cli::target::Target;
use crate::control::request;
use crate::volume::{HealthReport, Status};

const NEEDS_ATTENTION: u8 = 3;
const DATA_IS_LOST: u8 = 4;

/// Say whether a store needs attention. It reads no data, and answers at once
#[derive(clap::Args)]
#[command(after_help = "\
Exit codes: 0 all is well, 3 it needs attention, 4 data is lost, 1 could not tell.
Example:
  dedupfs health --quiet /data")]
pub struct Health {
    /// A store, a path in a mount, or s3://BUCKET/PREFIX [default: the mount you are in, or the only one]
    target: Option<PathBuf>,
    /// Have the read errors and suspect files so far no longer need attention
    #[arg(long)]
    acknowledge: bool,
    /// A series needs attention if its newest snapshot is older than this, such as 2d
    #[arg(long, value_name = "DURATION", value_parser = text::parse_duration)]
    max_age: Option<Duration>,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    cache: CacheFlags,
}

impl Health {
    pub fn run(self, context: &Context) -> Result<ExitCode> {
        let target = Target::named_or_implied(self.target.as_deref(), &self.cache)?;
        let acknowledge = self.acknowledge;
        let mut report = context.ask(&target, request::Health { acknowledge })?;
        if let Some(age) = self.max_age {
            report.expect_backups_within(age.as_secs());
        }
        let text = as_text(&target, &report);
        let (text, code) = match report.status {
            Status::Ok => (context.unless_quiet(text), 0),
            Status::Attention => (text, NEEDS_ATTENTION),
            Status::Damaged => (text, DATA_IS_LOST),
        };
        self.format.print(report, text)?;
        Ok(ExitCode::from(code))
    }
}

fn as_text(target: &Target, report: &HealthReport) -> String {
    let verdict = match report.status {
        Status::Ok => "all is well",
        Status::Attention => "needs attention",
        Status::Damaged => "data is lost",
    };
    let vitals = &report.vitals;
    let when = |time: Option<u64>| time.map_or("never".into(), text::utc);
    let figures = [
        ("read errors", vitals.read_errors.to_string()),
        ("healed chunks", vitals.healed_chunks.to_string()),
        ("damaged chunks", vitals.damaged_chunks.to_string()),
        ("last scrub", when(vitals.last_scrub)),
        (
            "last snapshot",
            when(vitals.last_snapshot.map(|time| time.max(0) as u64)),
        ),
    ];
    let mut out = format!("{}: {verdict}\n", printable(&target.store));
    out.extend(figures.map(|(label, value)| format!("  {label:<16}{value}\n")));
    out.extend(vitals.series.iter().map(|it| {
        let (hours, size) = (it.age_seconds / 3600, text::size(it.logical_bytes));
        format!(
            "  series {}: {} snapshots, the newest {hours} hours old and of {size}\n",
            it.name, it.snapshots
        )
    }));
    out.extend(report.problems.iter().map(|it| format!("problem: {it}\n")));
    out
}
