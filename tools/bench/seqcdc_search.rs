//! Finds SeqCDC's parameters for each chunk size.
//!
//! For each length of run, the skip is set so that the mean chunk size comes out right, on average
//! over the samples. Of those lengths, the best is the one whose chunks best survive insertions.

use std::collections::HashSet;
use std::iter::successors;
use std::ops::Range;

use anyhow::Result;
use dedupfs::chunk::seqcdc::{Direction, SeqCdc};
use dedupfs::chunk::{Cpu, Device, MEAN_SIZES, Rule};

use crate::data_set::DataSet;

/// Bytes of each data set, and of noise, that the search uses at most.
const SAMPLE: usize = 192 << 20;

/// Chunks that are enough to know their mean size.
const ENOUGH_CHUNKS: usize = 8192;

/// Mean chunks between two insertions.
const EDIT_SPACING: usize = 10;

/// How far above the size asked for the mean may be when even the shortest skip is too long.
const TOLERATED: f64 = 1.1;

pub fn run(sets: &[DataSet]) -> Result<()> {
    let cpu = Cpu::new(Device::Auto)?;
    let mut noise = vec![0; SAMPLE];
    fastrand::Rng::with_seed(1).fill(&mut noise);
    let mut samples = vec![noise];
    for set in sets {
        samples.push(set.sample(SAMPLE)?);
    }

    println!("| mode | size | run | skip | kept | mean/size on noise, then on each set |");
    println!("| --- | --- | --- | --- | --- | --- |");
    for mean in (MEAN_SIZES.start().ilog2()..=MEAN_SIZES.end().ilog2()).map(|bits| 1 << bits) {
        let trial = Trial::new(cpu, mean, &samples);
        for direction in [Direction::Increasing, Direction::Decreasing] {
            for length in 5..=8 {
                let rule = SeqCdc {
                    length,
                    ..SeqCdc::new(direction, mean)
                };
                let Some(rule) = trial.with_fitting_skip(rule) else {
                    continue;
                };
                let (skip, kept, means) = (rule.skip_size, trial.kept(rule), trial.means(rule));
                println!(
                    "| {direction:?} | {mean} | {length} | {skip} | {kept:.3} | {means:.2?} |"
                );
            }
        }
    }
    Ok(())
}

/// The samples for one chunk size, before and after the insertions.
struct Trial<'a> {
    cpu: Cpu,
    mean: usize,
    originals: Vec<&'a [u8]>,
    edited: Vec<Vec<u8>>,
}

impl<'a> Trial<'a> {
    fn new(cpu: Cpu, mean: usize, samples: &'a [Vec<u8>]) -> Trial<'a> {
        let enough = |sample: &'a Vec<u8>| &sample[..sample.len().min(ENOUGH_CHUNKS * mean)];
        let originals: Vec<_> = samples.iter().map(enough).collect();
        let insertion = vec![b'+'; insertion_size(mean)];
        let edit =
            |data: &&[u8]| Vec::from_iter(data.chunks(EDIT_SPACING * mean)).join(&*insertion);
        let edited = originals.iter().map(edit).collect();
        Trial {
            cpu,
            mean,
            originals,
            edited,
        }
    }

    fn chunks(&self, rule: SeqCdc, data: &[u8]) -> impl Iterator<Item = Range<usize>> {
        let chunk_at = move |start: usize| {
            Some(start..start + self.cpu.first_cut(&Rule::SeqCdc(rule), &data[start..])?)
        };
        successors(chunk_at(0), move |chunk| chunk_at(chunk.end))
    }

    /// The mean chunk size of each sample, as a share of that asked for.
    fn means(&self, rule: SeqCdc) -> Vec<f64> {
        let share = |data: &&[u8]| {
            data.len() as f64 / (self.chunks(rule, data).count().max(1) * self.mean) as f64
        };
        self.originals.iter().map(share).collect()
    }

    /// Bisects for the skip. There is none if runs of this length are too rare or too common.
    fn with_fitting_skip(&self, rule: SeqCdc) -> Option<SeqCdc> {
        let with = |skip_size| SeqCdc { skip_size, ..rule };
        let samples = self.originals.len() as f64;
        let share = |skip| {
            self.means(with(skip))
                .iter()
                .product::<f64>()
                .powf(1.0 / samples)
        };
        let (mut low, mut high) = (16, self.mean);
        if share(low) > TOLERATED || share(high) < 1.0 {
            return None;
        }
        while high - low > (low / 32).max(1) {
            let middle = (low * high).isqrt().max(low + 1);
            *(if share(middle) > 1.0 {
                &mut high
            } else {
                &mut low
            }) = middle;
        }
        Some(with(low))
    }

    /// The share of bytes in chunks that the insertions leave as they were.
    fn kept(&self, rule: SeqCdc) -> f64 {
        let inserted = insertion_size(self.mean);
        let undo = |at: usize| at - at / (EDIT_SPACING * self.mean + inserted) * inserted;
        let mut kept = 0;
        for (original, edited) in self.originals.iter().zip(&self.edited) {
            let known: HashSet<_> = self.chunks(rule, original).collect();
            let unchanged = |chunk: &Range<usize>| {
                let before = undo(chunk.start)..undo(chunk.end);
                before.len() == chunk.len() && known.contains(&before)
            };
            kept += self
                .chunks(rule, edited)
                .filter(unchanged)
                .map(|c| c.len())
                .sum::<usize>();
        }
        kept as f64 / self.originals.iter().map(|data| data.len()).sum::<usize>() as f64
    }
}

/// Long enough to move the skips off the bytes that they passed over before.
fn insertion_size(mean: usize) -> usize {
    mean / 7
}
