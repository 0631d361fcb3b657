//! Removes dead packs, and empties sparse ones by copying their live records in order, which keeps
//! each file's chunks together.

use super::{Effort, Reclaimer};
use crate::base::progress::Progress;
use crate::disk::if_present;
use crate::meta::RowsExt;
use crate::pack::record::{Head, Payload, Record};
use crate::pack::{Location, PackId, Scan};
use crate::store::descriptor::{live_bytes, totals};
use crate::store::{Commit, Quiesce, Result, Store};

/// Bytes of records that move in one step.
const MOVE_BATCH: u64 = 256 << 10;
/// Emptied packs are removed this many at a time, or at once when the disk is nearly full.
const REMOVAL_BATCH: usize = 8;
/// Each state that goes to a bucket ends a pack. When so many are this small, they are joined.
const MOST_SMALL: usize = 64;
const SMALL: u64 = 1 << 20;

struct Usage {
    pack: PackId,
    size: u64,
    live: u64,
}

impl Usage {
    fn dead(&self) -> u64 {
        self.size.saturating_sub(self.live)
    }

    fn is_worth_emptying(&self, effort: Effort) -> bool {
        match effort {
            Effort::Routine => self.dead() > self.size / 3 && self.dead() > 256 << 10,
            Effort::Thorough => self.dead() > self.size / 50 && self.dead() > 4 << 10,
        }
    }
}

impl Store {
    fn live_in(&self, pack: PackId) -> Result<u64> {
        Ok(self.meta.read().get(&live_bytes().at(pack.0))?.unwrap_or(0))
    }

    fn pack_usage(&self) -> Result<Vec<Usage>> {
        let usage = |pack| {
            Ok(Usage {
                pack,
                size: self.packs.size(pack)?.unwrap_or(0),
                live: self.live_in(pack)?,
            })
        };
        self.packs.list()?.into_iter().map(usage).collect()
    }

    /// The bytes in packs that nothing needs.
    pub fn reclaimable(&self) -> Result<u64> {
        let dead: u64 = self.pack_usage()?.iter().map(Usage::dead).sum();
        Ok(dead
            + self
                .meta
                .read()
                .get(&totals())?
                .unwrap_or_default()
                .unused
                .stored)
    }
}

impl Reclaimer<'_> {
    pub(super) fn compact(
        &mut self,
        effort: Effort,
        above: &dyn Quiesce,
        progress: &dyn Progress,
    ) -> Result<()> {
        let store = self.store;
        let is_tight = store.space.is_tight()?;
        let effort = if is_tight { Effort::Thorough } else { effort };
        let mut sparse = store.pack_usage()?;
        sparse.retain(|usage| !self.memo.damaged_packs.contains(&usage.pack));
        let is_small = |usage: &Usage| store.bucket().is_some() && usage.size < SMALL;
        let are_many_small = sparse.iter().filter(|usage| is_small(usage)).count() > MOST_SMALL;
        sparse
            .retain(|usage| usage.is_worth_emptying(effort) || (are_many_small && is_small(usage)));
        let Some(last) = sparse.last() else {
            return Ok(());
        };
        store.writer()?.close(last.pack);
        if is_tight {
            // Each pack that is emptied makes space for a fuller one.
            sparse.sort_by_key(|usage| usage.live);
        }
        progress.begin(
            "rewriting sparse packs",
            sparse.iter().map(|usage| usage.size).sum(),
        );
        let mut emptied = 0;
        for usage in sparse {
            if usage.live > 0 && !store.space.can_spare(usage.live)? {
                break;
            }
            self.empty(usage.pack, above, progress)?;
            emptied += 1;
            if emptied >= REMOVAL_BATCH || store.space.is_tight()? {
                self.remove_dead_packs(above)?;
                emptied = 0;
            }
        }
        self.remove_dead_packs(above)
    }

    fn empty(&mut self, pack: PackId, above: &dyn Quiesce, progress: &dyn Progress) -> Result<()> {
        let store = self.store;
        // A writer may still be about to describe what it appended here.
        drop(store.publishing.lock());
        // One with nothing live may have been removed since it was listed.
        if store.live_in(pack)? == 0 {
            return Ok(());
        }
        let (mut batch, mut batched) = (Vec::new(), 0);
        for found in if_present(store.packs.scan(pack.start()))?
            .into_iter()
            .flat_map(Scan::records)
        {
            let (place, record) = found?;
            progress.advance(place.len.into())?;
            if let Head::Chunk(head) = &record.head
                && store
                    .descriptor(head.id)?
                    .is_some_and(|descriptor| descriptor.place == place)
            {
                batched += u64::from(place.len);
                batch.push((place, record));
            }
            if batched >= MOVE_BATCH {
                self.move_records(std::mem::take(&mut batch))?;
                self.relieve_unless_full(above)?;
                store.await_uploads(above)?;
                batched = 0;
            }
        }
        self.move_records(batch)?;
        if store.live_in(pack)? > 0 {
            tracing::warn!("{pack} is damaged and stays as it is; run `dedupfs fsck --data`");
            self.memo.damaged_packs.insert(pack);
        }
        Ok(())
    }

    fn move_records(&self, records: Vec<(Location, Record)>) -> Result<()> {
        if records.is_empty() {
            return Ok(());
        }
        let store = self.store;
        let mut copies: Vec<_> = records
            .iter()
            .map(|(from, record)| (*from, (record.head.clone(), Payload::new(record.payload()))))
            .collect();
        let _publishing = store.publishing.lock();
        // A chunk that was healed meanwhile has a better record, which must stay its last.
        let is_current = |from: Location, head: &Head| match head {
            Head::Chunk(head) => store
                .descriptor(head.id)
                .is_ok_and(|found| found.is_some_and(|d| d.place == from)),
            Head::LogRecord { .. } => false,
        };
        copies.retain(|(from, (head, _))| is_current(*from, head));
        let copies: Vec<_> = copies.into_iter().map(|(_, copy)| copy).collect();
        let places = store.writer()?.append(&copies)?;
        store.meta.write(|txn| {
            for ((head, _), place) in copies.iter().zip(places) {
                if let Head::Chunk(head) = head {
                    txn.change_descriptor(head.id, |descriptor| {
                        descriptor.place = place;
                        Ok(())
                    })?;
                }
            }
            Ok(())
        })
    }

    /// A pack goes only once neither the database, nor the log, nor the second copy needs it.
    pub(super) fn remove_dead_packs(&mut self, above: &dyn Quiesce) -> Result<()> {
        let store = self.store;
        let open = store.writer()?.end().pack;
        // Whatever was appended to the closed packs has its descriptor by the time we get this.
        drop(store.publishing.lock());
        let mut dead = Vec::new();
        for pack in store.packs.list()? {
            if pack < open && store.live_in(pack)? == 0 {
                dead.push(pack);
            }
        }
        if !dead.is_empty() && store.space.is_exhausted()? {
            // A log record is enough to let go of the packs that are no part of the log.
            store.commit(Commit::Log, above)?;
            let first_of_log = store.first_of_log();
            let in_log = dead.split_off(dead.partition_point(|&pack| pack < first_of_log));
            self.remove(std::mem::replace(&mut dead, in_log))?;
        }
        if dead.is_empty() {
            return Ok(());
        }
        self.refresh_unless_full(above)?;
        store.commit(Commit::Checkpoint, above)?;
        self.remove(dead)
    }

    fn remove(&mut self, packs: Vec<PackId>) -> Result<()> {
        self.store.note_removals();
        for pack in packs {
            self.store.packs.remove(pack)?;
            self.memo.damaged_packs.remove(&pack);
        }
        Ok(())
    }
}
