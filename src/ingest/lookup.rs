//! Fingerprints a batch's chunks, and asks which of them are stored.

use super::audit::Audit;
use super::batch::{Batch, Block};
use crate::base::ChunkId;
use crate::base::fingerprint::{Fingerprint, Hash, Hasher};
use crate::gpu::{self, Gpu};
use crate::store::Result;

/// For chunks and their fingerprints: the stored chunk that has the same bytes as each.
pub type Find<'a> = dyn FnMut(&[&[u8]], &[Fingerprint]) -> Result<Vec<Option<ChunkId>>> + 'a;

/// The fingerprint of each block, and the stored chunk that has the same bytes.
pub(super) struct Lookup {
    pub fingerprints: Vec<Fingerprint>,
    pub ids: Vec<Option<ChunkId>>,
    pub audit: Audit,
}

impl Lookup {
    /// The blocks' claims count for as long as their `claimant` is trusted.
    pub fn of(
        blocks: &[Block],
        hash: Hasher,
        claimant: Option<&Gpu>,
        find: &mut Find,
    ) -> Result<Lookup> {
        let claimant = claimant.filter(|gpu| !gpu.is_untrusted());
        let fingerprint = |block: &Block| {
            let claim = claimant.and(block.claim);
            claim.unwrap_or_else(|| hash(block.bytes))
        };
        let fingerprints: Vec<_> = blocks.iter().map(fingerprint).collect();
        let chunks: Vec<&[u8]> = blocks.iter().map(|block| block.bytes).collect();
        let ids = find(&chunks, &fingerprints)?;
        let audit = match claimant.map(|gpu| Audit::of(blocks, &ids).ok_or(gpu)) {
            None => Audit::default(),
            Some(Ok(audit)) => audit,
            Some(Err(gpu)) => {
                gpu.fail(&gpu::Error::WrongFingerprint);
                return Lookup::of(blocks, hash, None, find);
            }
        };
        Ok(Lookup {
            fingerprints,
            ids,
            audit,
        })
    }
}

/// The first stage alone, for a store that is elsewhere: what `find` gives for each span that is no hole.
pub fn look_up(batch: &Batch, hash: Hash, find: &mut Find) -> Result<Vec<Option<ChunkId>>> {
    Ok(Lookup::of(
        &batch.blocks_and_holes().0,
        hash.hasher(),
        batch.claimant.as_deref(),
        find,
    )?
    .ids)
}
