//! The CPU's check of the fingerprints that a GPU claims.
//!
//! A wrong fingerprint on a new chunk would make it unreadable, so the CPU fingerprints each of
//! those again; it has to read them anyway. A wrong one that matches a stored chunk would put other
//! bytes into the file. Checking all duplicates would leave the GPU nothing to save, so each batch
//! has a random sample of them checked.

use super::batch::Block;
use crate::base::ChunkId;
use crate::base::fingerprint::Hash;

/// One duplicate is checked for each so many, and at least one in a batch.
const SAMPLED: usize = 64;

/// What became of the claims in a batch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Audit {
    /// Claims that the CPU has confirmed.
    pub confirmed: u64,
    /// Duplicates that rest on the GPU's word alone.
    pub unchecked: u64,
}

impl Audit {
    /// `found` has the stored chunk that each block was matched with. `None` if a claim is wrong.
    pub(super) fn of(blocks: &[Block], found: &[Option<ChunkId>]) -> Option<Audit> {
        let claimed = (0..blocks.len()).filter(|&at| blocks[at].claim.is_some());
        let (mut duplicates, mut checked): (Vec<_>, Vec<_>) =
            claimed.partition(|&at| found[at].is_some());
        fastrand::shuffle(&mut duplicates);
        checked.extend(duplicates.drain(..duplicates.len().div_ceil(SAMPLED)));
        let is_right = |&at: &usize| blocks[at].claim == Some(Hash::Blake3.of(blocks[at].bytes));
        checked.iter().all(is_right).then_some(Audit {
            confirmed: checked.len() as u64,
            unchecked: duplicates.len() as u64,
        })
    }
}
