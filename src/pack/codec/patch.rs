//! Patches: a chunk as copies from its bases, with a few new bytes between them.
//!
//! zstd has to hash all of a prefix before it can match any of it, and that was a quarter of the
//! time of writing new versions. Most such chunks differ from their bases in a few places, and
//! comparing and searching finds those at the speed of memory. Any other chunk is given up quickly,
//! and left to zstd.

use std::ops::{Deref, Range};

use memchr::memmem;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

/// How many bytes must agree for a copy to go on after bytes that were replaced in place.
const LEAST_RESUMED: usize = 12;
const MOST_REPLACED: usize = 64;
/// What is searched for when the bytes have moved, and how far past the change it is taken.
const NEEDLE: usize = 32;
const NEEDLES_AT: [usize; 3] = [8, 128, 512];
/// How far past the last copy it is looked for first, and how often all of the bases are searched.
const NEARBY: usize = 4096;
const MOST_SEARCHES: usize = 24;

#[derive(Serialize, Deserialize)]
struct Step<'a> {
    #[serde(with = "serde_bytes")]
    new: &'a [u8],
    copied: u32,
    /// Four times the distance from where the last copy would have gone on, plus the base's number.
    jump: i64,
}

/// An encoded patch.
pub struct Patch {
    pub bytes: Vec<u8>,
    /// The positions in the given bases of those that it uses, in the order that it numbers them.
    pub uses: SmallVec<[usize; 3]>,
}

/// The same bytes start at `at` in the chunk and at `from` in a base.
#[derive(Clone, Copy)]
struct Match {
    at: usize,
    base: usize,
    from: usize,
}

/// `base` gives each of the `count` bases when it is first needed, the most promising at 0. `None`
/// if the patch would take more than `most` bytes.
pub fn make<B: Deref<Target: Deref<Target = [u8]>>>(
    chunk: &[u8],
    count: usize,
    base: impl FnMut(usize) -> Option<B>,
    most: usize,
) -> Option<Patch> {
    let mut search = Search {
        chunk,
        load: base,
        bases: (0..count.min(4)).map(|_| None).collect(),
        searches: 0,
    };
    let mut patch = Patch {
        bytes: Vec::new(),
        uses: SmallVec::new(),
    };
    let mut last = Match {
        at: 0,
        base: 0,
        from: 0,
    };
    while last.at < chunk.len() {
        let mut step = Step {
            new: &chunk[last.at..],
            copied: 0,
            jump: 0,
        };
        let mut next = Match {
            at: chunk.len(),
            ..last
        };
        let found = search
            .in_place(last)
            .or_else(|| search.nearby(last))
            .or_else(|| search.moved(last));
        if let Some(found) = found {
            let len = common_prefix(&chunk[found.at..], &search.base(found.base)[found.from..]);
            if !patch.uses.contains(&found.base) {
                patch.uses.push(found.base);
            }
            let number = patch.uses.iter().position(|&used| used == found.base)?;
            let distance = found.from as i64 - (last.from + found.at - last.at) as i64;
            step = Step {
                new: &chunk[last.at..found.at],
                copied: len as u32,
                jump: distance * 4 + number as i64,
            };
            next = Match {
                at: found.at + len,
                from: found.from + len,
                ..found
            };
        }
        if patch.bytes.len() + step.new.len() > most {
            return None;
        }
        patch.bytes = postcard::to_extend(&step, patch.bytes).ok()?;
        last = next;
    }
    (!patch.uses.is_empty()).then_some(patch)
}

/// `None` unless the patch makes exactly `size` bytes.
pub fn apply(mut patch: &[u8], bases: &[&[u8]], size: usize) -> Option<Vec<u8>> {
    let mut chunk = crate::base::bytes::buffer(size);
    let mut from = 0usize;
    while !patch.is_empty() {
        let step: Step;
        (step, patch) = postcard::take_from_bytes(patch).ok()?;
        if chunk.len() + step.new.len() + step.copied as usize > size {
            return None;
        }
        chunk.extend_from_slice(step.new);
        if step.copied > 0 {
            from = from
                .checked_add(step.new.len())?
                .checked_add_signed((step.jump >> 2) as isize)?;
            let base = bases.get((step.jump & 3) as usize)?;
            chunk.extend_from_slice(base.get(from..)?.get(..step.copied as usize)?);
            from += step.copied as usize;
        }
    }
    (chunk.len() == size).then_some(chunk)
}

struct Search<'a, B, F> {
    chunk: &'a [u8],
    load: F,
    bases: Vec<Option<Option<B>>>,
    searches: usize,
}

