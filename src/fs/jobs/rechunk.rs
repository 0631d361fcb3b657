//! Cuts fragmented segments again, once they have been left alone.

use std::sync::Weak;

use crate::fs::data::OpenFiles;
use crate::fs::inode::{Ino, Time};
use crate::store::job::{Effort, Job, Kind, Profile, Step};
use crate::store::{Class, Error, Result, Store};

/// Seconds that a segment is left alone after its last write, unless the work was asked for.
const QUIET: i64 = 15;

/// The job that empties the lists of segments that are fragmented or have dead bytes.
pub struct Rechunk {
    files: Weak<OpenFiles>,
    pass: Pass,
}

#[derive(Default)]
struct Pass {
    next: (Ino, u64),
    quiet_since: i64,
    /// Whether it goes on to the segments with few dead bytes, and has got to those.
    is_thorough: bool,
    is_past_fragmented: bool,
}

impl Rechunk {
    pub fn new(files: Weak<OpenFiles>) -> Rechunk {
        Rechunk {
            files,
            pass: Pass::default(),
        }
    }
}

impl Job<Store> for Rechunk {
    fn profile(&self) -> Profile {
        Profile::shared(Kind::Rechunk, Class::Upkeep, "rechunking patched files")
    }

    fn begin(&mut self, store: &Store, effort: Effort) -> Result<u64> {
        self.pass = Pass {
            quiet_since: Time::now().seconds - if effort == Effort::Routine { QUIET } else { 0 },
            is_thorough: effort > Effort::Routine || store.is_nearly_full(),
            ..Pass::default()
        };
        Ok(0)
    }

    fn step(&mut self, store: &Store, effort: Effort) -> Result<Step> {
        let files = self.files.upgrade().ok_or(Error::Stopped)?;
        let rechunker = files.rechunker();
        let pass = &mut self.pass;
        let next = match (pass.is_past_fragmented, effort) {
            (true, _) => rechunker.next_with_dead_bytes(pass.next)?,
            (false, Effort::Routine) => rechunker.next_fragmented(pass.next, pass.quiet_since)?,
            (false, _) => rechunker.next_fragmented(pass.next, i64::MAX)?,
        };
        let Some((ino, number)) = next else {
            let goes_on = pass.is_thorough && !pass.is_past_fragmented;
            pass.is_past_fragmented = true;
            pass.next = (Ino(0), 0);
            return match goes_on {
                true => self.step(store, effort),
                false => Ok(Step::Done),
            };
        };
        pass.next = (ino, number + 1);
        store.prepare_indexes()?;
        match (rechunker.rechunk(ino, number, pass.quiet_since)).map_err(Error::from) {
            Err(Error::NoSpace) => Ok(Step::Done),
            // Damage is for fsck to report, and trying again would not help.
            Ok(()) | Err(Error::Chunk(..)) => Ok(Step::Did(1)),
            Err(error) => Err(error),
        }
    }
}
