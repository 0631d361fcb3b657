//! Chooses how a chunk is stored against candidates for its bases. Writes, transfers and the optimizer
//! differ in the candidates that they bring and in what a delta must save, not in this.

use super::bases::{self, LoadedBase};
use crate::pack::codec::{self, Compression, Encoded, patch};
use crate::store::{Result, Uses};

/// A chunk, encoded against some of the candidates.
pub struct Delta {
    /// In the order in which its payload names them. For zstd, the closest comes last.
    pub bases: Vec<LoadedBase>,
    pub encoded: Encoded,
}

impl Delta {
    /// Against those of the candidates that are worth reading: as a patch if one has at most
    /// `longest_patch` bytes, and else with zstd. `None` if there is no candidate.
    pub fn choose(
        bytes: &[u8],
        candidates: Vec<LoadedBase>,
        longest_patch: Option<usize>,
        compression: Compression,
    ) -> Result<Option<Delta>> {
        let bases = bases::choose(bytes, candidates);
        if bases.is_empty() {
            return Ok(None);
        }
        let closest_first = |number: usize| &bases[bases.len() - 1 - number];
        let load = |number| Some(closest_first(number).bytes.clone());
        let patched = longest_patch.and_then(|most| patch::make(bytes, bases.len(), load, most));
        Ok(Some(match patched {
            Some(patch) => Delta {
                bases: (patch.uses.iter().map(|&it| closest_first(it).clone())).collect(),
                encoded: codec::packed_patch(patch.bytes)?,
            },
            None => Delta {
                encoded: codec::delta(bytes, &contents(&bases), compression)?,
                bases,
            },
        }))
    }

    pub fn uses(&self) -> Uses {
        self.bases.iter().map(|base| base.id).collect()
    }

    pub fn decodes_to(&self, bytes: &[u8]) -> bool {
        let Encoded {
            codec,
            bytes: payload,
        } = &self.encoded;
        codec::decode(*codec, payload, &contents(&self.bases), bytes.len()).as_deref()
            == Some(bytes)
    }
}

fn contents(bases: &[LoadedBase]) -> Vec<&[u8]> {
    bases.iter().map(|base| &base.bytes[..]).collect()
}
