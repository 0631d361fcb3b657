//! Whether a store needs its operator, and for what.

use std::collections::{BTreeMap, HashSet};

use serde::{Deserialize, Serialize};

use crate::base::progress::NoProgress;
use crate::base::{clock, text};
use crate::check::paths_of;
use crate::fs::snapshot::{self, Snapshot, series};
use crate::fs::{Ino, Result, Time, suspect_files};
use crate::meta::{ALL, Rows, RowsExt};
use crate::s3::{self, Bucket};
use crate::store::{self, Class, Store, health};

/// A disk with less than this share of it free is nearly full.
const NEARLY_FULL: f64 = 0.05;
/// A bucket that lacks changes this old, in seconds, is not keeping up.
const LONG_LAG: f64 = 300.0;

/// How well a store is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    Ok,
    Attention,
    Damaged,
}

/// The figures that `health` and `stats` share. Times are in seconds since 1970. Those in the future
/// are left out, as they would silence an alert on their age.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Vitals {
    pub damaged_chunks: u64,
    pub healed_chunks: u64,
    pub read_errors: u64,
    pub last_scrub: Option<u64>,
    pub last_snapshot: Option<i64>,
    /// In the order of their names.
    pub series: Vec<SeriesVitals>,
}

/// What tells whether a series' machine still backs up.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SeriesVitals {
    pub name: String,
    pub snapshots: u64,
    /// Of the newest, as are its age and size.
    pub last_snapshot: i64,
    pub age_seconds: u64,
    pub logical_bytes: u64,
}

impl SeriesVitals {
    /// A snapshot from the future counts only if all are.
    fn of_each(snapshots: &[(u64, Snapshot)]) -> Vec<SeriesVitals> {
        let time = |it: &Snapshot| it.plausible_time().seconds;
        let mut all = BTreeMap::<_, Vec<_>>::new();
        for (_, snapshot) in snapshots {
            if let Some(series) = series::of(&snapshot.name) {
                all.entry(series).or_default().push(snapshot);
            }
        }
        let describe = |(name, members): (&[u8], Vec<&Snapshot>)| {
            let newest = members
                .iter()
                .max_by_key(|it| (!clock::is_in_the_future(time(it)), time(it)))?;
            Some(SeriesVitals {
                name: text::printable_bytes(name),
                snapshots: members.len() as u64,
                last_snapshot: time(newest),
                age_seconds: Time::now().seconds.abs_diff(time(newest)),
                logical_bytes: newest.tree_stats.logical_bytes,
            })
        };
        all.into_iter().filter_map(describe).collect()
    }
}

/// The keys are those of `dedupfs health --json`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HealthReport {
    pub status: Status,
    #[serde(flatten)]
    pub vitals: Vitals,
    /// Each says what is wrong, and what to do.
    pub problems: Vec<String>,
}

impl Vitals {
    pub(super) fn of(store: &Store, health: &health::Health) -> Result<Vitals> {
        let rows = store.rows();
        let snapshots = snapshot::all(&rows)?;
        let times = snapshots.iter().map(|(_, it)| it.time.seconds);
        Ok(Vitals {
            damaged_chunks: health::count_damaged(store)?,
            healed_chunks: health.healed_chunks,
            read_errors: health.read_errors,
            last_scrub: (health.last_scrub).filter(|&time| !clock::is_in_the_future(time)),
            last_snapshot: times.filter(|&time| !clock::is_in_the_future(time)).max(),
            series: SeriesVitals::of_each(&snapshots),
        })
    }
}

impl HealthReport {
    /// It reads only a few rows, unless there are suspect files to name or a crash has left records.
    pub(super) fn of(store: &Store, bucket: Option<&Bucket>) -> Result<HealthReport> {
        let health = health::save(store)?;
        let vitals = Vitals::of(store, &health)?;
        let outdated = match store.require_current_rows() {
            Err(error @ store::Error::Metadata(_)) => Some(error.to_string()),
            checked => checked.map(|()| None)?,
        };
        let is_damaged = vitals.damaged_chunks > 0 || outdated.is_some();
        let problems = [
            outdated,
            lost_data(vitals.damaged_chunks),
            wrong_fingerprints(&store.rows())?,
            failed_saves(store),
            bad_metadata(&health),
            new_errors(&health),
            overdue_scrub(store, &health),
            nearly_full(store)?,
            bucket.and_then(Bucket::fault).map(ToString::to_string),
            bucket
                .map(Bucket::report)
                .transpose()?
                .as_ref()
                .and_then(lagging_bucket),
        ];
        let problems: Vec<String> = problems.into_iter().flatten().collect();
        let status = match (is_damaged, problems.len()) {
            (true, _) => Status::Damaged,
            (false, 1..) => Status::Attention,
            (false, 0) => Status::Ok,
        };
        Ok(HealthReport {
            status,
            vitals,
            problems,
        })
    }

