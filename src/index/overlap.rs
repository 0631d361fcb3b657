//! Measures how much of a chunk other chunks hold, far faster than compressing against them would.
//!
//! A sketch says only that two chunks have something in common. This compares all their anchors.

use super::sketch::hash_anchors;

/// A sample of one chunk's content: a bit for each window at an anchor.
#[derive(Clone)]
pub struct Sample(Vec<u64>);

impl Sample {
    /// Samples can be compared if they were made for the same `size`, which is that of the chunk in
    /// question. About one bit in 128 is then set, so few are shared by chance.
    pub fn of(chunk: &[u8], size: usize) -> Sample {
        let mut words = vec![0; (size / 32 + 1).next_power_of_two().max(256)];
        let mask = words.len() - 1;
        hash_anchors(chunk, |hash| {
            words[(hash >> 6) as usize & mask] |= 1 << (hash & 63);
        });
        Sample(words)
    }

    pub fn windows(&self) -> u32 {
        self.0.iter().map(|word| word.count_ones()).sum()
    }

    pub fn shared_with(&self, other: &Sample) -> u32 {
        let pairs = self.0.iter().zip(&other.0);
        pairs
            .map(|(ours, theirs)| (ours & theirs).count_ones())
            .sum()
    }

    pub fn remove(&mut self, other: &Sample) {
        for (ours, theirs) in self.0.iter_mut().zip(&other.0) {
            *ours &= !theirs;
        }
    }
}
