//! Decides which chunks the optimizer compresses together.

use crate::pack::record::ChunkHead;

/// A gap between two members weighs as much as half of the chunks in it, up to this many.
const LONGEST_GAP: u64 = 16;

/// Payloads that compress well together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Class {
    Text,
    Binary,
    Patch,
}

/// A chunk that waits for its group.
pub struct Candidate {
    pub class: Class,
    pub head: ChunkHead,
    pub payload: Vec<u8>,
}

/// From a sample. Zeros say nothing, since archives pad text with them.
pub(super) fn class_of(bytes: &[u8]) -> Class {
    let sample = bytes.iter().step_by(bytes.len() / 512 + 1);
    let binary = sample
        .filter(|byte| matches!(byte, 1..9 | 14..32 | 0xf5..))
        .count();
    if binary * 50 > bytes.len().min(512) {
        Class::Binary
    } else {
        Class::Text
    }
}

/// How much of a group a chunk takes up.
///
/// A file whose chunks lie scattered among those of many earlier writes is read from a group of each
/// write at once. Those must fit in the cache together, so gaps keep a group small.
fn weight(chunk: &Candidate, previous: Option<&Candidate>) -> usize {
    let len = chunk.payload.len();
    let distance = previous.map_or(0, |previous| previous.head.id.0.abs_diff(chunk.head.id.0));
    let gap = distance.saturating_sub(1).min(LONGEST_GAP) as usize;
    // A reader of one patch is to decode no more than it would for some plain chunks.
    (len + size_of::<ChunkHead>() + gap * len / 2).max(chunk.head.size as usize / 16)
}

/// Gathers chunks of each class until they fill a group.
#[derive(Default)]
pub struct Grouper {
    filling: [(Vec<Candidate>, usize); 3],
    full: Vec<Vec<Candidate>>,
}

impl Grouper {
    pub fn add(&mut self, chunk: Candidate, group_size: usize) {
        let (group, size) = &mut self.filling[chunk.class as usize];
        let weight = weight(&chunk, group.last());
        if *size + weight > group_size && !group.is_empty() {
            self.full.push(std::mem::take(group));
            *size = 0;
        }
        *size += weight;
        group.push(chunk);
    }

    pub fn full_groups(&self) -> usize {
        self.full.len()
    }

    pub fn take_full(&mut self) -> Vec<Vec<Candidate>> {
        std::mem::take(&mut self.full)
    }

    pub fn take_all(&mut self) -> Vec<Vec<Candidate>> {
        let Grouper { filling, mut full } = std::mem::take(self);
        full.extend(
            filling
                .into_iter()
                .map(|(group, _)| group)
                .filter(|group| !group.is_empty()),
        );
        full
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::ChunkId;
    use crate::base::fingerprint::Hash;
    use crate::pack::codec::Codec;
    use crate::pack::record::{Kind, Uses};

    fn groups_of(ids: impl Iterator<Item = u64>) -> usize {
        let mut grouper = Grouper::default();
        for id in ids {
            let payload = vec![b'a'; 64_000];
            let head = ChunkHead {
                id: ChunkId(id),
                fingerprint: Hash::Blake3.of(&payload),
                size: payload.len() as u32,
                kind: Kind::Plain,
                uses: Uses::new(),
                codec: Codec::Raw,
            };
            let class = Class::Text;
            grouper.add(
                Candidate {
                    class,
                    head,
                    payload,
                },
                4 << 20,
            );
        }
        grouper.take_all().len()
    }

    #[test]
    fn scattered_chunks_get_smaller_groups() {
        assert_eq!(groups_of(0..64), 1);
        assert!(groups_of((0..64).map(|number| number * 10)) >= 4);
    }
}
