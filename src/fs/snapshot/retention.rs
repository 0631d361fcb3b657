//! The rules of `prune`: which snapshots they keep, and why.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};

use jiff::Span;
use jiff::tz::TimeZone;

use super::series;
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

/// The rules apply to each group by itself, so that none takes another's places.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Group<'a> {
    series: Option<&'a [u8]>,
    salt: [u8; 16],
    is_from_a_restore: bool,
    is_in_the_future: bool,
}

/// The time by which no confined key can displace what it has sent before.
fn counted(snapshot: &Snapshot) -> Time {
    snapshot.counts_as.unwrap_or(snapshot.time)
}

/// The time that is right if the key was honest, and only sent the snapshot late.
fn claimed(snapshot: &Snapshot) -> Time {
    counted(snapshot).min(snapshot.time)
}

/// What a snapshot counts as that has come through a confined key, in a transfer that began at
/// `arrived`. `members` are the snapshots of its series.
///
/// It counts as no newer than its arrival, and as no older than the previous transfer, so it cannot
/// take the periods of those that came before. One that is older than all of them takes none, and
/// keeps its date: that is history, whose first transfer may have been broken off.
pub fn counts_as(snapshot: &Snapshot, arrived: Time, members: &[(u64, Snapshot)]) -> Time {
    let time = snapshot.time.min(arrived);
    let is_earlier = |it: &&Snapshot| it.salt == snapshot.salt && it.arrived != Some(arrived);
    let earlier = || members.iter().map(|(_, it)| it).filter(is_earlier);
    if earlier().all(|it| time < claimed(it)) {
        return time;
    }
    let arrivals = earlier().map(|it| it.arrived.unwrap_or(it.time).min(Time::now()));
    arrivals.fold(time, Time::max)
}

impl Occasion {
    pub fn is_in_the_future(&self, snapshot: &Snapshot) -> bool {
        counted(snapshot).seconds > self.now.seconds + i64::from(clock::SKEW)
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

    fn group_of<'a>(&self, snapshot: &'a Snapshot) -> Group<'a> {
        Group {
            series: series::of(&snapshot.name),
            salt: snapshot.salt,
            is_from_a_restore: snapshot.name.starts_with(BEFORE_RESTORE),
            is_in_the_future: self.is_in_the_future(snapshot),
        }
    }

    /// The members of each group, the newest by `time_of` first.
    fn groups<'a>(
        &self,
        snapshots: &'a [(u64, Snapshot)],
        time_of: fn(&Snapshot) -> Time,
    ) -> impl Iterator<Item = Vec<Member<'a>>> {
        let mut groups = HashMap::<Group, Vec<Member>>::new();
        for (at, (_, snapshot)) in snapshots.iter().enumerate().rev() {
            let time = time_of(snapshot);
            let members = groups.entry(self.group_of(snapshot)).or_default();
            members.push(Member { at, time, snapshot });
        }
        groups.into_values().map(|mut members| {
            members.sort_by_key(|it| Reverse(it.time));
            members
        })
    }

    /// The positions of the last snapshot of each series that the store was asked to take, and of the
    /// last that a restore took. Their numbers tell, whatever the clock said.
    fn taken_last(&self, snapshots: &[(u64, Snapshot)]) -> Vec<usize> {
        let mut last = HashMap::new();
        for (at, (number, snapshot)) in snapshots.iter().enumerate() {
            if Some(snapshot.salt) == self.salt && snapshot.counts_as.is_none() {
                let group = self.group_of(snapshot);
                let last = last
                    .entry((group.series, group.is_from_a_restore))
                    .or_default();
                *last = (*number, at).max(*last);
            }
        }
        last.into_values().map(|(_, at)| at).collect()
    }
}

impl Rules {
    /// Each period's rule: its name and count, and the format of a time that is the same within one.
    fn periodic(&self) -> [(&'static str, u32, &'static str); 5] {
        [
            ("hourly", self.hourly, "%F %H %z"),
            ("daily", self.daily, "%F"),
            ("weekly", self.weekly, "%G %V"),
            ("monthly", self.monthly, "%Y %m"),
            ("yearly", self.yearly, "%Y"),
        ]
    }

    pub fn keep_nothing(&self) -> bool {
        self.last == 0
            && self.within.is_zero()
            && self.periodic().iter().all(|&(_, count, _)| count == 0)
    }

    /// For each numbered snapshot, of which the oldest is first: why it is kept, if it is.
    pub fn reasons(
        &self,
        snapshots: &[(u64, Snapshot)],
        occasion: &Occasion,
    ) -> Vec<Vec<&'static str>> {
        let mut reasons = vec![Vec::new(); snapshots.len()];
        // Nothing tells a forged date from a true one, so the rules keep what either would need.
        for time_of in [counted, claimed] {
            for members in occasion.groups(snapshots, time_of) {
                for (rule, kept) in self.kept_of(&members, occasion) {
                    for at in kept {
                        if !reasons[at].contains(&rule) {
                            reasons[at].push(rule);
                        }
                    }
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

    /// Each rule's name, and the positions of the members that it keeps.
    fn kept_of(&self, members: &[Member], occasion: &Occasion) -> Vec<(&'static str, Vec<usize>)> {
        let zone = &occasion.zone;
        let mut kept = vec![("last", self.last_of(members, zone))];
        for (rule, count, format) in self.periodic() {
            kept.push((rule, one_for_each_period(members, count, format, zone)));
        }
        kept.push(("within", self.within_of(members, occasion)));
        kept
    }

    /// All that a confined key has sent on one day count as one, so that a flood displaces nothing.
    fn last_of(&self, members: &[Member], zone: &TimeZone) -> Vec<usize> {
        let mut places = HashSet::new();
        let mut kept = Vec::new();
        for &Member { at, snapshot, .. } in members {
            let confined = snapshot.arrived.filter(|_| snapshot.counts_as.is_some());
            let place = confined
                .map(|arrived| arrived.in_zone(zone).date())
                .ok_or(at);
            if places.len() < self.last as usize {
                places.insert(place);
            }
            kept.extend(places.contains(&place).then_some(at));
        }
        kept
    }

    /// It counts back from the newest, so that backups which have stopped do not age away.
    fn within_of(&self, members: &[Member], occasion: &Occasion) -> Vec<usize> {
        let Some(newest) = members.first().filter(|_| !self.within.is_zero()) else {
            return Vec::new();
        };
        let start = occasion.before(newest.time.min(occasion.now).seconds, self.within);
        let kept = members.iter().filter(|it| it.time.seconds >= start);
        kept.map(|it| it.at).collect()
    }
}

/// A snapshot, its position, and the time that the rules go by.
struct Member<'a> {
    at: usize,
    time: Time,
    snapshot: &'a Snapshot,
}

/// The newest of each of the last `count` periods. Within one, no snapshot gains by counting as newer.
fn one_for_each_period(
    members: &[Member],
    count: u32,
    format: &str,
    zone: &TimeZone,
) -> Vec<usize> {
    let period = |it: &Member| it.time.in_zone(zone).strftime(format).to_string();
    let periods = members
        .chunk_by(|a, b| period(a) == period(b))
        .take(count as usize);
    let newest =
        periods.filter_map(|all| all.iter().max_by_key(|it| (claimed(it.snapshot), it.at)));
    newest.map(|it| it.at).collect()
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
            counts_as: None,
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
