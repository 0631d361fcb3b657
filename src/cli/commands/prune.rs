//! `dedupfs snapshot prune`.

use std::collections::HashMap;
use std::ffi::OsString;

use anyhow::Result;
use jiff::tz::TimeZone;

use super::snapshot::{self, Common, local_time};
use crate::base::text::printable_bytes;
use crate::cli::WrongCall;
use crate::cli::output::Bar;
use crate::cli::target::Target;
use crate::control::Request;
use crate::fs::snapshot::Snapshot;

/// Delete the snapshots that no rule keeps
#[derive(clap::Args)]
#[command(after_help = "\
A rule keeps the newest snapshot of each of the last N hours, days, weeks, months or years that
have one, in local time. Snapshots that were taken in different stores are counted apart.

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
    /// Say what would be deleted, and delete nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
}

#[derive(clap::Args, Default)]
struct Rules {
    /// Keep the newest N
    #[arg(long, value_name = "N", default_value_t, hide_default_value = true)]
    keep_last: u32,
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

impl Rules {
    /// Each rule's name and count, and the format of a time that is the same within its period.
    fn all(&self) -> [(&'static str, u32, Option<&'static str>); 6] {
        [
            ("last", self.keep_last, None),
            ("hourly", self.keep_hourly, Some("%F %H %z")),
            ("daily", self.keep_daily, Some("%F")),
            ("weekly", self.keep_weekly, Some("%G %V")),
            ("monthly", self.keep_monthly, Some("%Y %m")),
            ("yearly", self.keep_yearly, Some("%Y")),
        ]
    }

    /// For each snapshot, of which the oldest is first: the rules that keep it.
    fn reasons(&self, snapshots: &[Snapshot], zone: &TimeZone) -> Vec<Vec<&'static str>> {
        let mut reasons = vec![Vec::new(); snapshots.len()];
        for (rule, count, format) in self.all() {
            let mut periods = HashMap::<_, Vec<String>>::new();
            for (at, snapshot) in snapshots.iter().enumerate().rev() {
                let time = local_time(snapshot, zone);
                let period = format.map_or(at.to_string(), |it| time.strftime(it).to_string());
                let kept = periods.entry(snapshot.salt).or_default();
                if kept.len() < count as usize && kept.last() != Some(&period) {
                    kept.push(period);
                    reasons[at].push(rule);
                }
            }
        }
        reasons
    }
}

impl Prune {
    pub fn run(self) -> Result<()> {
        if self.rules.all().iter().all(|&(_, count, _)| count == 0) {
            let why = "no rule keeps any snapshot; give one, such as --keep-last 3";
            return Err(WrongCall(why.into()).into());
        }
        let target = Target::find(&self.common.target)?;
        let (mut all, prefix) = (snapshot::list(&target)?, self.prefix.unwrap_or_default());
        all.retain(|snapshot| snapshot.name.starts_with(prefix.as_encoded_bytes()));
        let (mut kept, mut doomed, mut text) = (Vec::new(), Vec::new(), String::new());
        for (reasons, snapshot) in self
            .rules
            .reasons(&all, &TimeZone::system())
            .iter()
            .zip(all)
        {
            let name = printable_bytes(&snapshot.name);
            if reasons.is_empty() {
                text += &format!(
                    "{} {name}\n",
                    if self.dry_run {
                        "would delete"
                    } else {
                        "deleted"
                    }
                );
                doomed.push(snapshot.name);
            } else {
                text += &format!("kept {name} ({})\n", reasons.join(", "));
                kept.push(name);
            }
        }
        let deleted: Vec<_> = doomed.iter().map(|name| printable_bytes(name)).collect();
        if !self.dry_run && !doomed.is_empty() {
            target.ask::<()>(&Request::DeleteSnapshots(doomed), &Bar::new())?;
        }
        let json = serde_json::json!({ "kept": kept, "deleted": deleted, "dry_run": self.dry_run });
        self.common.print(json, text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fs::Time;

    fn taken(time: &str, store: u8) -> Snapshot {
        let seconds = time.parse::<jiff::Timestamp>().unwrap().as_second();
        let (name, tree_stats, root, digest) = Default::default();
        Snapshot {
            name,
            time: Time { seconds, nanos: 0 },
            salt: [store; 16],
            tree_stats,
            root,
            digest,
        }
    }

    #[test]
    fn each_rule_keeps_the_newest_of_its_periods_in_local_time_and_for_each_store() {
        let cases: [(_, _, &[&str]); 8] = [
            ("2025-11-30T12:00Z", 1, &[]),
            (
                "2025-12-01T12:00Z",
                2,
                &["last", "daily", "weekly", "monthly"],
            ),
            ("2025-12-28T12:00Z", 1, &["weekly"]),
            ("2025-12-31T12:00Z", 1, &["daily", "monthly"]),
            // Two hours east, this is in January.
            ("2025-12-31T23:00Z", 1, &[]),
            ("2026-01-01T09:00Z", 1, &["daily"]),
            ("2026-01-04T08:00Z", 1, &["last"]),
            (
                "2026-01-04T09:00Z",
                1,
                &["last", "daily", "weekly", "monthly"],
            ),
        ];
        let snapshots = cases.map(|(time, store, _)| taken(time, store));
        let rules = Rules {
            keep_last: 2,
            keep_daily: 3,
            keep_weekly: 2,
            keep_monthly: 2,
            ..Rules::default()
        };
        let reasons = rules.reasons(&snapshots, &TimeZone::fixed(jiff::tz::offset(2)));
        assert_eq!(reasons, cases.map(|(_, _, reasons)| reasons));
    }

    #[test]
    fn hours_and_years_are_periods_too() {
        let times = [
            "2024-06-01T00:00Z",
            "2025-06-01T00:00Z",
            "2026-06-01T08:10Z",
            "2026-06-01T08:50Z",
            "2026-06-01T09:00Z",
        ];
        let rules = Rules {
            keep_hourly: 2,
            keep_yearly: 2,
            ..Rules::default()
        };
        let expected: [&[&str]; 5] = [&[], &["yearly"], &[], &["hourly"], &["hourly", "yearly"]];
        assert_eq!(
            rules.reasons(&times.map(|time| taken(time, 1)), &TimeZone::UTC),
            expected
        );
    }
}
