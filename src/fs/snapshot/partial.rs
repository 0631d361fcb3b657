//! Keeps what has arrived of a snapshot, so that a broken transfer or backup can resume.
//!
//! Each chunk or page that the transfer will need has a row here, which is a reference to it. The
//! rows go when the snapshot is whole, or when nobody has come back for them.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use parking_lot::Mutex;

use super::leaf::{self, Portable};
use super::own_chunks::OwnChunks;
use super::references::{set_counted, tally};
use crate::base::fingerprint::Fingerprint;
use crate::base::{ChunkId, clock};
use crate::fs::extents::Extent;
use crate::fs::inode::Time;
use crate::meta::{ALL, Key, List, RowsExt, Txn};
use crate::store::chunks::Trust;
use crate::store::descriptor::{Descriptor, Digest, descriptors};
use crate::store::{Class, Counts, Error, Referrer, Result, Store};

/// The rows that one transaction drops.
const SLICE: usize = 512;

/// By the number of a snapshot that is arriving: when a transfer of it last began.
pub fn begun() -> Key<i64> {
    Key::list(List::Transfers)
}

/// By that number and id.
pub fn received() -> Key<()> {
    Key::list(List::Received)
}

/// What the rows of a snapshot that is arriving are listed under.
pub fn transfer_number(snapshot: Digest) -> u64 {
    u64::from_le_bytes(std::array::from_fn(|at| snapshot.0[at])) >> 1
}

/// The snapshots of which a part has arrived.
pub struct PartialReceives {
    store: Arc<Store>,
    /// How many transfers of each are running. Held while rows are dropped.
    running: Mutex<HashMap<u64, usize>>,
}

/// What has come of one snapshot. None of it goes while this exists.
pub struct PartialReceive<'a> {
    all: &'a PartialReceives,
    number: u64,
    /// `None` if any chunk of the store may be named.
    own: Option<Arc<OwnChunks>>,
}

impl PartialReceives {
    pub(super) fn new(store: Arc<Store>) -> PartialReceives {
        PartialReceives {
            store,
            running: Mutex::default(),
        }
    }

    /// The number of each transfer that has not ended, and when it last began.
    pub fn unfinished(&self) -> Result<Vec<(u64, i64)>> {
        self.store.rows().first(&begun(), ALL, usize::MAX)
    }

    /// Starts or resumes the transfer of a snapshot. It may be limited to its `own` chunks.
    pub fn begin(
        &self,
        snapshot: Digest,
        own: Option<Arc<OwnChunks>>,
    ) -> Result<PartialReceive<'_>> {
        let number = transfer_number(snapshot);
        *self.running.lock().entry(number).or_default() += 1;
        let partial = PartialReceive {
            all: self,
            number,
            own,
        };
        self.store.change(Class::Freeing, |txn| {
            txn.put(&begun().at(number), &Time::now().seconds);
            Ok::<_, Error>(())
        })?;
        Ok(partial)
    }

    /// Drops some of a transfer that last began before `time`, and is not running. False if there
    /// is none.
    pub fn abandon_step(&self, time: i64) -> Result<bool> {
        for (number, began) in self.unfinished()? {
            if began < time && self.drop_slice(number)? {
                return Ok(true);
            }
            if clock::is_in_the_future(began) {
                self.wait_anew(number)?;
            }
        }
        Ok(false)
    }

    /// Dates a transfer as begun now, unless it has ended.
    fn wait_anew(&self, number: u64) -> Result<()> {
        self.store.change(Class::Freeing, |txn| {
            if txn.get(&begun().at(number))?.is_some() {
                txn.put(&begun().at(number), &Time::now().seconds);
            }
            Ok(())
        })
    }

    /// False if nothing was left, or a transfer of that snapshot is running.
    fn drop_slice(&self, number: u64) -> Result<bool> {
        let running = self.running.lock();
        if running.contains_key(&number) {
            return Ok(false);
        }
        self.store.change(Class::Freeing, |txn| {
            let ids = txn.first_numbers(&received().at(number), ALL, SLICE)?;
            for &id in &ids {
                txn.delete(&received().at(number).at(id));
            }
            let changes: BTreeMap<_, _> = ids.iter().map(|&id| (ChunkId(id), -1)).collect();
            txn.adjust_refcounts(Referrer::Snapshot, &changes)?;
            if ids.is_empty() {
                txn.delete(&begun().at(number));
            }
            Ok(!ids.is_empty())
        })
    }
}

