//! Each mark of each chunking kernel is what its definition says. Cuts depend on only a few marks.

use dedupfs::chunk::mincdc;
use dedupfs::chunk::modk::{self, ModK};
use dedupfs::chunk::rabin::{self, Rabin};
use dedupfs::chunk::rolling::{RollingHash, WINDOW};
use dedupfs::gpu::Gpu;
use dedupfs::gpu::marks::{Kernel, STRIPE, TILE};
use dedupfs::gpu::ring::Ring;

use crate::gpu::standin::Driver;
use crate::support::samples::samples;

/// A kernel's marks for whole tiles of `data`.
pub fn marks_of(kernel: Kernel, data: &[u8]) -> Vec<u64> {
    let ring = Ring::new(&Gpu::shared().unwrap(), TILE).unwrap();
    let marks = ring.with_batch(data, true, |batch| Ok(batch.marks(kernel)?.to_vec()));
    marks.unwrap().unwrap()
}

pub fn rabin_kernel(threshold: u32) -> Kernel {
    Kernel::Rabin {
        threshold,
        polynomial: rabin::POLYNOMIAL,
        leaving_factor: rabin::OUTGOING[1],
    }
}

/// Compares `kernel` with what `define` makes of the windows of `len` bytes that end at each byte.
/// Before the first byte, a kernel sees zeros.
fn compare(kernel: Kernel, len: usize, define: impl Fn(&[&[u8]]) -> Vec<u64>) {
    let _open = Gpu::shared().unwrap();
    let mut samples = samples(2 * TILE);
    samples.push(("runs".into(), runs(2 * TILE)));
    for (name, data) in samples {
        let padded = [&vec![0; len - 1][..], &data].concat();
        let windows: Vec<&[u8]> = padded.windows(len).collect();
        assert!(
            marks_of(kernel, &data) == define(&windows),
            "{kernel:?} on {name}"
        );
    }
}

/// Runs of zeros and of ones. 31 bytes of ones are a multiple of K, so Modulo-K often wraps around,
/// which it hardly ever does on noise.
fn runs(len: usize) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(1);
    let bytes = [0, 0xFF].into_iter().cycle();
    let runs = bytes.flat_map(|byte| std::iter::repeat_n(byte, random.usize(1..64)));
    runs.take(len).collect()
}

/// A bit for each of 64 windows.
fn bitmap(windows: &[&[u8]], is_set: impl Fn(&[u8]) -> bool) -> u64 {
    let bits = windows
        .iter()
        .enumerate()
        .map(|(bit, window)| u64::from(is_set(window)) << bit);
    bits.sum()
}

fn compare_rolling<H: RollingHash>(kernel: Kernel, threshold: u32) {
    compare(kernel, WINDOW, |windows| {
        let reaches = |window: &[u8]| H::of(window) >= threshold;
        windows
            .chunks(64)
            .map(|windows| bitmap(windows, reaches))
            .collect()
    });
}

/// Half of all hashes reach the middle threshold, and only those of zeros miss the low one.
#[test]
fn rolling_hashes_mark_each_window_that_reaches_the_threshold() {
    let _driver = Driver::load();
    for threshold in [0, 1, modk::K / 2] {
        compare_rolling::<Rabin>(rabin_kernel(2 * threshold), 2 * threshold);
        compare_rolling::<ModK>(Kernel::ModK { threshold }, threshold);
    }
}

#[test]
fn mincdc_marks_the_first_smallest_hash_of_each_stripe() {
    let _driver = Driver::load();
    let mark = |stripe: &[&[u8]]| {
        let hashes = stripe
            .iter()
            .map(|&window| mincdc::hash(window.try_into().unwrap()));
        let (hash, offset) = hashes.zip(0u64..).min().unwrap();
        u64::from(hash.cast_unsigned()) << 32 | offset
    };
    let kernel = Kernel::MinCdc {
        multiplier: mincdc::MULTIPLIER,
    };
    compare(kernel, 4, |windows| {
        windows.chunks(STRIPE).map(mark).collect()
    });
}

#[test]
fn seqcdc_marks_each_end_of_a_run_and_each_opposing_pair() {
    let _driver = Driver::load();
    for length in [2, 5, 8, 17, STRIPE] {
        for decreasing in [false, true] {
            let follows = |a: &u8, b: &u8| if decreasing { b < a } else { b > a };
            let is_run = |window: &[u8]| window.is_sorted_by(follows);
            let opposes = |window: &[u8]| follows(&window[length - 1], &window[length - 2]);
            compare(
                Kernel::SeqCdc {
                    length: length as u32,
                    decreasing,
                },
                length,
                |windows| {
                    let words = windows.chunks(64);
                    words
                        .flat_map(|word| [bitmap(word, is_run), bitmap(word, opposes)])
                        .collect()
                },
            );
        }
    }
}