    /// Adds a problem for each series whose newest snapshot is older than this many seconds.
    pub fn expect_backups_within(&mut self, seconds: u64) {
        for series in self
            .vitals
            .series
            .iter()
            .filter(|it| it.age_seconds > seconds)
        {
            let (name, since) = (&series.name, text::utc(series.last_snapshot.max(0) as u64));
            self.problems.push(format!(
                "the series {name} has had no snapshot since {since}; check its machine"
            ));
            if self.status == Status::Ok {
                self.status = Status::Attention;
            }
        }
    }
}

fn lost_data(chunks: u64) -> Option<String> {
    (chunks > 0).then(|| {
        format!(
            "chunks that are damaged beyond repair: {chunks}. `dedupfs fsck` names their files; heal those with `dedupfs pull --heal` from a replica, write them again, or delete them, and then run `dedupfs fsck` on the mount"
        )
    })
}

fn wrong_fingerprints(rows: &dyn Rows) -> Result<Option<String>> {
    let suspects = rows.first_numbers(&suspect_files(), ALL, usize::MAX)?;
    let mut unnamed: HashSet<Ino> = suspects.into_iter().map(Ino).collect();
    let mut names = Vec::new();
    for (path, ino) in paths_of(rows, &unnamed, &NoProgress)? {
        names.push(text::printable_bytes(&path));
        unnamed.remove(&ino);
    }
    names.extend(unnamed.iter().map(|ino| format!("deleted inode {ino}")));
    Ok((!names.is_empty()).then(|| {
        format!(
            "its GPU gave a wrong fingerprint. Compare these files, and their copies in snapshots, with their sources, and then run `dedupfs health --acknowledge`: {}",
            names.join(", ")
        )
    }))
}

/// Has the read errors and suspect files so far no longer need attention.
pub(super) fn acknowledge(store: &Store) -> Result<()> {
    store.check_writable()?;
    health::acknowledge(store)?;
    store.change(Class::Freeing, |txn| {
        for ino in txn.first_numbers(&suspect_files(), ALL, usize::MAX)? {
            txn.delete(&suspect_files().at(ino));
        }
        Ok::<_, store::Error>(())
    })?;
    Ok(store.commit()?)
}

fn failed_saves(store: &Store) -> Option<String> {
    match store.check_writable() {
        Ok(()) | Err(store::Error::ReadOnly) => None,
        Err(error) => Some(error.to_string()),
    }
}

fn bad_metadata(health: &health::Health) -> Option<String> {
    let what = "its database has bad pages; unmount it and run `dedupfs fsck --repair` on it";
    health.has_bad_metadata.then(|| what.into())
}

fn new_errors(health: &health::Health) -> Option<String> {
    let new = health.read_errors.saturating_sub(health.acknowledged);
    (new > 0).then(|| {
        format!(
            "reads that met damage on its disk: {new}. Check the disk, run `dedupfs fsck --data`, and then `dedupfs health --acknowledge`"
        )
    })
}

fn overdue_scrub(store: &Store, health: &health::Health) -> Option<String> {
    let period = store.config().scrub_period()?.as_secs();
    let Some(age) = health.unscrubbed_for() else {
        let what = "its scrubs are dated in the future; check the clock, and then keep it mounted, or run `dedupfs fsck --data --repair` on it";
        return Some(what.into());
    };
    (age > period.saturating_add(period.div_ceil(4))).then(|| {
        format!(
            "its scrub is overdue (scrub-every is {}); keep it mounted, or run `dedupfs fsck --data --repair` on it",
            text::duration(period)
        )
    })
}

fn nearly_full(store: &Store) -> Result<Option<String>> {
    let disk = store.capacity()?;
    let config = store.config();
    // A bucket's directory is a cache, which gives way by itself.
    let is_low = !config.has_bucket && (disk.free as f64) < NEARLY_FULL * disk.total as f64;
    let remedy = if config.upkeep.max_size == Some(disk.total) {
        "raise max-size"
    } else {
        "give its disk more space"
    };
    Ok((is_low || store.is_nearly_full()).then(|| {
        format!(
            "it is nearly full, with {} free; delete files or snapshots, or {remedy}",
            text::size(disk.free)
        )
    }))
}

fn lagging_bucket(bucket: &s3::Report) -> Option<String> {
    let remote = &bucket.remote;
    if let Some(error) = &bucket.renewal_error {
        Some(format!(
            "{remote} refuses its writer ({error}); check the credentials and the bucket's policy"
        ))
    } else if !bucket.reachable {
        Some(format!(
            "{remote} cannot be reached; check the network and the server"
        ))
    } else {
        (bucket.lag_seconds > LONG_LAG).then(|| {
            format!("{remote} and this directory have differed for {:.0} s; check the network and the log", bucket.lag_seconds)
        })
    }
}
