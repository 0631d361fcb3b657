//! Cuts depend on the bytes and the settings alone, and never change.

mod support;

use std::io::Write;

use clap::ValueEnum;
use dedupfs::chunk::{Algorithm, Chunker, Cpu, Device, Error};
use support::samples::*;

fn on_every_device(algorithm: Algorithm, mean: usize) -> Vec<Chunker> {
    let chunker = |cpu: Cpu| Chunker::new(algorithm, mean, cpu.device()).unwrap();
    Cpu::available().map(chunker).collect()
}

/// Each algorithm with those of `means` that it accepts.
fn settings(means: &[usize]) -> Vec<(Algorithm, usize)> {
    let mut all = vec![(Algorithm::Adaptive, 4 * KIB)];
    for algorithm in CONTENT_DEFINED.into_iter().chain([Algorithm::Fixed]) {
        all.extend(means.iter().map(|&mean| (algorithm, mean)));
    }
    all
}

#[test]
fn every_device_and_thread_count_gives_the_cuts_of_the_reference() {
    for device in [Device::Avx512, Device::Avx2, Device::Sse] {
        if Cpu::new(device).is_err() {
            // Written past the test harness, which would hide it.
            writeln!(
                std::io::stderr(),
                "not tested: this processor has no {device}"
            )
            .unwrap();
        }
    }
    for (name, data) in samples(2 * MIB + 13) {
        for (algorithm, mean) in settings(&[KIB, 5003, 64 * KIB]) {
            let expected = cut(&reference(algorithm, mean), &data, true, 1);
            assert_eq!(expected.iter().sum::<usize>(), data.len());
            for chunker in on_every_device(algorithm, mean) {
                for threads in [1, 7] {
                    let lengths = cut(&chunker, &data, true, threads);
                    assert!(
                        lengths == expected,
                        "{name}, {threads} threads, {chunker:?}"
                    );
                }
            }
        }
    }
}

#[test]
fn every_mean_size_cuts_alike_everywhere_and_within_its_limits() {
    let data = real_tar(6 * MIB);
    let means: Vec<usize> = (10..20).map(|bits| (3 << (bits - 1)) + 1).collect();
    for (algorithm, mean) in settings(&[&means[..], &[MIB]].concat()) {
        let reference = reference(algorithm, mean);
        let data = &data[..data.len().min(128 * mean)];
        let expected = cut(&reference, data, false, 1);
        assert!(algorithm == Algorithm::Adaptive || reference.max_size() <= 2 * mean);
        let limits = mean / 2..=reference.max_size();
        assert!(expected.iter().all(|length| limits.contains(length)));
        for chunker in on_every_device(algorithm, mean) {
            assert!(cut(&chunker, data, false, 7) == expected, "{chunker:?}");
        }
    }
}

#[test]
fn the_size_of_the_writes_changes_no_cut() {
    for (name, data) in samples(300 * KIB) {
        for (algorithm, mean) in settings(&[KIB, 16 * KIB]) {
            for (write, len) in [(1, 3 * KIB), (511, 40 * KIB), (10_007, data.len())] {
                let expected = cut(&reference(algorithm, mean), &data[..len], true, 1);
                for chunker in on_every_device(algorithm, mean) {
                    let lengths = cut_in_writes(&chunker, &data[..len], write);
                    assert!(
                        lengths == expected,
                        "{name}, writes of {write}, {chunker:?}"
                    );
                }
            }
        }
    }
}

/// Every length up to past the largest chunk meets each limit, vector, block and stripe boundary.
#[test]
fn streams_of_every_short_length_cut_alike_everywhere() {
    for data in [noise(2200), patchwork(2200), vec![0; 2200]] {
        for (algorithm, mean) in settings(&[KIB]) {
            let reference = reference(algorithm, mean);
            let chunkers = on_every_device(algorithm, mean);
            for len in 0..=data.len() {
                let expected = cut(&reference, &data[..len], true, 1);
                assert_eq!(expected.iter().sum::<usize>(), len);
                assert!(!expected.contains(&0));
                for chunker in &chunkers {
                    let lengths = cut(chunker, &data[..len], true, 7);
                    assert_eq!(lengths, expected, "{len} bytes, {chunker:?}");
                }
            }
        }
    }
}

#[test]
fn a_lone_cut_is_found_at_every_distance_from_the_start() {
    let data = noise(64 * KIB);
    for algorithm in CONTENT_DEFINED {
        let reference = reference(algorithm, KIB);
        let chunkers = on_every_device(algorithm, KIB);
        let max = reference.max_size();
        let first = cut(&reference, &data, true, 1)[0];
        assert!(first < max, "{algorithm} found no cut in the content");
        let ending = &data[first - 48..first];
        for distance in 0..max + 2 {
            let mut data = vec![0; 2 * max];
            data[distance..][..ending.len()].copy_from_slice(ending);
            let expected = cut(&reference, &data, true, 1);
            for chunker in &chunkers {
                let lengths = cut(chunker, &data, true, 1);
                assert_eq!(lengths, expected, "at {distance}, {chunker:?}");
            }
        }
    }
}

