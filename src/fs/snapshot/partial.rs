//! Keeps what has arrived of a snapshot from another store, so that a broken transfer can resume.
//!
//! Each chunk or page that the transfer will need has a row here, which holds it. The rows go when
//! the snapshot is whole, or when nobody has come back for them.

use std::collections::HashMap;

use parking_lot::Mutex;

use crate::base::ChunkId;
use crate::base::progress::{Progress, Unwatched};
use crate::fs::{Fs, Time};
use crate::meta::{ALL, Key, List, RowsExt, Txn};
use crate::store::descriptor::{Digest, descriptors};
use crate::store::{self, Effort, Error, Result};

/// Seconds that a mount waits for a transfer to resume.
const PATIENCE: i64 = 7 * 24 * 3600;
const SLICE: usize = 512;

/// By the number of a snapshot that is arriving: when a transfer of it last began.
fn begun() -> Key<i64> {
    Key::list(List::Transfers)
}

/// By that number and id.
pub fn arrived() -> Key<()> {
    Key::list(List::Arrived)
}

/// How many transfers of each snapshot are running. Held while rows are dropped.
#[derive(Default)]
pub(in crate::fs) struct Running(Mutex<HashMap<u64, usize>>);

/// What has come of one snapshot. None of it goes while this exists.
pub struct PartialReceive<'a> {
    fs: &'a Fs,
    number: u64,
}

/// What the rows of a snapshot that is arriving are listed under.
pub fn transfer_number(snapshot: Digest) -> u64 {
    u64::from_le_bytes(std::array::from_fn(|at| snapshot.0[at])) >> 1
}

impl Fs {
    /// The number of each transfer that has not ended, and when it last began.
    pub fn unfinished_transfers(&self) -> Result<Vec<(u64, i64)>> {
        self.store.meta.read().first(&begun(), ALL, usize::MAX)
    }

    pub fn arrivals(&self, snapshot: Digest) -> Result<PartialReceive<'_>> {
        self.store.check_writable()?;
        let number = transfer_number(snapshot);
        *self.transfers.0.lock().entry(number).or_default() += 1;
        let arrivals = PartialReceive { fs: self, number };
        self.store.meta.write(|txn| {
            txn.put(&begun().at(number), &Time::now().seconds);
            Ok(arrivals)
        })
    }

    /// Gives up on the transfers that were broken off: on all of them, if the work was asked for.
    pub(in crate::fs) fn abandon_arrivals(
        &self,
        effort: Effort,
        progress: &dyn Progress,
    ) -> Result<()> {
        let all = self.store.meta.read().first(&begun(), ALL, usize::MAX)?;
        let is_due = |began| effort == Effort::Thorough || began < Time::now().seconds - PATIENCE;
        let mut due = all.into_iter().filter(|&(_, began)| is_due(began));
        due.try_for_each(|(number, _)| self.drop_arrivals(number, progress))
    }

    /// Stops if a transfer of that snapshot is running.
    fn drop_arrivals(&self, number: u64, progress: &dyn Progress) -> Result<()> {
        loop {
            let running = self.transfers.0.lock();
            let is_done = running.contains_key(&number)
                || self.store.meta.write(|txn| {
                    let rows = txn.first(&arrived().at(number), ALL, SLICE)?;
                    for &(id, ()) in &rows {
                        txn.delete(&arrived().at(number).at(id));
                        txn.hold(ChunkId(id), -1)?;
                    }
                    if rows.is_empty() {
                        txn.delete(&begun().at(number));
                    }
                    Ok::<_, Error>(rows.is_empty())
                })?;
            drop(running);
            if is_done {
                return Ok(());
            }
            store::unless_full(self.store.checkpoint_if_due(self))?;
            progress.advance(0)?;
        }
    }
}

impl PartialReceive<'_> {
    /// The chunk or page must be pinned, or have been seen in this transaction.
    pub fn keep(&self, txn: &mut Txn, id: ChunkId) -> Result<()> {
        let key = arrived().at(self.number).at(id.0);
        if txn.get(&key)?.is_none() {
            txn.put(&key, &());
            txn.hold(id, 1)?;
        }
        Ok(())
    }

    /// Lets go of it all, once the snapshot holds it.
    pub fn release(self) -> Result<()> {
        let (fs, number) = (self.fs, self.number);
        drop(self);
        fs.drop_arrivals(number, &Unwatched)
    }

    /// The leaves and branches that earlier tries have left.
    pub fn pages(&self) -> Result<Vec<(Digest, ChunkId)>> {
        let (mut pages, mut from) = (Vec::new(), 0);
        loop {
            let rows = self.fs.store.meta.read();
            let slice = rows.first(&arrived().at(self.number), from..ALL.end, SLICE)?;
            let Some(&(last, ())) = slice.last() else {
                return Ok(pages);
            };
            from = last + 1;
            for (id, ()) in slice {
                let digest = rows
                    .get(&descriptors().at(id))?
                    .and_then(|found| found.digest);
                pages.extend(digest.map(|digest| (digest, ChunkId(id))));
            }
        }
    }
}

impl Drop for PartialReceive<'_> {
    fn drop(&mut self) {
        let mut running = self.fs.transfers.0.lock();
        running.entry(self.number).and_modify(|count| *count -= 1);
        running.retain(|_, count| *count > 0);
    }
}
