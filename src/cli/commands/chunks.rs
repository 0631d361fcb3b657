//! `dedupfs chunks`.

use std::fmt::Write;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use anyhow::Result;
use rayon::prelude::*;

use crate::base::cores;
use crate::base::fingerprint::Hash;
use crate::chunk::{Chunker, Device};
use crate::cli::error::unusable;
use crate::cli::output;
use crate::cli::settings::ChunkFlags;

/// What each thread cuts at a time.
const SEGMENT: usize = 8 << 20;

/// Print a line for each chunk of a file: offset, length and fingerprint
#[derive(clap::Args)]
#[command(after_help = "Example:\n  dedupfs chunks backup.tar --chunker rabin --chunk-size 16K")]
pub struct Chunks {
    /// Any file, or - for standard input
    file: PathBuf,
    #[command(flatten)]
    flags: ChunkFlags,
    /// What cuts the chunks
    #[arg(long, ignore_case = true, default_value_t)]
    device: Device,
    /// How many threads cut and hash [default: one for each core]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=256))]
    threads: Option<u16>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

impl Chunks {
    pub fn run(self) -> Result<()> {
        let settings = self.flags.settings()?;
        let chunker = Chunker::new(settings.chunker, settings.chunk_size, self.device)?;
        let threads = self.threads.map_or(cores(), usize::from);
        let failed = |error| unusable(&self.file, &error);
        let mut input: Box<dyn Read> = match self.file == Path::new("-") {
            true => Box::new(io::stdin().lock()),
            false => Box::new(File::open(&self.file).map_err(failed)?),
        };
        let pool = rayon::ThreadPoolBuilder::new()
            .num_threads(threads)
            .build()?;
        let wanted = SEGMENT * threads.min(16);
        let mut data = Vec::with_capacity(wanted + chunker.max_size());
        let mut offset = 0;
        let mut out = if self.json { "{\"chunks\":[" } else { "" }.to_owned();
        loop {
            let is_last = input
                .by_ref()
                .take(wanted as u64)
                .read_to_end(&mut data)
                .map_err(failed)?
                < wanted;
            let mut lengths = Vec::new();
            chunker.cut_parallel(&data, is_last, threads, &mut lengths);
            let fingerprints = pool.install(|| fingerprints(&data, &lengths, settings.hash));
            for (length, fingerprint) in lengths.iter().zip(fingerprints) {
                let comma = if offset > 0 { "," } else { "" };
                match self.json {
                    true => write!(
                        out,
                        r#"{comma}{{"offset":{offset},"length":{length},"fingerprint":"{fingerprint}"}}"#
                    )?,
                    false => writeln!(out, "{offset} {length} {fingerprint}")?,
                }
                offset += *length as u64;
            }
            if is_last {
                return output::print(out + if self.json { "]}\n" } else { "" });
            }
            output::print(std::mem::take(&mut out))?;
            data.drain(..lengths.iter().sum::<usize>());
        }
    }
}

fn fingerprints(mut data: &[u8], lengths: &[usize], hash: Hash) -> Vec<String> {
    let chunks: Vec<&[u8]> = lengths
        .iter()
        .filter_map(|&length| data.split_off(..length))
        .collect();
    chunks
        .par_iter()
        .map(|chunk| hash.hex(&hash.of(chunk)))
        .collect()
}
