//! The rules of `prune`: which snapshots they keep, and why.

use std::collections::HashMap;

use jiff::Span;
use jiff::tz::TimeZone;

use crate::base::clock;
use crate::fs::Time;
use crate::fs::snapshot_list::Snapshot;

/// How the name starts of the snapshot in which a restore keeps the tree that it replaces.
const BEFORE_RESTORE: &[u8] = b"before-restore-";

/// How many snapshots to keep: the last ones, and one for each of so many periods.
#[derive(Default)]
pub struct Rules {
    pub last: u32,
    /// All stay that are at most this much older than the newest. Zero keeps none. Its days are
    /// those of the local calendar.
    pub within: Span,
    pub hourly: u32,
    pub daily: u32,
    pub weekly: u32,
    pub monthly: u32,
    pub yearly: u32,
}

/// When and where the rules are applied.
pub struct Occasion {
    pub zone: TimeZone,
    pub now: Time,
    /// That of the store, which marks the snapshots that it took itself.
    pub salt: Option<[u8; 16]>,
}

/// The rules apply to each series by itself, so that none takes another's places.
#[derive(PartialEq, Eq, Hash)]
struct Series {
    salt: [u8; 16],
    is_from_a_restore: bool,
    is_in_the_future: bool,
}

impl Occasion {
    pub fn is_in_the_future(&self, snapshot: &Snapshot) -> bool {
        snapshot.time.seconds > self.now.seconds + i64::from(clock::SKEW)
    }

    /// The second that is `span` earlier than the second `end`.
    fn before(&self, end: i64, span: Span) -> i64 {
        let local = Time {
            seconds: end,
            nanos: 0,
        }
        .in_zone(&self.zone);
        local.saturating_sub(span).timestamp().as_second().min(end)
    }

    fn series_of(&self, snapshot: &Snapshot) -> Series {
        Series {
            salt: snapshot.salt,
            is_from_a_restore: snapshot.name.starts_with(BEFORE_RESTORE),
            is_in_the_future: self.is_in_the_future(snapshot),
        }
    }

    /// The positions of the last snapshot that the store was asked to take, and of the last that a
    /// restore took. Their numbers tell, whatever the clock said.
    fn taken_last(&self, snapshots: &[(u64, Snapshot)]) -> impl Iterator<Item = usize> {
        [false, true].into_iter().filter_map(move |from_a_restore| {
            let ours = (0..snapshots.len()).filter(|&at| {
                let series = self.series_of(&snapshots[at].1);
                Some(series.salt) == self.salt && series.is_from_a_restore == from_a_restore
            });
            ours.max_by_key(|&at| snapshots[at].0)
        })
    }
}

impl Rules {
    /// Each rule's name and count, and the format of a time that is the same within its period.
    fn all(&self) -> [(&'static str, u32, Option<&'static str>); 6] {
        [
            ("last", self.last, None),
            ("hourly", self.hourly, Some("%F %H %z")),
            ("daily", self.daily, Some("%F")),
            ("weekly", self.weekly, Some("%G %V")),
            ("monthly", self.monthly, Some("%Y %m")),
            ("yearly", self.yearly, Some("%Y")),
        ]
    }

    pub fn keep_nothing(&self) -> bool {
        self.within.is_zero() && self.all().iter().all(|&(_, count, _)| count == 0)
    }

