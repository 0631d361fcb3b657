//! Data to cut, and ways to cut it, for the tests of every device.

use std::process::Command;

use dedupfs::chunk::{Algorithm, Chunker, Device};

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;

pub const CONTENT_DEFINED: [Algorithm; 5] = [
    Algorithm::SeqCdc,
    Algorithm::SeqCdcDecreasing,
    Algorithm::MinCdc,
    Algorithm::Rabin,
    Algorithm::ModK,
];

/// Bytes that no release of any crate can change.
pub fn noise(len: usize) -> Vec<u8> {
    let mut data = vec![0; len];
    blake3::Hasher::new().finalize_xof().fill(&mut data);
    data
}

/// The start of a tar of this project's sources and the system's programs.
pub fn real_tar(len: usize) -> Vec<u8> {
    let script = format!("tar -cf - src tests -C /usr bin | head -c {len}");
    let output = Command::new("sh").args(["-c", &script]).output().unwrap();
    assert_eq!(output.stdout.len(), len, "this test needs tar");
    output.stdout
}

fn periodic(period: &[u8], len: usize) -> Vec<u8> {
    period.iter().copied().cycle().take(len).collect()
}

/// Noise, runs of one byte and ramps in short stretches, so that ties and runs fall everywhere.
pub fn patchwork(len: usize) -> Vec<u8> {
    let mut dice = noise(2 * len + KIB).into_iter();
    let mut roll = || dice.next().unwrap();
    let mut data = Vec::new();
    while data.len() < len {
        let (kind, first) = (roll() % 5, roll());
        let stretch = (usize::from(roll()) * 8) >> (roll() % 10);
        data.extend((0..stretch.min(len - data.len())).map(|i| match kind {
            0 => roll(),
            1 => 126 + roll() % 4,
            2 => [0, 0xFF][usize::from(first & 1)],
            3 => first.wrapping_add((i % 9) as u8),
            _ => first.wrapping_sub((i % 7) as u8),
        }));
    }
    data
}

pub fn samples(len: usize) -> Vec<(String, Vec<u8>)> {
    let ramp: Vec<u8> = (0..=255).collect();
    let mut samples = vec![
        ("a tar".into(), real_tar(len)),
        ("noise".into(), noise(len)),
        ("patchwork".into(), patchwork(len)),
        ("zeros".into(), vec![0; len]),
        ("ones".into(), vec![0xFF; len]),
        ("a ramp".into(), periodic(&ramp, len)),
    ];
    for period in [2, 3, 7, 48, 65] {
        samples.push((format!("period {period}"), periodic(&noise(period), len)));
    }
    samples
}

pub fn reference(algorithm: Algorithm, mean: usize) -> Chunker {
    Chunker::new(algorithm, mean, Device::Scalar).unwrap()
}

pub fn cut(chunker: &Chunker, data: &[u8], last: bool, threads: usize) -> Vec<usize> {
    let mut lengths = Vec::new();
    chunker.cut_parallel(data, last, threads, &mut lengths);
    lengths
}

/// Cuts as the mount does: as each write arrives, with the uncut tail carried over.
pub fn cut_in_writes(chunker: &Chunker, data: &[u8], write: usize) -> Vec<usize> {
    let mut lengths = Vec::new();
    let mut start = 0;
    for end in (write..data.len()).step_by(write) {
        let known = lengths.len();
        chunker.cut(&data[start..end], false, &mut lengths);
        start += lengths[known..].iter().sum::<usize>();
        assert!(end - start < chunker.max_size(), "long tail: {chunker:?}");
    }
    chunker.cut(&data[start..], true, &mut lengths);
    lengths
}
