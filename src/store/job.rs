//! What a job is: background work, done in passes of small steps.

use std::time::Duration;

use super::space::Class;
use crate::base::Result;

/// The jobs, in the order in which each makes work for the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Commit,
    Checkpoint,
    Purge,
    Release,
    Rechunk,
    Migrate,
    Sweep,
    Materialize,
    MergeCounts,
    Backup,
    Repack,
    Index,
    Shrink,
    ProtectNew,
    ProtectOld,
    Scrub,
    Optimize,
    Publish,
    Follow,
}

impl Kind {
    /// Takes away the references of all that was deleted.
    pub const RELEASING: &[Kind] = &[Kind::Purge, Kind::Release];
    /// Drops its chunks too. Until then, an unused delta counts as a user of its bases.
    pub const SWEEPING: &[Kind] = &[Kind::Purge, Kind::Release, Kind::Sweep];
    /// Gives back the space of all that was deleted.
    pub const RECLAIMING: &[Kind] = {
        use Kind::*;
        &[Purge, Release, Sweep, Materialize, Repack]
    };
    /// Takes away the chunks that are not worth optimizing.
    pub const BEFORE_OPTIMIZING: &[Kind] = {
        use Kind::*;
        &[Purge, Release, Rechunk, Migrate, Sweep, Materialize, Sweep]
    };
    /// Gives all dead space back.
    pub const COLLECTING: &[Kind] = {
        use Kind::*;
        &[
            Purge,
            Release,
            Rechunk,
            Migrate,
            Sweep,
            Materialize,
            MergeCounts,
            Backup,
            Sweep,
            Repack,
            ProtectNew,
            ProtectOld,
            Index,
            Shrink,
        ]
    };
}

/// The threads of a mount. The jobs of one lane take turns. Lanes stop in this order, so that users'
/// data is saved whatever the others still wait for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Lane {
    Optimizer,
    Shared,
    /// The parity of new packs must keep up with the writers.
    Parity,
    Bucket,
    Checkpoints,
    Commits,
}

/// What a job says of itself.
#[derive(Clone, Copy)]
pub struct Profile {
    pub kind: Kind,
    /// What it does, as a progress bar and the log show it.
    pub name: &'static str,
    pub lane: Lane,
    /// The least time between a mount's passes.
    pub period: Duration,
    /// How deep into the reserve it may go. `None` for a job that saves or copies what others have
    /// done, and so waits for nothing.
    pub class: Option<Class>,
    /// Whether it reads chunks, and so would only wait out an outage of the bucket.
    pub reads_chunks: bool,
    /// Whether its passes come sooner while the disk is nearly full.
    pub hurries: bool,
}

impl Profile {
    /// A job in the shared lane. The period lets chunks that have lost their last user stay for a
    /// file that is being written anew.
    pub fn shared(kind: Kind, class: Class, name: &'static str) -> Profile {
        Profile {
            class: Some(class),
            reads_chunks: true,
            hurries: true,
            ..Profile::alone(kind, Lane::Shared, Duration::from_secs(5), name)
        }
    }

    /// A job that has a lane to itself, and no class.
    pub fn alone(kind: Kind, lane: Lane, period: Duration, name: &'static str) -> Profile {
        Profile {
            kind,
            name,
            lane,
            period,
            class: None,
            reads_chunks: false,
            hurries: false,
        }
    }
}

/// How much work is worth how much gain.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Effort {
    /// Only what clearly pays.
    Routine,
    /// All that a user who waits for it would expect.
    Thorough,
    /// Also what costs far more than it gains.
    Exhaustive,
}

/// What one step has done.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Step {
    /// This many units of work, and more may be left.
    Did(u64),
    /// The pass is over, and the next is due after this long even if nothing changes.
    Later(Duration),
    /// The pass is over.
    Done,
}

/// Background work on a store `S`.
///
/// A job finds its work in lists that its own transactions shorten. So a pass costs what has
/// changed, and one that a restart cuts short leaves just its rest for the next.
pub trait Job<S>: Send {
    fn profile(&self) -> Profile;

    /// Starts a pass. Returns how many units of work it has, or zero if that is not known.
    fn begin(&mut self, _store: &S, _effort: Effort) -> Result<u64> {
        Ok(0)
    }

    /// Does a bounded amount of work. After an error, the next step goes on past what has failed
    /// or ends the pass.
    fn step(&mut self, store: &S, effort: Effort) -> Result<Step>;
}
