//! Measures the time and memory of the two indexes as a store grows, which shows the size at which
//! backward referencing stops paying. See `docs/internals/measurements.md`.

use std::hint::black_box;
use std::time::Instant;

use anyhow::Result;
use clap::Parser;
use dedupfs::base::ChunkId;
use dedupfs::base::fingerprint::{Fingerprint, Hash};
use dedupfs::chunk::{Cpu, Device};
use dedupfs::gpu::Gpu;
use dedupfs::index::{Index, IndexKind};

/// What a mount looks up at once.
const BATCH_BYTES: usize = 2 << 20;
const SIZES: [u64; 6] = [1 << 14, 1 << 16, 1 << 18, 1 << 20, 1 << 22, 1 << 24];
const ROUNDS: usize = 15;

/// Times the look-up of one batch in each index, and prints a Markdown table
#[derive(Parser)]
struct Arguments {
    /// Chunks in a batch of 2 MiB
    #[arg(long, default_value_t = 32, value_parser = clap::value_parser!(u64).range(1..=2048))]
    batch: u64,
    /// `cargo bench` passes this
    #[arg(long, hide = true)]
    bench: bool,
}

fn main() -> Result<()> {
    let batch = Arguments::parse().batch;
    let indexes = indexes();
    let data = vec![1; BATCH_BYTES];
    let chunks = || data.chunks(BATCH_BYTES / batch as usize);
    let hashing = best_micros(|| {
        chunks()
            .map(|chunk| Hash::Blake3.of(chunk))
            .collect::<Vec<_>>()
    });
    println!("Fingerprinting a batch of {batch} takes {hashing:.0} µs. Looking it up, in µs:\n");

    let heads = SIZES.map(|size| size.to_string()).join(" | ");
    println!(
        "| chunks | {heads} | bytes a chunk |\n|{}",
        " --- |".repeat(SIZES.len() + 2)
    );
    for index in indexes {
        print!("| {}, {} |", index.kind(), index.device());
        let mut filled = 0;
        for size in SIZES {
            (filled + 1..=size).try_for_each(|id| index.insert(&fingerprint(id), ChunkId(id)))?;
            filled = size;
            print!(" {:.0} |", micros_for_a_batch(&index, size, batch));
        }
        println!(" {:.1} |", index.memory_bytes() as f64 / filled as f64);
    }
    Ok(())
}

/// The hashmap, and backward referencing on each device that works.
fn indexes() -> Vec<Index> {
    let gpu = Gpu::shared().inspect_err(|error| eprintln!("No GPU is measured, as {error}."));
    let devices = Cpu::available()
        .map(Cpu::device)
        .chain(gpu.is_ok().then_some(Device::Gpu));
    let index = |kind, device| Index::new(kind, device);
    let backrefs = devices.filter_map(|device| {
        Some(index(IndexKind::Backref, device)).filter(|index| index.device() == device)
    });
    std::iter::once(index(IndexKind::Hashmap, Device::Scalar))
        .chain(backrefs)
        .collect()
}

/// About half of each batch is in the index. No batch comes twice, lest a cache answer it.
fn micros_for_a_batch(index: &Index, size: u64, batch: u64) -> f64 {
    let mut random = fastrand::Rng::with_seed(size);
    best_micros(|| {
        let batch: Vec<_> = (0..batch)
            .map(|_| fingerprint(random.u64(..2 * size)))
            .collect();
        (
            index.first_equal(&batch),
            index.candidates(&batch, ChunkId(0)),
        )
    })
}

/// As random as a real one, and far quicker to make.
fn fingerprint(number: u64) -> Fingerprint {
    let mut bytes = [0; 32];
    fastrand::Rng::with_seed(number).fill(&mut bytes);
    Fingerprint(bytes)
}

/// By the clock, since a thread sleeps while it waits for a GPU.
fn best_micros<T>(mut work: impl FnMut() -> T) -> f64 {
    let time = |_| {
        let start = Instant::now();
        black_box(work());
        start.elapsed().as_secs_f64() * 1e6
    };
    (0..ROUNDS).map(time).fold(f64::INFINITY, f64::min)
}
