//! Hides the ids of chunks and pages from a key that may not have all of a store.
//!
//! The key sees each id through a permutation that is drawn for its connection. So it cannot tell an
//! old chunk from a new one, and it can name only those that it was shown: of any other number, the
//! inverse is almost surely far beyond the ids that exist. That ends the connection.

use siphasher::sip::SipHasher13;

use crate::base::ChunkId;
use crate::fs::extents::Extent;
use crate::fs::snapshot::leaf;
use crate::meta::encode;
use crate::repository::Opened;
use crate::store;
use crate::store::image::{Content, Edit};
use crate::transfer::error::{Error, Result};

/// No store has this many chunks.
const PAST_ALL_IDS: u64 = 1 << 40;
const ROUNDS: u8 = 6;
const NOT_SHOWN: Error = Error::Malformed("a chunk that it has not named");

/// A Feistel network over the halves of an id. Without a key it hides nothing.
pub struct Veil(Option<SipHasher13>);

impl Veil {
    pub fn new(hides: bool) -> Result<Veil> {
        let mut key = [0; 16];
        getrandom::fill(&mut key).map_err(std::io::Error::other)?;
        Ok(Veil(hides.then(|| SipHasher13::new_with_key(&key))))
    }

    pub fn hide(&self, id: ChunkId) -> ChunkId {
        self.permute(id, 0..ROUNDS)
    }

    pub fn reveal(&self, id: ChunkId) -> Result<ChunkId> {
        let revealed = self.permute(id, (0..ROUNDS).rev());
        (revealed.0 < PAST_ALL_IDS)
            .then_some(revealed)
            .ok_or(NOT_SHOWN)
    }

    pub fn hide_opened(&self, opened: &mut Opened) {
        opened.snapshot.root = ChunkId(0);
        (opened.leaves.iter_mut()).for_each(|leaf| leaf.page = self.hide(leaf.page));
    }

    /// A leaf as the key may see it.
    pub fn hide_leaf(&self, page: &[u8]) -> store::Result<Vec<u8>> {
        let rows = leaf::renumber(leaf::rows_of_tree(page)?, |it| {
            Ok(self.hide(it.source.chunk))
        })?;
        Ok(encode(&rows))
    }

    pub fn reveal_edit(&self, edit: &mut Edit) -> Result<()> {
        if let Content::Row(value) = &mut edit.content {
            let reveal = |it: &Extent| self.reveal(it.source.chunk).map_err(|_| store::Error::Bug);
            let rows = leaf::renumber([(&edit.key[..], &value[..])], reveal);
            (_, *value) = rows.ok().and_then(|mut rows| rows.pop()).ok_or(NOT_SHOWN)?;
        }
        Ok(())
    }

    /// With the rounds in the opposite order, it is its own inverse.
    fn permute(&self, ChunkId(id): ChunkId, rounds: impl Iterator<Item = u8>) -> ChunkId {
        let Some(hasher) = &self.0 else {
            return ChunkId(id);
        };
        let (left, right) = rounds.fold(((id >> 32) as u32, id as u32), |(left, right), round| {
            let mixed = hasher.hash(&(u64::from(round) << 32 | u64::from(right)).to_le_bytes());
            (right, left ^ mixed as u32)
        });
        ChunkId(u64::from(right) << 32 | u64::from(left))
    }
}
