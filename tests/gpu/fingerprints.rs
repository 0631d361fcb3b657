//! The PTX that ships agrees with the `blake3` crate.

use std::ops::Range;

use dedupfs::base::fingerprint::{Fingerprint, Hash};
use dedupfs::chunk::{Algorithm, Device};
use dedupfs::gpu::Gpu;
use dedupfs::gpu::fingerprints::LEAF;
use dedupfs::gpu::ring::Ring;
use dedupfs::ingest::{Buffer, Cutter, FilePart, Span};
use dedupfs::store::Settings;

use crate::gpu::standin::Driver;
use crate::support::samples::*;

const BLOCK: usize = 64;

pub fn fingerprints_of(data: &[u8], chunks: &[Range<usize>]) -> Vec<Fingerprint> {
    let ring = Ring::new(&Gpu::shared().unwrap(), KIB).unwrap();
    let fingerprints = ring.with_batch(data, true, |batch| batch.fingerprints(chunks));
    fingerprints.unwrap().unwrap()
}

fn compare(chunks: impl Iterator<Item = Range<usize>>) {
    let chunks: Vec<_> = chunks.collect();
    let data = noise(chunks.iter().map(|chunk| chunk.end).max().unwrap());
    let found = fingerprints_of(&data, &chunks);
    assert_eq!(found.len(), chunks.len());
    for (chunk, found) in chunks.iter().zip(found) {
        let expected = blake3::hash(&data[chunk.clone()]);
        assert_eq!(found.0, *expected.as_bytes(), "{chunk:?}");
    }
}

fn around(len: usize) -> [usize; 3] {
    [len - 1, len, len + 1]
}

#[test]
fn every_short_length_and_each_block_boundary_at_every_alignment() {
    let _driver = Driver::load();
    let lengths = (0..2 * BLOCK).chain((2..=2 * LEAF / BLOCK).flat_map(|it| around(it * BLOCK)));
    compare(lengths.flat_map(|len| (0..16).map(move |at| at..at + len)));
}

#[test]
fn lengths_around_each_leaf_boundary() {
    let _driver = Driver::load();
    let lengths = (1..=66).flat_map(|leaves| around(leaves * LEAF));
    compare(lengths.zip(0..).map(|(len, at)| at..at + len));
}

/// A block has 128 threads, and the longest chunk of any chunker has 2,048 leaves.
#[test]
fn lengths_around_each_subtree_boundary_and_beyond_the_longest_chunk() {
    let _driver = Driver::load();
    let leaves = [96, 127, 128, 129, 192, 255, 256, 257, 384, 512, 1024, 2048];
    let lengths = leaves.into_iter().flat_map(|it| around(it * LEAF));
    compare((lengths.chain([5 * MIB + 3]).zip(0..)).map(|(len, at)| at..at + len));
}

#[test]
fn a_batch_of_many_files_is_cut_and_fingerprinted_at_once_as_each_is_on_the_cpu() {
    let driver = Driver::load();
    let mut random = fastrand::Rng::with_seed(1);
    let mut data = Vec::new();
    let mut parts = Vec::new();
    for file in real_tar(MIB).chunks(4000) {
        let start = data.len();
        data.extend(&file[..random.usize(..=file.len())]);
        data.extend(
            (random.u8(..30) == 0)
                .then_some([0; 40_000])
                .iter()
                .flatten(),
        );
        parts.push(FilePart {
            range: start..data.len(),
            offset: random.u64(..3) * 1000,
            is_last: random.u8(..10) > 0,
        });
    }
    for chunker in CONTENT_DEFINED.into_iter().chain([Algorithm::Fixed]) {
        let settings = Settings {
            chunker,
            chunk_size: KIB,
            ..Settings::default()
        };
        let cutter = Cutter::new(&settings, Device::Gpu).unwrap();
        driver.reset("");
        let batch = cutter.cut(Buffer::Heap(data.clone()), &parts);
        assert!(driver.count(c"cuLaunchKernel") <= 3);

        let alone = |part: &FilePart| {
            let bytes = data[part.range.clone()].to_vec();
            cutter.cut_on_cpu(bytes, part.offset, part.is_last).spans
        };
        let expected: Vec<Span> = parts.iter().flat_map(alone).collect();
        let shape = |span: &Span| (span.offset, span.range.len(), span.is_hole);
        let is_same = batch.spans.iter().map(shape).eq(expected.iter().map(shape));
        assert!(is_same, "{chunker}");
        for span in batch.spans.iter().filter(|span| !span.is_hole) {
            assert_eq!(span.claim, Some(Hash::Blake3.of(&data[span.range.clone()])));
        }
    }
}

#[test]
fn sha1_stays_on_the_cpu() {
    let _driver = Driver::load();
    let settings = Settings {
        hash: Hash::Sha1,
        ..Settings::default()
    };
    let cutter = Cutter::new(&settings, Device::Gpu).unwrap();
    let data = noise(MIB);
    let part = FilePart::whole(&data, 0, true);
    let batch = cutter.cut(Buffer::Heap(data), &[part]);
    assert_eq!(cutter.chunker().device(), Device::Gpu);
    assert!(batch.spans.len() > 10 && batch.spans.iter().all(|it| it.claim.is_none()));
}
