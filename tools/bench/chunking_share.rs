//! Measures the share of a write's CPU time that chunking takes, which is the most that a GPU could
//! save. `docs/performance.md` explains the figures.

#[allow(dead_code, reason = "this needs only a sample")]
mod data_set;
#[path = "../../tests/support/mod.rs"]
mod support;

use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Child;
use std::time::Duration;

use anyhow::Result;
use clap::Parser;
use data_set::DataSet;
use dedupfs::chunk::offload::USUAL_BUFFER;
use dedupfs::chunk::{Algorithm, Chunker, Device};
use dedupfs::store::Settings;
use nix::time::{ClockId, clock_getcpuclockid};
use nix::unistd::Pid;
use support::Site;

const SAMPLE: usize = 500_000_000;
const WRITE: usize = 1 << 20;

/// Writes data through a mount with each chunker, and prints a Markdown table
#[derive(Parser)]
struct Arguments {
    /// The files directly in it are the data
    directory: PathBuf,
    /// The vector unit that cuts
    #[arg(long, default_value = "avx2")]
    device: Device,
    /// Times to measure each figure; the least counts
    #[arg(long, default_value_t = 5)]
    rounds: usize,
    /// `cargo bench` passes this
    #[arg(long, hide = true)]
    bench: bool,
}

fn main() -> Result<()> {
    use Algorithm::*;
    let arguments = Arguments::parse();
    let data = DataSet::open(&arguments.directory)?.sample(SAMPLE)?;
    println!("| chunker | share for new data | share for duplicates |");
    println!("| --- | --- | --- |");
    for algorithm in [MinCdc, SeqCdc, SeqCdcDecreasing, Rabin, ModK] {
        let chunker = Chunker::new(algorithm, Settings::default().chunk_size, arguments.device)?;
        let flags = [
            "--chunker",
            &algorithm.to_string(),
            "--device",
            &arguments.device.to_string(),
        ];
        let mut chunking = Duration::MAX;
        let mut new = Duration::MAX;
        let mut duplicate = Duration::MAX;
        for _ in 0..arguments.rounds {
            chunking = chunking.min(time_to_cut(&chunker, &data)?);
            let [first, second] = times_to_write_twice(&flags, &data)?;
            new = new.min(first);
            duplicate = duplicate.min(second);
        }
        println!(
            "| `{algorithm}` | {:.1}% | {:.1}% |",
            100.0 * chunking.div_duration_f64(new),
            100.0 * chunking.div_duration_f64(duplicate),
        );
    }
    Ok(())
}

/// The CPU time of the chunker alone. As in a mount, it cuts a buffer that has just been filled.
fn time_to_cut(chunker: &Chunker, data: &[u8]) -> Result<Duration> {
    let mut buffer = Vec::new();
    let mut total = Duration::ZERO;
    for part in data.chunks(USUAL_BUFFER) {
        buffer.extend_from_slice(part);
        let mut lengths = Vec::new();
        let start = read(ClockId::CLOCK_THREAD_CPUTIME_ID)?;
        chunker.cut(&buffer, false, &mut lengths);
        total += read(ClockId::CLOCK_THREAD_CPUTIME_ID)? - start;
        buffer.drain(..lengths.iter().sum::<usize>());
    }
    Ok(total)
}

/// Writes to a new store.
fn times_to_write_twice(flags: &[&str], data: &[u8]) -> Result<[Duration; 2]> {
    let site = Site::new();
    let mut mount = site.mount_with_log(flags, File::create(site.outside("log"))?);
    let first = time_to_write(&mount, &site.path("first"), data);
    let second = time_to_write(&mount, &site.path("second"), data);
    site.unmount();
    mount.wait()?;
    Ok([first?, second?])
}

/// The CPU time of the writer and the mount together, in user space and in the kernel.
fn time_to_write(mount: &Child, path: &Path, data: &[u8]) -> Result<Duration> {
    let mount_clock = clock_getcpuclockid(Pid::from_raw(mount.id().try_into()?))?;
    let both = || anyhow::Ok(read(mount_clock)? + read(ClockId::CLOCK_THREAD_CPUTIME_ID)?);
    let start = both()?;
    let mut file = File::create(path)?;
    for part in data.chunks(WRITE) {
        file.write_all(part)?;
    }
    file.sync_all()?;
    Ok(both()? - start)
}

fn read(clock: ClockId) -> Result<Duration> {
    Ok(clock.now()?.into())
}
