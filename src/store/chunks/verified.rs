//! Checks the records of matched chunks in long reads.
//!
//! Duplicates arrive in the order in which they were stored. So once a few matches have followed
//! each other in a pack, the records ahead are checked too, and a disk seeks once for hundreds.

use std::collections::{HashSet, VecDeque};
use std::ops::Range;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::pack::{Found, Location, PackId, Packs, Position};

/// How long a record that has passed its checksum is taken to be sound.
const FRESH: Duration = Duration::from_secs(10);
const MOST_RUNS: usize = 64;
/// A match this close behind a run continues it. So does one within half of what has matched in it,
/// since workers reach their batches out of order.
const NEAR: u64 = 256 << 10;
/// A read is this many times as long as what has matched in the run before it.
const GROWTH: u64 = 4;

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
    /// How much of it has been asked for, and has not paid for a later read yet.
    matched: u64,
    ends_the_pack: bool,
    time: Instant,
}

impl Run {
    fn has(&self, location: Location) -> bool {
        self.pack == location.at.pack
            && self.bytes.start <= location.at.offset
            && location.end().offset <= self.bytes.end
            && self.time.elapsed() < FRESH
    }

    /// Where to read on from, if a match there continues this run.
    fn continued_by(&self, at: Position) -> Option<Position> {
        let offset = match self.ends_the_pack {
            true => (at.pack > self.pack).then_some(0)?,
            false => (at.pack == self.pack).then_some(self.bytes.end)?,
        };
        let reach = NEAR.max(self.matched / 2);
        let is_near = (offset..offset + reach).contains(&at.offset);
        (is_near && self.matched > 0).then_some(Position { offset, ..at })
    }
}

impl VerifiedRuns {
    /// Whether the record is known to be sound. If it continues a run, this reads on from there.
    pub fn covers(&self, packs: &Packs, location: Location) -> bool {
        if self.note_match(location) {
            return true;
        }
        let _reading = self.reading[location.at.pack.0 as usize % self.reading.len()].lock();
        if self.note_match(location) {
            return true;
        }
        let Some((from, matched)) = self.take_run_before(location.at) else {
            return false;
        };
        self.read_on(packs, from, location.end().offset + GROWTH * matched);
        self.note_match(location)
    }

    /// For a record that the caller has found sound.
    pub fn add(&self, location: Location) {
        self.push(location.at, location.end().offset, false);
        self.note_match(location);
    }

    pub fn forget(&self, packs: &HashSet<PackId>) {
        self.runs.lock().retain(|run| !packs.contains(&run.pack));
    }

    /// False if no run has the record.
    fn note_match(&self, location: Location) -> bool {
        let mut runs = self.runs.lock();
        let Some(run) = runs.iter_mut().find(|run| run.has(location)) else {
            return false;
        };
        let len = run.bytes.end - run.bytes.start;
        run.matched = len.min(run.matched + u64::from(location.len));
        true
    }

    /// Where a run that leads here goes on, and how much of it has matched.
    fn take_run_before(&self, at: Position) -> Option<(Position, u64)> {
        self.runs.lock().iter_mut().find_map(|run| {
            let from = run.continued_by(at)?;
            Some((from, std::mem::take(&mut run.matched)))
        })
    }

    /// Whatever goes wrong here, the caller's own read of the record will meet and report.
    fn read_on(&self, packs: &Packs, from: Position, wanted_end: u64) {
        let Ok(mut scan) = packs.scan(from) else {
            return;
        };
        let mut end = from.offset;
        while end < wanted_end
            && let Some(Ok(Found::Record(location, _))) = scan.next()
        {
            end = location.end().offset;
        }
        self.push(from, end, scan.is_at_end());
    }

    fn push(&self, from: Position, end: u64, ends_the_pack: bool) {
        let mut runs = self.runs.lock();
        runs.push_front(Run {
            pack: from.pack,
            bytes: from.offset..end,
            matched: 0,
            ends_the_pack,
            time: Instant::now(),
        });
        runs.truncate(MOST_RUNS);
    }
}
