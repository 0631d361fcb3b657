//! Stores deltas in full where that frees bases which nothing else needs.

use super::{Effort, Reclaimer};
use crate::base::ChunkId;
use crate::base::progress::Progress;
use crate::meta::{ALL, RowsExt};
use crate::store::descriptor::{Descriptor, Totals, descriptors, totals};
use crate::store::{Error, Kind, Quiesce, Result};

/// Folding a delta leaves its bases fewer dependents, so it may then pay to fold those.
const MOST_PASSES: usize = 3;

impl Reclaimer<'_> {
    pub(super) fn fold(
        &mut self,
        effort: Effort,
        above: &dyn Quiesce,
        progress: &dyn Progress,
    ) -> Result<()> {
        let before = self.totals()?;
        let bases = before.bases_only.stored;
        self.memo.bases_left = self.memo.bases_left.min(bases);
        let is_due = bases - self.memo.bases_left > before.data_bytes() / 16;
        if bases == 0 || (effort == Effort::Routine && !is_due) {
            return Ok(());
        }
        for _ in 0..MOST_PASSES {
            progress.begin("folding away old bases", self.totals()?.deltas.chunks);
            let folded = self.fold_pass(above, progress)?;
            self.sweep(above, progress)?;
            if folded == 0 {
                break;
            }
        }
        self.memo.bases_left = self.totals()?.bases_only.stored;
        Ok(())
    }

    fn totals(&self) -> Result<Totals> {
        Ok(self.store.meta.read().get(&totals())?.unwrap_or_default())
    }

    fn fold_pass(&self, above: &dyn Quiesce, progress: &dyn Progress) -> Result<u64> {
        let store = self.store;
        let (mut from, mut folded) = (0, 0);
        loop {
            let batch = store
                .meta
                .read()
                .first(&descriptors(), from..ALL.end, 128)?;
            let Some(&(last, _)) = batch.last() else {
                return Ok(folded);
            };
            from = last + 1;
            for (id, descriptor) in batch.iter().filter(|(_, found)| found.kind == Kind::Delta) {
                if descriptor.count > 0
                    && self.pays_to_fold(descriptor)?
                    && store.space.require(0).is_ok()
                {
                    match store.read(ChunkId(*id)) {
                        Ok(chunk) => store.rewrite_plain(ChunkId(*id), &chunk)?,
                        Err(Error::Chunk(..)) => continue,
                        Err(error) => return Err(error),
                    }
                    folded += 1;
                }
                progress.advance(1)?;
            }
            self.relieve_unless_full(above)?;
            store.await_uploads(above)?;
        }
    }

    /// A delta costs its own record and its share of each base that is only a base. In full
    /// it would compress about as well as its closest base does.
    fn pays_to_fold(&self, delta: &Descriptor) -> Result<bool> {
        let (mut shares, mut in_full) = (0, u64::MAX);
        for &id in &delta.uses {
            let Some(base) = self.store.descriptor(id)? else {
                return Ok(false);
            };
            let stored = u64::from(base.place.len);
            shares += if base.is_base_only() {
                stored / base.dependents
            } else {
                0
            };
            in_full = u64::from(delta.size) * stored / u64::from(base.size.max(1));
        }
        Ok(shares > 0 && u64::from(delta.place.len) + shares > in_full)
    }
}
