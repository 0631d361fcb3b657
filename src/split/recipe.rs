//! What a file is made of: parts of chunks that are named by their BLAKE3 hash, and zeros between.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use super::Error;
use crate::base::fingerprint::Hash;
use crate::chunk::Cpu;
use crate::fs::layout::{Layout, NamedExtent};
use crate::ingest::Cutter;
use crate::store::Settings;

/// Keeps a split's fingerprint apart from every other BLAKE3 hash, such as a chunk's.
const DOMAIN: &str = "dedupfs split fingerprint 1";

/// A file's extents, in order.
#[derive(Default)]
pub struct Recipe(Vec<NamedExtent>);

impl Recipe {
    /// From a mount's answers, which must name chunks by BLAKE3. `None` if one is missing.
    pub fn from_layout(len: u64, layout: impl Fn(u64) -> Option<Layout>) -> Option<Recipe> {
        let mut recipe = Recipe::default();
        let mut from = 0;
        loop {
            let extents = layout(from)?.extents;
            from = extents.last().map_or(len, end_of);
            extents.into_iter().for_each(|extent| recipe.push(extent));
            if from >= len {
                return Some(recipe);
            }
        }
    }

    /// Reads the file, and cuts it as a store with these settings would.
    pub fn read(file: &File, len: u64, settings: &Settings) -> Result<Recipe, Error> {
        let cutter = Cutter::new(settings, Cpu::widest().device())?;
        let mut recipe = Recipe::default();
        let mut data = Vec::new();
        let mut offset = 0;
        while offset < len {
            let kept = data.len();
            let left = len - offset;
            data.resize(left.min((kept + cutter.batch_size()) as u64) as usize, 0);
            file.read_exact_at(&mut data[kept..], offset + kept as u64)?;
            let is_last = data.len() as u64 == left;
            let batch = cutter.cut_on_cpu(data, offset, is_last);
            for span in batch.spans.iter().filter(|span| !span.is_hole) {
                recipe.push(NamedExtent {
                    offset: span.offset,
                    len: span.range.len() as u64,
                    chunk: Hash::Blake3.of(&batch.data[span.range.clone()]),
                    skip: 0,
                });
            }
            offset += batch.covered() as u64;
            data = batch.data[batch.covered()..].to_vec();
        }
        Ok(recipe)
    }

    /// Joins what the segments of an extent map have divided, since those do not move with the content.
    fn push(&mut self, extent: NamedExtent) {
        match self.0.last_mut() {
            Some(last)
                if (last.chunk, end_of(last)) == (extent.chunk, extent.offset)
                    && u64::from(last.skip) + last.len == u64::from(extent.skip) =>
            {
                last.len += extent.len
            }
            _ => self.0.push(extent),
        }
    }

    pub fn extents(&self) -> &[NamedExtent] {
        &self.0
    }

    fn ending_after(&self, offset: u64) -> &[NamedExtent] {
        &self.0[self.0.partition_point(|extent| end_of(extent) <= offset)..]
    }

    /// The first offset from `offset` on that is not in a hole.
    pub fn next_data(&self, offset: u64) -> Option<u64> {
        self.ending_after(offset)
            .first()
            .map(|extent| extent.offset.max(offset))
    }

    /// A hash of all that is needed to rebuild the range: its length, and for each extent its offset
    /// in the range, its chunk and its offset in that. So equal hashes mean equal bytes.
    pub fn fingerprint(&self, range: Range<u64>) -> blake3::Hash {
        let mut hasher = blake3::Hasher::new_derive_key(DOMAIN);
        hasher.update(&(range.end - range.start).to_le_bytes());
        for extent in self
            .ending_after(range.start)
            .iter()
            .take_while(|it| it.offset < range.end)
        {
            let start = extent.offset.max(range.start);
            let end = end_of(extent).min(range.end);
            let skip = u64::from(extent.skip) + (start - extent.offset);
            hasher.update(
                [start - range.start, end - start, skip]
                    .map(u64::to_le_bytes)
                    .as_flattened(),
            );
            hasher.update(&extent.chunk.0);
        }
        hasher.finalize()
    }
}

fn end_of(extent: &NamedExtent) -> u64 {
    extent.offset + extent.len
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;

    #[test]
    fn ranges_with_equal_fingerprints_have_equal_bytes() {
        let chunks = [b"abcd", b"abce"];
        let mut rng = fastrand::Rng::with_seed(1);
        let mut seen = HashMap::new();
        let mut matches = 0;
        for _ in 0..20_000 {
            let mut recipe = Recipe::default();
            let mut bytes = Vec::new();
            for _ in 0..4 {
                bytes.resize(bytes.len() + rng.usize(..2), 0);
                let chunk = chunks[rng.usize(..2)];
                let skip = rng.usize(..4);
                let part = &chunk[skip..rng.usize(skip + 1..=4)];
                let offset = bytes.len() as u64;
                let len = part.len() as u64;
                let chunk = Hash::Blake3.of(chunk);
                recipe.push(NamedExtent {
                    offset,
                    len,
                    chunk,
                    skip: skip as u32,
                });
                bytes.extend(part);
            }
            let start = rng.usize(..bytes.len());
            let end = rng.usize(start + 1..=bytes.len());
            let fingerprint = recipe.fingerprint(start as u64..end as u64);
            if let Some(earlier) = seen.insert(fingerprint, bytes[start..end].to_vec()) {
                assert_eq!(earlier, bytes[start..end]);
                matches += 1;
            }
        }
        assert!(matches > 10_000, "{matches}");
    }
}