/// Stores already hold these cuts. With others, what is written again would match nothing in them.
#[test]
fn cuts_never_change() {
    let data = [noise(5 * MIB), patchwork(3 * MIB)].concat();
    let digest = |algorithm| {
        let mut hasher = blake3::Hasher::new();
        for mean in (10..=20).map(|bits| 1 << bits).chain([5003, 100_000]) {
            let chunker = Chunker::new(algorithm, mean, Device::Auto).unwrap();
            let lengths = cut(&chunker, &data, true, 1);
            hasher.update(format!("{lengths:?}").as_bytes());
        }
        hasher.finalize().to_hex()[..16].to_owned()
    };
    let pinned = [
        "89c102ebfcb33c37",
        "233134bf117708f2",
        "38eebeca31749514",
        "73f9fc2c8a86bb9f",
        "99d62cf2d2861858",
    ];
    assert_eq!(CONTENT_DEFINED.map(digest), pinned);
}

#[test]
fn fixed_and_adaptive_cut_whole_blocks_and_the_rest() {
    let data = noise(300 * KIB);
    let lengths = |algorithm, size| cut(&reference(algorithm, size), &data, true, 1);
    assert_eq!(
        lengths(Algorithm::Fixed, 100_000),
        [100_000, 100_000, 100_000, 7200]
    );
    assert_eq!(
        lengths(Algorithm::Adaptive, 4 * KIB),
        [128 * KIB, 128 * KIB, 44 * KIB]
    );
}

#[test]
fn noise_is_cut_near_the_size_asked_for() {
    let data = noise(192 * MIB);
    for algorithm in CONTENT_DEFINED {
        // SeqCDC's parameters are a compromise, as real data has other odds of a run than noise.
        let near = match algorithm {
            Algorithm::SeqCdc | Algorithm::SeqCdcDecreasing => 0.6..1.2,
            _ => 0.9..1.1,
        };
        for mean in (10..=20).map(|bits| 1 << bits).chain([5003, 100_000]) {
            let data = &data[..data.len().min(1000 * mean)];
            let chunker = Chunker::new(algorithm, mean, Device::Auto).unwrap();
            let share = data.len() as f64 / (cut(&chunker, data, true, 1).len() * mean) as f64;
            assert!(near.contains(&share), "{share} of {mean} with {algorithm}");
        }
    }
}

#[test]
fn the_cuts_come_back_after_an_insertion() {
    let data = noise(4 * MIB);
    for inserted in [3, 5000] {
        let shifted = [&vec![b'+'; inserted], &data[..]].concat();
        for algorithm in CONTENT_DEFINED {
            let chunker = Chunker::new(algorithm, 16 * KIB, Device::Auto).unwrap();
            let [before, after] = [&data, &shifted].map(|data| cut(&chunker, data, true, 1));
            assert!(
                after.ends_with(&before[20..]),
                "{algorithm}, {inserted} bytes"
            );
        }
    }
}

#[test]
fn sizes_out_of_range_are_refused() {
    for algorithm in CONTENT_DEFINED.into_iter().chain([Algorithm::Fixed]) {
        for mean in [0, KIB - 1, MIB + 1, usize::MAX] {
            let result = Chunker::new(algorithm, mean, Device::Auto);
            assert!(matches!(result, Err(Error::SizeOutOfRange(_))));
        }
    }
    for smallest in [0, 512, 3 * KIB, 256 * KIB] {
        let result = Chunker::new(Algorithm::Adaptive, smallest, Device::Auto);
        assert!(matches!(result, Err(Error::AdaptiveSize(_))));
    }
}

#[test]
fn a_chunker_names_the_device_that_really_runs() {
    let device = |algorithm, asked| Chunker::new(algorithm, KIB, asked).unwrap().device();
    assert_ne!(device(Algorithm::MinCdc, Device::Auto), Device::Auto);
    for asked in Cpu::available().map(Cpu::device) {
        assert_eq!(device(Algorithm::MinCdc, asked), asked);
        assert_eq!(device(Algorithm::Fixed, asked), Device::Scalar);
    }
}

#[test]
fn names_are_the_same_on_the_command_line_and_in_json() {
    fn names<T: ValueEnum + ToString + serde::Serialize>() -> String {
        let name = |choice: &T| {
            assert_eq!(serde_json::json!(choice), choice.to_string());
            choice.to_string()
        };
        let names: Vec<_> = T::value_variants().iter().map(name).collect();
        names.join(" ")
    }
    assert_eq!(
        names::<Algorithm>(),
        "seqcdc seqcdc-decreasing mincdc rabin modk fixed adaptive"
    );
    assert_eq!(names::<Device>(), "auto gpu avx512 avx2 sse scalar");
}