impl<B: Deref<Target: Deref<Target = [u8]>>, F: FnMut(usize) -> Option<B>> Search<'_, B, F> {
    /// One that cannot be had is empty.
    fn base(&mut self, number: usize) -> &[u8] {
        let slot = self.bases.get_mut(number);
        let base = slot.and_then(|slot| slot.get_or_insert_with(|| (self.load)(number)).as_ref());
        base.map_or(&[], |base| base)
    }

    /// Where the last copy can go on, if the bytes in between were only replaced.
    fn in_place(&mut self, last: Match) -> Option<Match> {
        let chunk = &self.chunk[last.at..];
        let base = self.base(last.base).get(last.from..)?;
        let mut windows = chunk
            .windows(LEAST_RESUMED)
            .zip(base.windows(LEAST_RESUMED))
            .take(MOST_REPLACED);
        let skipped = windows.position(|(ours, theirs)| ours == theirs)?;
        Some(Match {
            at: last.at + skipped,
            from: last.from + skipped,
            ..last
        })
    }

    /// Where the chunk goes on shortly after the last copy, if some bytes were added or removed.
    fn nearby(&mut self, last: Match) -> Option<Match> {
        let within = last.from..last.from + NEARBY;
        NEEDLES_AT
            .into_iter()
            .find_map(|ahead| self.find(last, ahead, last.base, within.clone()))
    }

    /// Where it goes on in any of the bases. This takes far longer, and most often finds nothing.
    fn moved(&mut self, last: Match) -> Option<Match> {
        for ahead in NEEDLES_AT {
            self.searches += 1;
            if self.searches > MOST_SEARCHES {
                return None;
            }
            // `nearby` has been through what lies between these. A needle may reach into that.
            let later = last.from + NEARBY - NEEDLE..usize::MAX;
            let own = [later, 0..last.from + NEEDLE].map(|within| (last.base, within));
            let others = (0..self.bases.len()).filter(|&base| base != last.base);
            let found = own
                .into_iter()
                .chain(others.map(|base| (base, 0..usize::MAX)))
                .find_map(|(base, within)| self.find(last, ahead, base, within));
            if found.is_some() {
                return found;
            }
        }
        None
    }

    /// Searches part of a base for the bytes that lie `ahead` of the last copy's end in the chunk,
    /// and follows them back as far as they agree.
    fn find(
        &mut self,
        last: Match,
        ahead: usize,
        number: usize,
        within: Range<usize>,
    ) -> Option<Match> {
        let (passed, rest) = self.chunk[last.at..].split_at_checked(ahead)?;
        let needle = rest.get(..NEEDLE)?;
        let base = self.base(number);
        let haystack = base.get(within.start..within.end.min(base.len()))?;
        let found = within.start + memmem::find(haystack, needle)?;
        let before = passed.iter().rev().zip(base[..found].iter().rev());
        let back = before.take_while(|(ours, theirs)| ours == theirs).count();
        Some(Match {
            at: last.at + ahead - back,
            base: number,
            from: found - back,
        })
    }
}

fn common_prefix(a: &[u8], b: &[u8]) -> usize {
    let blocks = a
        .chunks_exact(128)
        .zip(b.chunks_exact(128))
        .take_while(|(a, b)| a == b)
        .count();
    let rest = a[blocks * 128..].iter().zip(&b[blocks * 128..]);
    blocks * 128 + rest.take_while(|(a, b)| a == b).count()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn noise(rng: &mut fastrand::Rng, len: usize) -> Vec<u8> {
        (0..len).map(|_| rng.u8(..)).collect()
    }

    #[test]
    fn a_chunk_edited_across_two_bases_is_a_small_patch_that_leaves_out_the_third() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..300 {
            let bases = [(); 3].map(|()| noise(&mut rng, 20_000));
            let mut chunk = [
                &bases[2][rng.usize(..15_000)..],
                &bases[0][..rng.usize(5000..20_000)],
            ]
            .concat();
            for _ in 0..5 {
                let at = rng.usize(..chunk.len() - 40);
                let removed = rng.usize(..40);
                let added = rng.usize(..40);
                chunk.splice(at..at + removed, noise(&mut rng, added));
            }
            let patch = make(&chunk, 3, |number| Some(&bases[number]), 1000).unwrap();
            assert_eq!(patch.uses[..], [2, 0]);
            assert_eq!(
                apply(&patch.bytes, &[&bases[2], &bases[0]], chunk.len()),
                Some(chunk)
            );
        }
    }

    #[test]
    fn a_long_insertion_is_passed_without_reading_another_base() {
        let mut rng = fastrand::Rng::with_seed(3);
        let base = noise(&mut rng, 20_000);
        let chunk = [&base[..9000], &noise(&mut rng, 300), &base[9100..]].concat();
        let load = |number| {
            assert_eq!(number, 0);
            Some(&base)
        };
        let patch = make(&chunk, 3, load, 320).unwrap();
        assert_eq!(apply(&patch.bytes, &[&base], chunk.len()), Some(chunk));
    }

    #[test]
    fn unlike_data_gives_no_patch_and_a_malformed_patch_gives_no_chunk() {
        let mut rng = fastrand::Rng::with_seed(2);
        let base = noise(&mut rng, 5000);
        let chunk = noise(&mut rng, 5000);
        assert!(make(&chunk, 1, |_| Some(&base), 500).is_none());
        for len in (0..20_000).map(|round| round % 24) {
            assert_eq!(apply(&noise(&mut rng, len), &[&base], 5001), None);
        }
    }
}