impl PartialReceive<'_> {
    /// The chunks or pages must be pinned, or have been seen in this transaction.
    pub fn keep(&self, txn: &mut Txn, ids: impl IntoIterator<Item = ChunkId>) -> Result<()> {
        let mut changes = BTreeMap::new();
        for id in ids {
            self.own.iter().for_each(|own| own.add(id));
            let key = received().at(self.number).at(id.0);
            if txn.get(&key)?.is_none() {
                txn.put(&key, &());
                changes.insert(id, 1);
            }
        }
        txn.adjust_refcounts(Referrer::Snapshot, &changes)
    }

    /// For each fingerprint, the id and size of a sound chunk that has it, which is then kept. A
    /// damaged chunk counts as missing, and so is healed when it comes.
    pub fn keep_sound(
        &self,
        fingerprints: &[Fingerprint],
        trust: Trust,
    ) -> Result<Vec<Option<(ChunkId, u32)>>> {
        let store = &self.all.store;
        let mut pins = store.pins();
        let permit = store.admit(Class::Data, 0)?;
        let mut found = (store.chunks(&permit)).find_sound(fingerprints, trust, &mut pins)?;
        if let Some(own) = &self.own {
            own.load(store)?;
            let rows = store.rows();
            for found in &mut found {
                if let Some((id, _)) = *found
                    && !own.contains(id)
                    && rows.get(&received().at(self.number).at(id.0))?.is_none()
                {
                    *found = None;
                }
            }
        }
        store.write(&permit, |txn| {
            self.keep(txn, found.iter().flatten().map(|&(id, _)| id))
        })?;
        Ok(found)
    }

    /// Counts a new leaf, and keeps it in place of its chunks. Their counts then need not change.
    pub fn keep_leaf(&self, txn: &mut Txn, page: ChunkId, bytes: &[u8]) -> Result<Digest> {
        let (portable, _) = Portable::of(bytes, |&Extent { len, source, .. }| {
            let holds_it = |it: &Descriptor| {
                it.kind.is_data() && u64::from(source.skip) + len <= it.size.into()
            };
            let chunk = txn.get(&descriptors().at(source.chunk.0))?.filter(holds_it);
            Ok(chunk
                .ok_or_else(|| {
                    Error::Refused("it was sent an extent that lies in no chunk".into())
                })?
                .fingerprint)
        })?;
        let mut changes = tally(&leaf::references(bytes)?, 1);
        for (id, change) in &mut changes {
            let key = received().at(self.number).at(id.0);
            if txn.get(&key)?.is_some() {
                txn.delete(&key);
                *change -= 1;
            }
        }
        let digest = portable.digest();
        set_counted(txn, page, Some(digest), &changes)?;
        self.keep(txn, [page])?;
        Ok(digest)
    }

    /// Lets go of it all, once the snapshot refers to it.
    pub fn release(self) -> Result<()> {
        let PartialReceive { all, number, .. } = self;
        drop(self);
        while all.drop_slice(number)? {}
        Ok(())
    }

    /// Visits the leaves and branches that earlier tries have left.
    pub fn visit_pages(&self, mut visit: impl FnMut(Digest, ChunkId)) -> Result<()> {
        let rows = self.all.store.rows();
        rows.scan(&received().at(self.number), ALL, |id, ()| {
            let descriptor = rows.get(&descriptors().at(id))?;
            if let Some(digest) = descriptor.and_then(|found| found.digest) {
                visit(digest, ChunkId(id));
            }
            Ok(true)
        })
    }
}

impl Drop for PartialReceive<'_> {
    fn drop(&mut self) {
        let mut running = self.all.running.lock();
        running.entry(self.number).and_modify(|count| *count -= 1);
        running.retain(|_, count| *count > 0);
    }
}
