//! Compares each kernel with its reference, at awkward sizes and alignments.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::{Result, ensure};
use dedupfs::base::fingerprint::Hash;
use dedupfs::chunk::{Algorithm, Chunker, Device, MEAN_SIZES};
use dedupfs::gpu::Gpu;
use dedupfs::gpu::tags::{MAX_BATCH, Scanner, Tags};
use fastrand::Rng;

use crate::direct::{ALGORITHMS, GpuChunker, Kernels};
use crate::inputs::{Inputs, distinct_tags};
use crate::report::Report;
use crate::scale::Scale;
use crate::timing::on_threads;

/// More threads than the GPU has streams for, so that some wait and take over another's buffers.
const CROWD: usize = 9;
/// A case's first byte is up to this far past an aligned address.
const ALIGNMENTS: usize = 64;

/// Adds a row for each kernel.
pub fn run(report: &mut Report, gpu: &Arc<Gpu>, inputs: &Inputs, scale: &Scale) {
    let lengths = awkward_sizes(scale.longest_check).repeat(scale.check_rounds);
    for algorithm in ALGORITHMS {
        report.check(&format!("check {algorithm}"), || {
            check_cuts(gpu, algorithm, &lengths, &inputs.large_file)
        });
    }
    report.check("check fingerprint", || check_fingerprints(gpu, &lengths));
    // The work of a search grows with the square of its batch, which the interpreter feels.
    let batches = awkward_sizes((scale.longest_check / 128).min(MAX_BATCH));
    let batches: Vec<_> = (batches.into_iter())
        .filter(|size| (1..=MAX_BATCH).contains(size))
        .collect();
    let tags = distinct_tags(scale.indexed);
    report.check("check find_earlier", || {
        alone_and_in_a_crowd(&batches, |size, random| {
            check_find_earlier(gpu, &tags, size, random)
        })
    });
    report.check("check find_first_equal", || {
        alone_and_in_a_crowd(&batches, |size, random| {
            check_find_first_equal(gpu, &tags, size, random)
        })
    });
}

/// Each power of two up to `most`, its two neighbours, and a size between it and the one before.
fn awkward_sizes(most: usize) -> Vec<usize> {
    let powers = (0..=most.ilog2()).map(|exponent| 1 << exponent);
    let around = |power: usize| [power * 5 / 7, power - 1, power, power + 1];
    let mut sizes: Vec<_> = powers.flat_map(around).collect();
    sizes.sort_unstable();
    sizes.dedup();
    sizes
}

/// Runs `case` for each size on one thread, and again with the sizes shared among many threads.
/// Returns what was checked.
fn alone_and_in_a_crowd(
    sizes: &[usize],
    case: impl Fn(usize, &mut Rng) -> Result<()> + Sync,
) -> Result<String> {
    for threads in [1, CROWD] {
        on_threads(threads, |thread| {
            let mut random = Rng::with_seed((threads + thread) as u64);
            let mut share = sizes.iter().skip(thread).step_by(threads);
            share.try_for_each(|&size| case(size, &mut random))
        })?;
    }
    Ok(format!("{} cases on 1 and {CROWD} threads", sizes.len()))
}

fn check_cuts(
    gpu: &Arc<Gpu>,
    algorithm: Algorithm,
    lengths: &[usize],
    real: &[u8],
) -> Result<String> {
    // The smallest chunks put the most marks to the test.
    let mean_size = *MEAN_SIZES.start();
    let on_gpu = GpuChunker::new(gpu, algorithm, mean_size)?;
    let reference = Chunker::new(algorithm, mean_size, Device::Scalar)?;
    alone_and_in_a_crowd(lengths, |len, random| {
        let skip = random.usize(..ALIGNMENTS);
        let data = &patchwork(skip + len, real, random)[skip..];
        let mut expected = Vec::new();
        reference.cut(data, false, &mut expected);
        ensure!(
            on_gpu.lengths(data)? == expected,
            "the cuts of {len} bytes at offset {skip} are not the reference's"
        );
        Ok(())
    })
}

/// Each batch has a chunk of the length, and then short ones, as of small files.
fn check_fingerprints(gpu: &Gpu, lengths: &[usize]) -> Result<String> {
    let kernels = Kernels::new(gpu)?;
    alone_and_in_a_crowd(lengths, |len, random| {
        let mut end = random.usize(..ALIGNMENTS);
        let mut chunks = Vec::new();
        for len in [len, random.usize(..100), random.usize(..5000)] {
            chunks.push(end..end + len);
            end += len;
        }
        let mut data = vec![0; end];
        random.fill(&mut data);
        let expected = chunks.iter().map(|it| Hash::Blake3.of(&data[it.clone()]));
        ensure!(
            kernels
                .fingerprints(&data, &chunks)?
                .into_iter()
                .eq(expected),
            "the fingerprints of {chunks:?} are not the reference's"
        );
        Ok(())
    })
}

/// Stretches of real files, noise, one byte and short ramps, so that ties and runs fall everywhere.
fn patchwork(len: usize, real: &[u8], random: &mut Rng) -> Vec<u8> {
    let mut data = vec![0; len];
    let mut rest = &mut data[..];
    while !rest.is_empty() {
        let stretch_len = random.usize(1..5000).min(rest.len());
        let (stretch, after) = rest.split_at_mut(stretch_len);
        match random.u8(..6) {
            0 | 1 => {
                let start = random.usize(..real.len() - stretch_len);
                stretch.copy_from_slice(&real[start..][..stretch_len]);
            }
            2 | 3 => random.fill(stretch),
            4 => stretch.fill(if random.bool() { 0 } else { 0xFF }),
            _ => {
                let step = random.u8(..);
                for (at, byte) in stretch.iter_mut().enumerate() {
                    *byte = step.wrapping_mul((at % 11) as u8);
                }
            }
        }
        rest = after;
    }
    data
}

/// Looks for `size` of `tags` in a part of them, which starts at any alignment.
fn check_find_earlier(gpu: &Gpu, tags: &[u32], size: usize, random: &mut Rng) -> Result<()> {
    let start = random.usize(..ALIGNMENTS);
    let all = &tags[..random.usize(tags.len() / 2..tags.len())];
    let mut wanted = random.choose_multiple(tags.iter().copied(), size);
    wanted.sort_unstable();
    let is_wanted = |at: &usize| wanted.binary_search(&all[start + at]).is_ok();
    let expected = (0..all.len() - start).filter(is_wanted).collect();

    let earlier = Tags { all, generation: 0 };
    let mut found = Scanner::new(gpu)?.positions(earlier, start, &wanted)?;
    if let Some(found) = &mut found {
        found.sort_unstable();
    }
    ensure!(
        found == Some(expected),
        "a batch of {size} is not found where it is among tags {start} to {}",
        all.len()
    );
    Ok(())
}

/// Looks for the repeats in a batch of `size` tags.
fn check_find_first_equal(gpu: &Gpu, tags: &[u32], size: usize, random: &mut Rng) -> Result<()> {
    let batch: Vec<u32> = (0..size).map(|_| tags[random.usize(..size)]).collect();
    let mut first = HashMap::new();
    let expected = (batch.iter().enumerate())
        .map(|(at, tag)| *first.entry(tag).or_insert(at))
        .collect();
    ensure!(
        Scanner::new(gpu)?.first_equal(&batch)? == Some(expected),
        "the repeats in a batch of {size} are not found where they are"
    );
    Ok(())
}
