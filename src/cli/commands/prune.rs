//! `dedupfs snapshot prune`.

use std::collections::BTreeSet;
use std::ffi::OsString;

use anyhow::Result;
use jiff::tz::TimeZone;

use crate::base::text::{printable, printable_bytes, resolve_typed, size};
use crate::cli::error::WrongCall;
use crate::cli::output::Bar;
use crate::cli::retention::{Context, Rules};
use crate::cli::snapshots::{self, Common};
use crate::cli::target::Target;
use crate::control::Request;
use crate::fs::snapshot::Snapshot;
use crate::fs::{Time, Usage};

/// Delete the snapshots that no rule keeps
#[derive(clap::Args)]
#[command(after_help = "\
A rule keeps the newest snapshot of each of the last N hours, days, weeks, months or years that
have one, in local time. Snapshots from different stores, those that a restore took, and those
dated in the future are counted apart. The one that this store took last is always kept, and so
is one that is held.

Example:
  dedupfs snapshot prune /mnt --keep-last 3 --keep-daily 7 --keep-monthly 12 --dry-run")]
pub struct Prune {
    #[command(flatten)]
    common: Common,
    #[command(flatten)]
    rules: Rules,
    /// Leave alone the snapshots whose names do not start with this
    #[arg(long, value_name = "TEXT")]
    prefix: Option<OsString>,
    /// Say what would be deleted and how much that would free, and delete nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
}

impl Prune {
    pub fn run(self) -> Result<()> {
        if self.rules.keep_nothing() {
            let why = "no rule keeps any snapshot; give one, such as --keep-last 3";
            return Err(WrongCall(why.into()).into());
        }
        let target = Target::find(&self.common.target)?;
        self.common.warn_if_part(
            &target,
            "the rules apply to the snapshots of the whole store",
        );
        let context = Context {
            zone: TimeZone::system(),
            now: Time::now(),
            salt: target.config().map(|config| config.salt),
        };
        let catalog = snapshots::catalog(&target)?;
        let candidates = self.candidates(catalog.snapshots);
        for (_, snapshot) in &candidates {
            if context.is_in_the_future(snapshot) {
                let name = printable_bytes(&snapshot.name);
                let date = snapshots::local_time(snapshot.time, &context.zone)
                    .strftime("%F %T")
                    .to_string();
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
        let reasons = self.rules.reasons(&candidates, &context);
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
        if !self.dry_run && !doomed.is_empty() {
            target.ask::<()>(&Request::DeleteSnapshots(doomed), &Bar::new())?;
        }
        let mut json =
            serde_json::json!({ "kept": kept, "deleted": deleted, "dry_run": self.dry_run });
        if self.dry_run {
            let usage = if deleted.is_empty() {
                Some(Usage::default())
            } else {
                snapshots::usage_together(&target, doomed_numbers)
            };
            let freed = usage.map(|usage| usage.exclusive_bytes);
            json["freed_bytes"] = freed.into();
            if let Some(freed) = freed.filter(|_| !deleted.is_empty()) {
                text += &format!("would free {}\n", size(freed));
            }
        }
        if self.dry_run {
            self.common.print(json, text)
        } else {
            self.common.report(json, text)
        }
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
