//! The one way to grow a store.
//!
//! Whoever wants to change rows or add chunks first asks [`Store::admit`] for a [`Permit`]. That is
//! where a full disk, a slow checkpoint and a slow bucket are waited out, so nobody else minds them.
//!
//! Where space is short, `admit` runs the jobs that free it, on its caller's thread. Those take the
//! collector, the gate and files' locks, so a permit for users' data or for upkeep is taken before
//! any lock. Work that goes on under a lock uses [`Store::renew`], which reclaims nothing. A class
//! reclaims only through jobs of deeper classes, so no job ever waits for itself.

use std::sync::atomic::Ordering::SeqCst;

use super::chunks::ChunkStore;
use super::image::PageWriter;
use super::job::{Effort, Kind};
use super::parts::Store;
use super::space::{Class, Permit, Space};
use crate::base::progress::{Progress, Stopped};
use crate::base::{Error, Result, ignore_no_space};
use crate::meta::Txn;

/// Reclaiming goes on until there is this much beyond what is asked for.
const MARGIN: u64 = 8 << 20;
/// Reclaiming that frees less is not tried again.
const LEAST_FREED: i64 = 64 << 10;

/// What is tried for space, in this order.
fn remedies(class: Class) -> &'static [(&'static [Kind], Effort)] {
    use Effort::{Routine, Thorough};
    use Kind::*;
    match class {
        Class::Data => &[
            // Buffers count as if nothing in them will compress, until they are stored.
            (&[Commit], Thorough),
            (Kind::RECLAIMING, Routine),
            (&[Rechunk, Sweep, Materialize, Repack], Routine),
            (&[Checkpoint], Thorough),
            (&[Shrink], Routine),
        ],
        Class::Upkeep => &[(&[Purge, Release, Sweep, Repack], Routine)],
        Class::Freeing => &[],
    }
}

impl Store {
    /// Waits until the store can take a change that adds up to `bytes` of data, and sets those
    /// aside. It fails with [`Error::NoSpace`] only once nothing is left to free.
    pub fn admit(&self, class: Class, bytes: u64) -> Result<Permit> {
        self.check_writable()?;
        self.await_uploads(class, bytes)?;
        let permit = match self.set_aside(class, bytes) {
            // Reclaiming has made packs of the buffers, and those leave the disk once they are uploaded.
            Err(Error::NoSpace) if class == Class::Data && self.config().has_bucket => {
                self.backend.replication.flush(&self.journal)?;
                self.set_aside(class, bytes)?
            }
            permit => permit?,
        };
        self.await_checkpoint(class)?;
        Ok(permit)
    }

    /// Lets long work go on with its next step. Work that has begun may go as deep as upkeep does.
    pub fn renew(&self, permit: &Permit) -> Result<()> {
        self.check_writable()?;
        self.await_uploads(permit.class(), permit.bytes())?;
        if permit.bytes() == 0 {
            self.space.set_aside(permit.class().max(Class::Upkeep), 0)?;
        }
        self.await_checkpoint(permit.class())
    }

    /// Runs a transaction. `change` may be called twice, and only its last call counts.
    pub fn write<T, E>(
        &self,
        _: &Permit,
        change: impl FnMut(&mut Txn<'_>) -> Result<T, E>,
    ) -> Result<T, E> {
        self.meta.write(change)
    }

    /// Admits and runs a change that is one transaction.
    pub fn change<T, E: From<Error>>(
        &self,
        class: Class,
        change: impl FnMut(&mut Txn<'_>) -> Result<T, E>,
    ) -> Result<T, E> {
        self.write(&self.admit(class, 0)?, change)
    }

    /// Finds, adds and rewrites chunks.
    pub fn chunks(&self, _: &Permit) -> &ChunkStore {
        &self.chunks
    }

    pub fn page_writer(&self, permit: &Permit) -> PageWriter<'_> {
        PageWriter::new(self.chunks(permit), self.settings().hash)
    }

    /// For after a job's step. The job may be what frees space, so a full disk is no failure.
    pub(super) fn keep_pace(&self) -> Result<()> {
        self.await_checkpoint(Class::Freeing)?;
        self.await_uploads(Class::Freeing, 1)
    }

    /// Only users' data waits out an outage.
    fn await_uploads(&self, class: Class, bytes: u64) -> Result<()> {
        let replication = &self.backend.replication;
        match bytes > 0 && (class == Class::Data || replication.is_reachable()) {
            true => replication.throttle(&self.journal),
            false => Ok(()),
        }
    }

    /// A checkpoint that is due is left to its lane, unless that has fallen behind or is held back.
    fn await_checkpoint(&self, class: Class) -> Result<()> {
        self.roster.alarm.ring();
        let is_lanes = self.roster.has_lanes.load(SeqCst) && !self.space.was_exhausted();
        if self.journal.pressure() <= is_lanes.into() {
            return Ok(());
        }
        match class {
            Class::Freeing => ignore_no_space(self.journal.checkpoint_if_due()),
            Class::Data | Class::Upkeep => self.journal.checkpoint_if_due(),
        }
    }

    pub(super) fn set_aside(&self, class: Class, bytes: u64) -> Result<Permit> {
        match self.space.set_aside(class, bytes) {
            Err(Error::NoSpace) if class != Class::Freeing => self.reclaim(class, bytes),
            result => result,
        }
    }

    /// The only loop that reclaims.
    fn reclaim(&self, class: Class, bytes: u64) -> Result<Permit> {
        let mut failed_at = self.failed_to_reclaim_at[class as usize].lock();
        // A job that took what has just been freed would make it seem that nothing is left to free.
        let _paused = (class == Class::Data && *failed_at != Some(self.meta.version()))
            .then(|| self.roster.turns.write());
        let enough = UntilRoom(&self.space, class, bytes + MARGIN);
        while *failed_at != Some(self.meta.version()) {
            let before = self.space.room(class)?;
            for &(kinds, effort) in remedies(class) {
                match self.space.set_aside(class, bytes) {
                    // The jobs meet any failure again in their turns, and report it.
                    Err(Error::NoSpace) => drop(self.run(kinds, effort, &enough)),
                    result => return result,
                }
            }
            if self.space.room(class)? < before + LEAST_FREED {
                *failed_at = Some(self.meta.version());
                break;
            }
        }
        self.space.set_aside(class, bytes)
    }
}

/// Stops a job once a class has this much room.
struct UntilRoom<'a>(&'a Space, Class, u64);

impl Progress for UntilRoom<'_> {
    fn begin(&self, _stage: &str, _total: u64) {}

    fn advance(&self, _done: u64) -> Result<(), Stopped> {
        match self.0.room(self.1) {
            Ok(room) if room > self.2 as i64 => Err(Stopped),
            _ => Ok(()),
        }
    }
}
