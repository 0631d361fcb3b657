//! `dedupfs snapshot prune`.

use std::collections::BTreeSet;
use std::ffi::OsString;

use anyhow::Result;
use jiff::Span;
use jiff::tz::TimeZone;

use crate::base::text::{self, printable, printable_bytes, resolve_typed, size};
use crate::cli::common::Common;
use crate::cli::context::Context;
use crate::cli::error::wrong_call;
use crate::cli::snapshots::{self, SeriesFlag};
use crate::control::request::{DeleteSnapshots, ListSnapshots};
use crate::fs::Time;
use crate::fs::snapshot::Snapshot;
use crate::fs::snapshot::retention::{Occasion, Rules};

/// Delete the snapshots that no rule keeps
#[derive(clap::Args)]
#[command(after_help = "\
A rule keeps the newest snapshot of each of the last N hours, days, weeks, months or years that
have one, in local time. Each series is counted apart, and so are snapshots from different stores,
those that a restore took, and those dated in the future. The last that this store took of each
series is always kept, and so is one that is held.

Example:
  dedupfs snapshot prune /mnt --keep-last 3 --keep-daily 7 --keep-monthly 12 --dry-run")]
pub struct Prune {
    #[command(flatten)]
    common: Common,
    #[command(flatten)]
    rules: RuleFlags,
    #[command(flatten)]
    series: SeriesFlag,
    /// Leave alone the snapshots whose names do not start with this
    #[arg(long, value_name = "TEXT")]
    prefix: Option<OsString>,
    /// Say what would be deleted and how much that would free, and delete nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
}

/// How many snapshots to keep, by period.
#[derive(clap::Args)]
struct RuleFlags {
    /// Keep the newest N
    #[arg(long, value_name = "N", default_value_t, hide_default_value = true)]
    keep_last: u32,
    /// Keep all that are at most this much older than the newest, such as 12h or 14d
    #[arg(long, value_name = "DURATION", value_parser = parse_within)]
    keep_within: Option<Span>,
    /// Keep one for each of N hours
    #[arg(long, value_name = "N", default_value_t, hide_default_value = true)]
    keep_hourly: u32,
    /// Keep one for each of N days
    #[arg(long, value_name = "N", default_value_t, hide_default_value = true)]
    keep_daily: u32,
    /// Keep one for each of N weeks, which start on Monday
    #[arg(long, value_name = "N", default_value_t, hide_default_value = true)]
    keep_weekly: u32,
    /// Keep one for each of N months
    #[arg(long, value_name = "N", default_value_t, hide_default_value = true)]
    keep_monthly: u32,
    /// Keep one for each of N years
    #[arg(long, value_name = "N", default_value_t, hide_default_value = true)]
    keep_yearly: u32,
}

impl RuleFlags {
    fn rules(&self) -> Rules {
        Rules {
            last: self.keep_last,
            within: self.keep_within.unwrap_or_default(),
            hourly: self.keep_hourly,
            daily: self.keep_daily,
            weekly: self.keep_weekly,
            monthly: self.keep_monthly,
            yearly: self.keep_yearly,
        }
    }
}

/// To borg and restic `6m` is six months, and `30` may be meant as days. Read as minutes or seconds,
/// they would delete nearly everything.
fn parse_within(typed: &str) -> Result<Span, String> {
    let span = text::parse_span(typed)?;
    if !typed.contains(char::is_alphabetic) {
        return Err("give it a unit, as in 30d".into());
    }
    match typed.split_once('m') {
        Some((before, after)) if !before.contains(['h', 'H']) && !after.contains(['s', 'S']) => Err(
            "here m could be months or minutes; write 180d for six months, or 0h6m for six minutes"
                .into(),
        ),
        _ => Ok(span),
    }
}

impl Prune {
    pub fn run(self, context: &Context) -> Result<()> {
        let rules = self.rules.rules();
        if rules.keep_nothing() {
            let why = "no rule keeps any snapshot; give one, such as --keep-last 3";
            return Err(wrong_call(why));
        }
        let target = self.common.find()?;
        self.common.warn_if_part(
            &target,
            "the rules apply to the snapshots of the whole store",
        );
        let occasion = Occasion {
            zone: TimeZone::system(),
            now: Time::now(),
            salt: target.config().map(|config| config.salt),
        };
        let catalog = context.ask(
            &target,
            ListSnapshots {
                series: self.series.typed(),
            },
        )?;
        let candidates = self.candidates(catalog.snapshots);
        for (_, snapshot) in &candidates {
            if occasion.is_in_the_future(snapshot) {
                let name = printable_bytes(&snapshot.name);
                let date = snapshot.time.in_zone(&occasion.zone);
                let date = date.strftime("%F %T");
                tracing::warn!("snapshot {name} is dated in the future, {date}; check the clock");
            }
        }

        let verb = if self.dry_run {
            "would delete"
        } else {
            "deleted"
        };
        let mut kept = Vec::new();
        let mut doomed = Vec::new();
        let mut doomed_numbers = BTreeSet::new();
        let mut text = String::new();
        let reasons = rules.reasons(&candidates, &occasion);
        for ((number, snapshot), mut reasons) in candidates.into_iter().zip(reasons) {
            if catalog.held.contains(&number) {
                reasons.push("held");
            }
            let name = printable_bytes(&snapshot.name);
            if reasons.is_empty() {
                text += &format!("{verb} {name}\n");
                doomed.push(snapshot.name);
                doomed_numbers.insert(number);
            } else {
                text += &format!("kept {name} ({})\n", reasons.join(", "));
                kept.push(name);
            }
        }
        let deleted: Vec<_> = doomed.iter().map(|name| printable_bytes(name)).collect();
        let mut json =
            serde_json::json!({ "kept": kept, "deleted": deleted, "dry_run": self.dry_run });
        if !self.dry_run {
            if !doomed.is_empty() {
                context.ask(&target, DeleteSnapshots { names: doomed })?;
            }
            return self.common.print(json, context.unless_quiet(text));
        }
        let mut freed = Some(0);
        if !doomed.is_empty() {
            let usage = snapshots::usage_together(context, &target, doomed_numbers);
            freed = usage.map(|usage| usage.exclusive_bytes);
            text.extend(freed.map(|freed| format!("would free {}\n", size(freed))));
        }
        json["freed_bytes"] = freed.into();
        self.common.print(json, text)
    }

    /// The snapshots that the rules apply to, with their numbers.
    fn candidates(&self, mut all: Vec<(u64, Snapshot)>) -> Vec<(u64, Snapshot)> {
        if let Some(prefix) = &self.prefix {
            let matches = |start: &[u8]| all.iter().any(|(_, it)| it.name.starts_with(start));
            let start = resolve_typed(prefix.as_encoded_bytes(), matches);
            all.retain(|(_, snapshot)| snapshot.name.starts_with(&start));
            if all.is_empty() {
                let prefix = printable(prefix);
                tracing::warn!("no snapshot's name starts with \"{prefix}\"; check --prefix");
            }
        }
        all
    }
}
