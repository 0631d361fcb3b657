//! Times the bus, each kernel alone, and each pipeline beside the CPU.

use std::hint::black_box;

use anyhow::{Result, ensure};
use dedupfs::base::ChunkId;
use dedupfs::base::fingerprint::{Fingerprint, Hash};
use dedupfs::base::text::exact_size;
use dedupfs::chunk::{Algorithm, Chunker, Cpu, Device};
use dedupfs::gpu::Gpu;
use dedupfs::gpu::tags::{Scanner, Tags};
use dedupfs::index::{Index, IndexKind};
use dedupfs::store::Settings;

use crate::direct::{self, ALGORITHMS};
use crate::inputs::{Inputs, distinct_tags};
use crate::report::{Figures, Report, Target};
use crate::scale::Scale;
use crate::timing::{Speeds, speed};

/// The fingerprints in a batch of the default chunk size.
const USUAL_BATCH: usize = 32;
/// The fingerprints in a batch that is worth searching within itself on a GPU.
const LARGE_BATCH: usize = 512;
/// A search reads this many bytes of each fingerprint.
const TAG: usize = size_of::<u32>();

/// Adds the rows of speeds, and those of their targets.
pub fn run(report: &mut Report, gpu: &Gpu, inputs: &Inputs, scale: &Scale) {
    let data = &inputs.large_file;
    let bus = time_the_bus(report, gpu, scale);
    time_each_kernel_alone(report, gpu, data, scale);
    time_cutting(report, data, scale);
    time_cutting_and_fingerprinting(report, bus, data, scale);
    report.step("search with backref", |report, name| {
        report.figures(name, time_searching(scale)?.figures());
        Ok(())
    });
}

/// Returns the bus's best speed, if it has one.
fn time_the_bus(report: &mut Report, gpu: &Gpu, scale: &Scale) -> Option<f64> {
    let speeds = [scale.buffer, scale.bulk].map(|len| {
        let name = format!("bus to the GPU, copies of {}", exact_size(len as u64));
        report.speed(&name, || speed(scale.timing, direct::bus_alone(gpu, len)?))
    });
    speeds.into_iter().flatten().reduce(f64::max)
}

fn time_each_kernel_alone(report: &mut Report, gpu: &Gpu, data: &[u8], scale: &Scale) {
    for algorithm in ALGORITHMS {
        report.speed(&format!("kernel alone, {algorithm}"), || {
            let work = direct::kernel_alone(gpu, algorithm, scale.chunk_size, &data[..scale.bulk])?;
            speed(scale.timing, work)
        });
    }
    let all = &distinct_tags(scale.bulk / TAG);
    report.speed("kernel alone, find_earlier", || {
        let mut scanner = Scanner::new(gpu)?;
        let mut wanted = all[..USUAL_BATCH].to_vec();
        wanted.sort_unstable();
        // The tags cross the bus only in the run that warms up.
        speed(scale.timing, || {
            scanner.positions(Tags { all, generation: 0 }, 0, &wanted)?;
            Ok(all.len() * TAG)
        })
    });
    report.speed("kernel and copies, find_first_equal", || {
        let mut scanner = Scanner::new(gpu)?;
        speed(scale.timing, || {
            scanner.first_equal(&all[..LARGE_BATCH])?;
            Ok(LARGE_BATCH * TAG)
        })
    });
}

fn time_cutting(report: &mut Report, data: &[u8], scale: &Scale) {
    for algorithm in ALGORITHMS {
        report.step(&format!("cut, {algorithm}"), |report, name| {
            let time = |device| time_chunker(algorithm, device, data, scale, cut);
            let speeds = Comparison::of(time)?;
            report.figures(name, speeds.figures());
            if algorithm == Algorithm::Rabin {
                let scalar = time(Device::Scalar)?;
                let figures = Figures::speeds(None, Some(scalar));
                report.figures(&format!("{name}, scalar"), figures);
                let ratio = speeds.gpu.best() / scalar.all_cores;
                let name = "Rabin / scalar on all cores";
                report.target(name, ratio, Target::AtLeast(5.0));
            }
            Ok(())
        });
    }
}

/// The targets count the GPU with one thread, as many would hide the part that the host does.
fn time_cutting_and_fingerprinting(
    report: &mut Report,
    bus: Option<f64>,
    data: &[u8],
    scale: &Scale,
) {
    report.step("cut and fingerprint", |report, name| {
        let algorithm = Settings::default().chunker;
        let time = |device| time_chunker(algorithm, device, data, scale, cut_and_fingerprint);
        let speeds = Comparison::of(time)?;
        report.figures(name, speeds.figures());
        if let Some(bus) = bus {
            let ratio = speeds.gpu.one_core / bus;
            report.target(&format!("{name} / bus"), ratio, Target::AtLeast(0.8));
        }
        let ratio = speeds.gpu.one_core / speeds.cpu.one_core;
        report.target(&format!("{name} / one core"), ratio, Target::AtLeast(5.0));
        Ok(())
    });
}

/// The lengths of the chunks of a whole buffer.
fn cut(chunker: &Chunker, buffer: &[u8]) -> Vec<usize> {
    let mut lengths = Vec::new();
    chunker.cut(buffer, true, &mut lengths);
    lengths
}

/// The work that every written byte pays for. The host fingerprints, whatever has cut.
fn cut_and_fingerprint(chunker: &Chunker, mut buffer: &[u8]) -> Vec<Fingerprint> {
    let lengths = cut(chunker, buffer).into_iter();
    let chunks = lengths.filter_map(|len| buffer.split_off(..len));
    chunks.map(|chunk| Hash::Blake3.of(chunk)).collect()
}

/// The speeds of `work` on one buffer of `data` after another, copies and waiting included.
fn time_chunker<T>(
    algorithm: Algorithm,
    device: Device,
    data: &[u8],
    scale: &Scale,
    work: fn(&Chunker, &[u8]) -> T,
) -> Result<Speeds> {
    let chunker = Chunker::new(algorithm, scale.chunk_size, device)?;
    let buffers: Vec<_> = data.chunks_exact(scale.buffer).collect();
    let speeds = Speeds::of(scale, |turn| {
        black_box(work(&chunker, buffers[turn % buffers.len()]));
        Ok(scale.buffer)
    })?;
    ensure!(chunker.device() == device, "the CPU has taken over");
    Ok(speeds)
}

/// The speeds at which a batch is compared with the tags of all earlier fingerprints.
fn time_searching(scale: &Scale) -> Result<Comparison> {
    let fingerprint = |number: usize| Hash::Blake3.of(&number.to_le_bytes());
    let batch: Vec<_> = (0..USUAL_BATCH).map(fingerprint).collect();
    Comparison::of(|device| {
        let index = Index::new(IndexKind::Backref, device);
        for number in 1..=scale.indexed {
            index.insert(&fingerprint(number), ChunkId(number as u64))?;
        }
        let speeds = Speeds::of(scale, |_| {
            black_box(index.candidates(&batch, ChunkId(0)));
            Ok(scale.indexed * TAG)
        })?;
        ensure!(index.device() == device, "the CPU has taken over");
        Ok(speeds)
    })
}

/// The same work on the GPU and on the widest vector unit.
struct Comparison {
    gpu: Speeds,
    cpu: Speeds,
}

impl Comparison {
    fn of(time: impl Fn(Device) -> Result<Speeds>) -> Result<Comparison> {
        Ok(Comparison {
            gpu: time(Device::Gpu)?,
            cpu: time(Cpu::widest().device())?,
        })
    }

    fn figures(&self) -> Figures {
        Figures::speeds(Some(self.gpu), Some(self.cpu))
    }
}
