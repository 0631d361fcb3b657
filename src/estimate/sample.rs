//! Tells how much some parts will shrink together, by trying only as many as that takes.

use std::collections::{BTreeMap, BTreeSet};

use crate::store::Result;

/// How many parts are tried first. Each further round doubles that.
const FIRST_ROUND: usize = 16;
/// The standard error that is good enough, as a share of the result.
const TOLERANCE: f64 = 0.015;
/// Where the first point lies among all bytes. A third is as far from both ends in every round.
const FIRST_POINT: f64 = 1.0 / 3.0;

/// The sum of the parts' new sizes, where `try_out` gives those for the parts at some positions.
///
/// Points are spread evenly over the bytes of all parts, and the part at each point is tried. Parts
/// that are alike should be neighbours, since the error is judged by how much neighbours differ.
pub fn new_total(
    sizes: &[u64],
    mut try_out: impl FnMut(&[usize]) -> Result<Vec<u64>>,
) -> Result<u64> {
    let ends = sizes.iter().scan(0, |end, size| {
        *end += size;
        Some(*end)
    });
    let ends: Vec<u64> = ends.collect();
    let total = ends.last().map_or(0.0, |&end| end as f64);
    let mut tried = BTreeMap::new();
    let mut try_new = |tried: &mut BTreeMap<usize, u64>, parts: BTreeSet<usize>| -> Result<()> {
        let new = Vec::from_iter(parts.into_iter().filter(|it| !tried.contains_key(it)));
        tried.extend(new.iter().copied().zip(try_out(&new)?));
        Ok(())
    };

    let mut points = FIRST_ROUND;
    while points < sizes.len() {
        let offset = (FIRST_POINT * points as f64).fract();
        let byte = |point| ((point as f64 + offset) / points as f64 * total) as u64;
        let part = |point| ends.partition_point(|&end| end <= byte(point));
        let parts: Vec<usize> = (0..points).map(part).collect();
        try_new(&mut tried, parts.iter().copied().collect())?;
        let ratio = |part: &usize| tried[part] as f64 / sizes[*part] as f64;
        let (mean, error) = mean_and_error(&Vec::from_iter(parts.iter().map(ratio)));
        if error <= mean * TOLERANCE {
            return Ok((mean * total) as u64);
        }
        points *= 2;
    }
    try_new(&mut tried, (0..sizes.len()).collect())?;
    Ok(tried.values().sum())
}

/// The mean of a systematic sample, and its standard error by successive differences.
fn mean_and_error(values: &[f64]) -> (f64, f64) {
    let count = values.len() as f64;
    let steps = values.windows(2).map(|pair| (pair[1] - pair[0]).powi(2));
    let variance = steps.sum::<f64>() / (2.0 * (count - 1.0));
    (
        values.iter().sum::<f64>() / count,
        (variance / count).sqrt(),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The result over the truth, and how many were tried, for parts that keep so many percent.
    fn outcome(seed: u64, count: usize, percent: std::ops::Range<u64>) -> (f64, usize) {
        let mut random = fastrand::Rng::with_seed(seed);
        let sizes: Vec<u64> = (0..count).map(|_| random.u64(1000..1_000_000)).collect();
        let shrunk = |size: &u64| size * random.u64(percent.clone()) / 100;
        let truth: Vec<u64> = sizes.iter().map(shrunk).collect();
        let mut tried = 0;
        let total = new_total(&sizes, |parts| {
            tried += parts.len();
            Ok(parts.iter().map(|&part| truth[part]).collect())
        });
        (
            total.unwrap() as f64 / truth.iter().sum::<u64>() as f64,
            tried,
        )
    }

    #[test]
    fn few_parts_are_all_tried() {
        assert_eq!(outcome(1, FIRST_ROUND, 10..100), (1.0, FIRST_ROUND));
        assert_eq!(new_total(&[], |_| Ok(Vec::new())).unwrap(), 0);
    }

    #[test]
    fn the_more_the_parts_differ_the_more_are_tried() {
        for seed in 0..20 {
            let (alike, few) = outcome(seed, 10_000, 70..75);
            let (unlike, many) = outcome(seed, 10_000, 10..100);
            assert!((alike - 1.0).abs() < 0.05 && (unlike - 1.0).abs() < 0.05);
            assert!(few == FIRST_ROUND && (256..=2048).contains(&many), "{many}");
        }
    }
}
