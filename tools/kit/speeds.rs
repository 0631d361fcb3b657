//! Times the bus, each kernel alone, and each pipeline beside the CPU.

use std::hint::black_box;

use anyhow::{Result, ensure};
use dedupfs::base::ChunkId;
use dedupfs::base::fingerprint::Hash;
use dedupfs::base::text::exact_size;
use dedupfs::chunk::offload::Work;
use dedupfs::chunk::{Algorithm, Chunker, Cpu, Device, Rule, Stretch};
use dedupfs::gpu::Gpu;
use dedupfs::gpu::tags::{Scanner, Tags};
use dedupfs::index::{Index, IndexKind};
use dedupfs::store::Settings;

use crate::direct::{ALGORITHMS, Kernels};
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
    let bus = time_the_bus(report, gpu, data, scale);
    time_each_kernel_alone(report, gpu, data, scale);
    time_cutting(report, data, scale);
    time_cutting_and_fingerprinting(report, bus, data, scale);
    report.step("search with backref", |report, name| {
        report.figures(name, time_searching(scale)?.figures());
        Ok(())
    });
}

/// Returns the bus's best speed, if it has one.
fn time_the_bus(report: &mut Report, gpu: &Gpu, data: &[u8], scale: &Scale) -> Option<f64> {
    let speeds = [scale.buffer, scale.bulk].map(|len| {
        let name = format!("bus to the GPU, copies of {}", exact_size(len as u64));
        report.speed(&name, || {
            Kernels::time_the_bus(gpu, &data[..len], scale.timing)
        })
    });
    speeds.into_iter().flatten().reduce(f64::max)
}

fn time_each_kernel_alone(report: &mut Report, gpu: &Gpu, data: &[u8], scale: &Scale) {
    for algorithm in ALGORITHMS {
        report.speed(&format!("kernel alone, {algorithm}"), || {
            let rule = Rule::new(algorithm, scale.chunk_size)?;
            Kernels::time_marking(gpu, &rule, &data[..scale.bulk], scale.timing)
        });
    }
    report.speed("kernel alone, fingerprint", || {
        Kernels::time_hashing(gpu, scale.chunk_size, &data[..scale.bulk], scale.timing)
    });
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
            let time = |device| time_chunker(algorithm, device, data, scale, Work::Cut);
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
        let time = |device| time_chunker(algorithm, device, data, scale, Work::CutAndFingerprint);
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

/// The speeds of `work` on one buffer of `data` after another, copies and waiting included. As in a
/// mount, the GPU's buffers are pinned.
fn time_chunker(
    algorithm: Algorithm,
    device: Device,
    data: &[u8],
    scale: &Scale,
    work: Work,
) -> Result<Speeds> {
    let chunker = Chunker::doing(work, algorithm, scale.chunk_size, device)?;
    let mut buffers: Vec<&[u8]> = data.chunks_exact(scale.buffer).collect();
    let pin = |bytes: &&[u8]| {
        let mut pinned = chunker.offload()?.buffer()?;
        pinned.extend_from_slice(bytes);
        Some(pinned)
    };
    let pinned: Vec<_> = buffers.iter().map_while(pin).collect();
    if !pinned.is_empty() {
        buffers = pinned.iter().map(|buffer| &buffer[..]).collect();
    }
    let speeds = Speeds::of(scale, |turn| {
        let buffer = buffers[turn % buffers.len()];
        let chunks = chunker.cut_batch(buffer, &[Stretch::of(buffer.len(), true)], 1);
        if work == Work::CutAndFingerprint && chunks.claims.is_empty() {
            for chunk in chunks.ranges {
                black_box(Hash::Blake3.of(&buffer[chunk]));
            }
        }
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