    /// For each numbered snapshot, of which the oldest is first: why it is kept, if it is.
    pub fn reasons(
        &self,
        snapshots: &[(u64, Snapshot)],
        occasion: &Occasion,
    ) -> Vec<Vec<&'static str>> {
        let mut reasons = vec![Vec::new(); snapshots.len()];
        for (rule, count, format) in self.all() {
            let mut periods = HashMap::<Series, Vec<String>>::new();
            for (at, (_, snapshot)) in snapshots.iter().enumerate().rev() {
                let time = snapshot.time.in_zone(&occasion.zone);
                let period = format.map_or(at.to_string(), |it| time.strftime(it).to_string());
                let kept = periods.entry(occasion.series_of(snapshot)).or_default();
                if kept.len() < count as usize && kept.last() != Some(&period) {
                    kept.push(period);
                    reasons[at].push(rule);
                }
            }
        }
        if !self.within.is_zero() {
            // It counts back from the newest, so that backups which have stopped do not age away.
            let mut newest = HashMap::new();
            for (at, (_, snapshot)) in snapshots.iter().enumerate().rev() {
                let seconds = snapshot.time.seconds;
                let end = newest
                    .entry(occasion.series_of(snapshot))
                    .or_insert(seconds.min(occasion.now.seconds));
                if seconds >= occasion.before(*end, self.within) {
                    reasons[at].push("within");
                }
            }
        }
        for at in occasion.taken_last(snapshots) {
            if reasons[at].is_empty() {
                reasons[at].push("taken last");
            }
        }
        reasons
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The times are in the order in which the snapshots came to the store.
    fn taken(times: &[(&str, u8)]) -> Vec<(u64, Snapshot)> {
        let snapshot = |&(time, store): &(&str, u8)| Snapshot {
            name: Vec::new(),
            time: at(time),
            salt: [store; 16],
            tree_stats: Default::default(),
            root: Default::default(),
            digest: Default::default(),
            arrived: None,
        };
        let mut all: Vec<_> = (1..).zip(times.iter().map(snapshot)).collect();
        all.sort_by_key(|(_, snapshot)| snapshot.time);
        all
    }

    fn at(time: &str) -> Time {
        let seconds = time.parse::<jiff::Timestamp>().unwrap().as_second();
        Time { seconds, nanos: 0 }
    }

    fn in_store_1(zone: TimeZone) -> Occasion {
        Occasion {
            zone,
            now: at("2027-01-01T00:00Z"),
            salt: Some([1; 16]),
        }
    }

    fn reasons_for_last(count: u32, snapshots: &[(u64, Snapshot)]) -> Vec<Vec<&'static str>> {
        let rules = Rules {
            last: count,
            ..Rules::default()
        };
        rules.reasons(snapshots, &in_store_1(TimeZone::UTC))
    }

    #[test]
    fn the_snapshot_taken_last_stays_though_its_clock_was_behind() {
        let times = [
            "2026-06-01T00:00Z",
            "2026-06-02T00:00Z",
            "2001-01-01T00:00Z",
        ];
        let expected: [&[&str]; 3] = [&["taken last"], &[], &["last"]];
        assert_eq!(
            reasons_for_last(1, &taken(&times.map(|time| (time, 1)))),
            expected
        );
        // A push brings the newest first, so the order of arrival says nothing.
        let expected: [&[&str]; 3] = [&[], &[], &["last"]];
        assert_eq!(
            reasons_for_last(1, &taken(&times.map(|time| (time, 2)))),
            expected
        );
    }

    #[test]
    fn snapshots_from_the_future_take_no_place_from_the_others() {
        let years = ["2041", "2042", "2043", "2024", "2025", "2026"];
        let times = years.map(|year| format!("{year}-06-01T00:00Z"));
        let snapshots = taken(&times.each_ref().map(|time| (time.as_str(), 2)));
        let expected: [&[&str]; 6] = [&[], &["last"], &["last"], &[], &["last"], &["last"]];
        assert_eq!(reasons_for_last(2, &snapshots), expected);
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
        let snapshots = taken(&cases.map(|(time, store, _)| (time, store)));
        let rules = Rules {
            last: 2,
            daily: 3,
            weekly: 2,
            monthly: 2,
            ..Rules::default()
        };
        let reasons = rules.reasons(
            &snapshots,
            &in_store_1(TimeZone::fixed(jiff::tz::offset(2))),
        );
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
            hourly: 2,
            yearly: 2,
            ..Rules::default()
        };
        let expected: [&[&str]; 5] = [&[], &["yearly"], &[], &["hourly"], &["hourly", "yearly"]];
        assert_eq!(
            rules.reasons(
                &taken(&times.map(|time| (time, 1))),
                &in_store_1(TimeZone::UTC)
            ),
            expected
        );
    }
}
