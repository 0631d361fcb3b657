//! Measures each chunker's speed on one core, mean chunk size and savings, beside the crates
//! `fastcdc` and `mincdc` and a plain read of memory. See `docs/internals/measurements.md`.

mod data_set;
mod seqcdc_search;

use std::collections::HashSet;
use std::hint::black_box;
use std::path::PathBuf;

use anyhow::Result;
use clap::Parser;
use data_set::DataSet;
use dedupfs::chunk::{Algorithm, Chunker, Cpu};
use nix::errno::Errno;

/// Bytes on which speed is measured: far more than any cache holds.
const SPEED_SAMPLE: usize = 240_000_000;

/// Compares the chunkers on data sets, and prints a Markdown table for each
#[derive(Parser)]
struct Arguments {
    /// Each is a data set: the files directly in it, less their holes
    #[arg(required = true)]
    directories: Vec<PathBuf>,
    /// The mean chunk size to ask for
    #[arg(long, default_value = "64K", value_parser = parse_size)]
    chunk_size: usize,
    /// Times to measure each speed; the best counts
    #[arg(long, default_value_t = 5)]
    rounds: usize,
    /// Search for SeqCDC's parameters instead
    #[arg(long)]
    search_seqcdc: bool,
    /// `cargo bench` passes this
    #[arg(long, hide = true)]
    bench: bool,
}

fn parse_size(text: &str) -> Result<usize> {
    Ok(parse_size::Config::new()
        .with_binary()
        .parse_size(text)?
        .try_into()?)
}

/// Gives the lengths of the chunks of a whole file.
type Cut = Box<dyn Fn(&[u8]) -> Vec<usize>>;

/// A chunker under test.
struct Entrant {
    name: String,
    /// Its forms by name, the fastest first. All give the same cuts.
    forms: Vec<(String, Cut)>,
}

fn main() -> Result<()> {
    let arguments = Arguments::parse();
    let sets = arguments
        .directories
        .iter()
        .map(|directory| DataSet::open(directory));
    let sets = sets.collect::<Result<Vec<_>>>()?;
    if arguments.search_seqcdc {
        return seqcdc_search::run(&sets);
    }
    let entrants = entrants(arguments.chunk_size)?;
    sets.iter()
        .try_for_each(|set| report(set, &entrants, arguments.rounds))
}

fn entrants(mean: usize) -> Result<Vec<Entrant>> {
    use Algorithm::*;
    let mut all = Vec::new();
    for algorithm in [MinCdc, SeqCdc, SeqCdcDecreasing, Rabin, ModK, Fixed] {
        let mut forms = Vec::new();
        for cpu in Cpu::available() {
            let chunker = Chunker::new(algorithm, mean, cpu.device())?;
            if chunker.device() != cpu.device() {
                continue;
            }
            let cut: Cut = Box::new(move |data| {
                let mut lengths = Vec::new();
                chunker.cut(data, true, &mut lengths);
                lengths
            });
            forms.push((cpu.device().to_string(), cut));
        }
        all.push(Entrant {
            name: algorithm.to_string(),
            forms,
        });
    }

    let peer = |name: &str, cut: Cut| Entrant {
        name: name.into(),
        forms: vec![("own".into(), cut)],
    };
    let limits = dedupfs::chunk::mincdc::MinCdc::new(mean);
    let mincdc = move |data: &[u8]| {
        let hash = mincdc::MinCdcHash4::new();
        let chunks = mincdc::SliceChunker::new(data, limits.min, limits.max, hash);
        chunks.map(|chunk| chunk.len()).collect()
    };
    // The limits of Rabin and SeqCDC, so that it skips as much of each chunk as they do.
    let fastcdc = move |data: &[u8]| {
        let chunks = fastcdc::v2020::FastCDC::new(data, mean / 2, mean, mean * 2);
        chunks.map(|chunk| chunk.length).collect()
    };
    all.push(peer("crate mincdc", Box::new(mincdc)));
    all.push(peer("crate fastcdc", Box::new(fastcdc)));
    Ok(all)
}

fn report(set: &DataSet, entrants: &[Entrant], rounds: usize) -> Result<()> {
    let mut tallies: Vec<Tally> = entrants.iter().map(|_| Tally::default()).collect();
    for file in set.files() {
        let data = file?;
        for (entrant, tally) in entrants.iter().zip(&mut tallies) {
            tally.add(&data, &entrant.forms[0].1(&data));
        }
    }

    let sample = set.sample(SPEED_SAMPLE)?;
    let mut read = Best::default();
    let mut speeds: Vec<_> = entrants
        .iter()
        .map(|e| vec![Best::default(); e.forms.len()])
        .collect();
    // Each round tries them all, so that a busy spell does not fall on one alone.
    for _ in 0..rounds {
        read.measure(&sample, read_memory)?;
        let forms = entrants.iter().flat_map(|entrant| &entrant.forms);
        for ((_, cut), best) in forms.zip(speeds.iter_mut().flatten()) {
            best.measure(&sample, cut)?;
        }
    }

    println!(
        "\n{set}: {} MB; memory is read at {:.1} GB/s\n",
        tallies[0].bytes / 1_000_000,
        read.0
    );
    println!("| chunker | mean KiB | saved | GB/s |\n| --- | --- | --- | --- |");
    for ((entrant, tally), speeds) in entrants.iter().zip(&tallies).zip(&speeds) {
        let named = entrant.forms.iter().zip(speeds);
        let speeds: Vec<_> = named
            .map(|((form, _), best)| format!("{form} {:.2}", best.0))
            .collect();
        let mean = tally.bytes as f64 / tally.chunks as f64 / 1024.0;
        let saved = 100.0 * (1.0 - tally.unique_bytes as f64 / tally.bytes as f64);
        println!(
            "| {} | {mean:.1} | {saved:.1}% | {} |",
            entrant.name,
            speeds.join(", ")
        );
    }
    Ok(())
}

/// What a store that shares only exact duplicates would hold.
#[derive(Default)]
struct Tally {
    seen: HashSet<blake3::Hash>,
    chunks: usize,
    bytes: usize,
    unique_bytes: usize,
}

impl Tally {
    fn add(&mut self, mut data: &[u8], lengths: &[usize]) {
        for &length in lengths {
            let (chunk, rest) = data.split_at(length);
            data = rest;
            self.chunks += 1;
            self.bytes += length;
            if self.seen.insert(blake3::hash(chunk)) {
                self.unique_bytes += length;
            }
        }
    }
}

/// The most GB yet for a second of CPU time, which other programs disturb less than the clock.
#[derive(Clone, Default)]
struct Best(f64);

impl Best {
    fn measure<T>(&mut self, data: &[u8], work: impl Fn(&[u8]) -> T) -> Result<()> {
        let start = cpu_seconds()?;
        black_box(work(black_box(data)));
        self.0 = self
            .0
            .max(data.len() as f64 / 1e9 / (cpu_seconds()? - start));
        Ok(())
    }
}

fn cpu_seconds() -> Result<f64> {
    let mut time = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    // SAFETY: the call writes only to `time`.
    Errno::result(unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut time) })?;
    Ok(time.tv_sec as f64 + time.tv_nsec as f64 / 1e9)
}

/// Loads every byte, and does too little with it to slow that down.
fn read_memory(data: &[u8]) -> u8 {
    data.iter().fold(0, |sum, byte| sum ^ byte)
}
