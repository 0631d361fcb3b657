//! The GPU gives the cuts of the plain references.

use dedupfs::chunk::offload::{Offload, Work, cuts_on_cpu};
use dedupfs::chunk::{Algorithm, Chunker, Cpu, Device, Rule, Stretch};
use dedupfs::gpu::Gpu;
use dedupfs::gpu::marks::{STRIPE, TILE};
use dedupfs::gpu::ring::LANES;

use crate::gpu::standin::Driver;
use crate::support::samples::*;

/// Twice the least that goes to the GPU.
pub const BATCH: usize = 32 * TILE;

pub fn on_gpu(algorithm: Algorithm, mean: usize) -> Chunker {
    Chunker::new(algorithm, mean, Device::Gpu).unwrap()
}

/// After a failure the CPU would give the right cuts, and a test would prove nothing.
fn assert_still_on_gpu(chunker: &Chunker) {
    assert_eq!(chunker.device(), Device::Gpu, "{chunker:?}");
}

/// Checks buffers of any length, also those that a `Chunker` would keep from the GPU.
fn comparer(algorithm: Algorithm, mean: usize) -> impl Fn(&[u8]) -> Vec<usize> {
    let rule = Rule::new(algorithm, mean).unwrap();
    let offload = Offload::new(Gpu::shared().unwrap(), Work::Cut, algorithm, rule).unwrap();
    move |data| {
        let chunks = offload.run(data, &[Stretch::of(data.len(), false)]);
        let cuts: Vec<_> = chunks.unwrap().ranges.iter().map(|it| it.end).collect();
        assert!(
            cuts == cuts_on_cpu(Cpu::Scalar, &rule, data),
            "{algorithm}, {} bytes",
            data.len()
        );
        cuts
    }
}

#[test]
fn every_kind_of_data_is_cut_as_by_the_reference() {
    let _driver = Driver::load();
    let samples = samples(BATCH + 3 * TILE + 13);
    for algorithm in CONTENT_DEFINED {
        for (mean, threads) in [(KIB, 1), (5003, 7), (64 * KIB, 1)] {
            let chunker = on_gpu(algorithm, mean);
            for (name, data) in &samples {
                let expected = cut(&reference(algorithm, mean), data, true, 1);
                assert!(
                    cut(&chunker, data, true, threads) == expected,
                    "{name}, {chunker:?}"
                );
            }
            assert_still_on_gpu(&chunker);
        }
    }
}

#[test]
fn the_size_of_the_writes_changes_no_cut() {
    let _driver = Driver::load();
    let data = real_tar(5 * MIB);
    for algorithm in CONTENT_DEFINED {
        for (mean, write) in [(16 * KIB, 250_007), (64 * KIB, 2 * MIB), (MIB, 3 * MIB)] {
            let chunker = on_gpu(algorithm, mean);
            let expected = cut(&reference(algorithm, mean), &data, true, 1);
            assert!(
                cut_in_writes(&chunker, &data, write) == expected,
                "{write}, {chunker:?}"
            );
            assert_still_on_gpu(&chunker);
        }
    }
}

/// The longest comes first, so that its bytes and marks are still there behind the shorter ones.
#[test]
fn lengths_around_every_boundary_are_cut_as_by_the_reference() {
    let _driver = Driver::load();
    let data = patchwork(3 * BATCH + 1);
    for algorithm in CONTENT_DEFINED {
        let compare = comparer(algorithm, KIB);
        let around = [
            3 * BATCH,
            2 * BATCH,
            BATCH,
            TILE,
            2048,
            1536,
            512,
            STRIPE,
            64,
            1,
        ];
        let lengths = around.into_iter().flat_map(|len| [len + 1, len, len - 1]);
        let cuts = compare(&data[..TILE]);
        for len in lengths.chain(cuts.iter().flat_map(|&cut| [cut + 1, cut, cut - 1])) {
            compare(&data[..len]);
        }
    }
}

#[test]
fn a_cut_is_found_when_its_window_spans_two_blocks() {
    let _driver = Driver::load();
    let noise = noise(8 * BATCH);
    for algorithm in CONTENT_DEFINED {
        for boundary in [TILE, BATCH] {
            let compare = comparer(algorithm, boundary);
            // Rolling hashes and SeqCDC may reach the maximum size, which has no window of its own.
            let lengths = cut(&reference(algorithm, boundary), &noise, false, 1);
            let shorter = lengths.iter().position(|&len| len < 2 * boundary).unwrap();
            let found: usize = lengths[..=shorter].iter().sum();
            let window = &noise[found - 48..found];
            for end in [0, 1, 2, 3, 5, 47, 48].map(|past| boundary + past) {
                let mut data = vec![0; 2 * boundary];
                data[end - window.len()..end].copy_from_slice(window);
                assert_eq!(compare(&data)[0], end, "{algorithm}");
            }
        }
    }
}

#[test]
fn more_threads_than_the_ring_has_lanes_share_one_chunker() {
    let _driver = Driver::load();
    let data = noise(2 * MIB);
    let chunker = &on_gpu(Algorithm::MinCdc, KIB);
    std::thread::scope(|scope| {
        for data in (0..2 * LANES).map(|thread| &data[thread * 99_991..]) {
            scope.spawn(move || {
                let expected = cut(&reference(Algorithm::MinCdc, KIB), data, true, 1);
                assert!(cut(chunker, data, true, 1) == expected);
            });
        }
    });
    assert_still_on_gpu(chunker);
}

#[test]
fn chunkers_that_read_no_bytes_accept_the_gpu_and_say_that_it_does_not_run() {
    let _driver = Driver::load();
    for algorithm in [Algorithm::Fixed, Algorithm::Adaptive] {
        assert_eq!(on_gpu(algorithm, 4 * KIB).device(), Device::Scalar);
    }
}
