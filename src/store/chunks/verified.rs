//! Checks the records of matched chunks in long reads.
//!
//! Duplicates arrive in the order in which they were stored. So once a few matches have followed
//! each other in a pack, the records ahead are checked too, and a disk seeks once for hundreds.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::pack::{Found, Location, PackId, Packs};

/// How long a record that has passed its checksum is taken to be sound.
const FRESH: Duration = Duration::from_secs(10);
const MOST_RUNS: usize = 64;
/// A match this close behind a run continues it.
const NEAR: u64 = 256 << 10;
const LONGEST_READ: u64 = 32 << 20;

/// The stretches of packs whose records have lately been found sound.
#[derive(Default)]
pub struct VerifiedRuns {
    /// The latest is first.
    runs: Mutex<VecDeque<Run>>,
    /// One is held during a long read, so that two workers do not both read a pack.
    reading: [Mutex<()>; 16],
}

struct Run {
    pack: PackId,
    bytes: Range<u64>,
    /// What this and the runs that it continues have covered.
    streak: u64,
    ends_the_pack: bool,
    time: Instant,
}

impl VerifiedRuns {
    /// Whether the record is known to be sound. If it continues a run, this reads on from there.
    pub fn covers(&self, packs: &Packs, location: Location) -> bool {
        if self.has(location) {
            return true;
        }
        let Some(streak) = self.streak_before(location) else {
            return false;
        };
        let _reading = self.reading[location.at.pack.0 as usize % self.reading.len()].lock();
        if !self.has(location) {
            self.read_on(packs, location, streak);
        }
        self.has(location)
    }

    /// For a record that the caller has found sound.
    pub fn add(&self, location: Location) {
        self.push(
            location.at.pack,
            location.at.offset..location.end().offset,
            0,
            false,
        );
    }

    fn has(&self, location: Location) -> bool {
        self.runs.lock().iter().any(|run| {
            run.pack == location.at.pack
                && run.bytes.start <= location.at.offset
                && location.end().offset <= run.bytes.end
                && run.time.elapsed() < FRESH
        })
    }

    fn streak_before(&self, location: Location) -> Option<u64> {
        let at = location.at;
        let leads_here = |run: &&Run| match run.ends_the_pack {
            true => at.pack > run.pack && at.offset < NEAR,
            false => {
                at.pack == run.pack && (run.bytes.end..run.bytes.end + NEAR).contains(&at.offset)
            }
        };
        self.runs
            .lock()
            .iter()
            .find(leads_here)
            .map(|run| run.streak)
    }

    /// Whatever goes wrong here, the caller's own read of the record will meet and report.
    fn read_on(&self, packs: &Packs, first: Location, streak: u64) {
        let Ok(mut scan) = packs.scan(first.at) else {
            return;
        };
        let wanted = first.end().offset + streak.min(LONGEST_READ);
        let mut end = first.at.offset;
        while end < wanted
            && let Some(Ok(Found::Record(location, _))) = scan.next()
        {
            end = location.end().offset;
        }
        self.push(
            first.at.pack,
            first.at.offset..end,
            streak,
            scan.is_at_end(),
        );
    }

    fn push(&self, pack: PackId, bytes: Range<u64>, before: u64, ends_the_pack: bool) {
        let streak = before + (bytes.end - bytes.start);
        let mut runs = self.runs.lock();
        runs.push_front(Run {
            pack,
            bytes,
            streak,
            ends_the_pack,
            time: Instant::now(),
        });
        runs.truncate(MOST_RUNS);
    }
}
