//! Tests and times each device, and explains the choice of `--device auto`.

use std::collections::BTreeMap;
use std::hint::black_box;
use std::sync::Arc;
use std::time::Instant;

use serde::Serialize;

use crate::base::text;
use crate::chunk::offload::{Offload, Work, cuts_on_cpu, sample};
use crate::chunk::{self, Algorithm, Cpu, Device, MEAN_SIZES, Rule};
use crate::gpu::{self, Calibration, Description, Gpu};
use crate::index;
use crate::store::Settings;

/// The chunkers that are timed.
pub const ALGORITHMS: [Algorithm; 4] = [
    Algorithm::MinCdc,
    Algorithm::SeqCdc,
    Algorithm::Rabin,
    Algorithm::ModK,
];

const SAMPLE: usize = 2 << 20;

/// The sum of the offsets of all their cuts in the sample, at the smallest mean size.
const KNOWN_ANSWER: u64 = 8_682_821_171;

/// The keys are those of `dedupfs devices --json`.
#[derive(Serialize)]
pub struct Survey {
    pub chosen: Device,
    pub reason: String,
    pub devices: Vec<Trial>,
}

/// How one device has done.
#[derive(Serialize)]
pub struct Trial {
    pub device: Device,
    /// A GPU's model.
    pub name: Option<String>,
    pub passed: bool,
    pub error: Option<String>,
    /// By chunker, on one core or with the copies to and from the GPU.
    pub bytes_per_second: BTreeMap<String, u64>,
}

impl Trial {
    fn new(device: Device, name: Option<String>, speeds: Result<Vec<f64>, String>) -> Trial {
        let error = speeds.clone().err();
        let speeds = speeds.into_iter().flatten().map(|speed| speed as u64);
        let bytes_per_second = ALGORITHMS
            .iter()
            .map(Algorithm::to_string)
            .zip(speeds)
            .collect();
        Trial {
            device,
            name,
            passed: error.is_none(),
            error,
            bytes_per_second,
        }
    }
}

/// Runs the tests, and says which device a mount with these settings would choose.
pub fn survey(settings: Settings) -> Result<Survey, chunk::Error> {
    let rules = |mean| {
        ALGORITHMS
            .iter()
            .map(|&it| Rule::new(it, mean))
            .collect::<Result<Vec<_>, _>>()
    };
    let fine = rules(*MEAN_SIZES.start())?;
    let usual = rules(settings.chunk_size)?;
    let data = sample(SAMPLE);
    let mut devices = Vec::new();
    for cpu in Cpu::available() {
        let cuts = fine.iter().flat_map(|rule| cuts_on_cpu(cpu, rule, &data));
        let speeds = match cuts.map(|cut| cut as u64).sum() {
            KNOWN_ANSWER => Ok(usual
                .iter()
                .map(|rule| speed_on_cpu(cpu, rule, &data))
                .collect()),
            sum => Err(format!("its cuts add up to {sum}, not {KNOWN_ANSWER}")),
        };
        devices.push(Trial::new(cpu.device(), None, speeds));
    }

    // As in `Gpu::shared`, the first GPU that opens is the one that counts.
    let mut first = None;
    let listed = gpu::list();
    for description in listed.iter().flatten() {
        let timed = Gpu::open(description).and_then(|gpu| {
            let timed = time_gpu(&gpu, &usual, settings.chunker);
            first.get_or_insert_with(|| timed.clone().map(|(_, stage)| stage));
            timed
        });
        let speeds = timed.map(|(speeds, _)| speeds).map_err(|it| it.to_string());
        devices.push(Trial::new(Device::Gpu, Some(name_of(description)), speeds));
    }

    let cpu = Cpu::widest().device();
    let (chosen, reason) = match (listed, first) {
        (Err(error), _) => (cpu, format!("it is the widest unit, and {error}")),
        (_, Some(Ok(stage))) => match stage.gpu_wins_from {
            Some(len) => (
                Device::Gpu,
                format!(
                    "it beats {cpu} from {} on, and frees {:.0}% of its time",
                    text::size(len as u64),
                    100.0 * stage.freed
                ),
            ),
            None if stage.gpu_speed > stage.cpu_speed => {
                (cpu, "the GPU frees too little of its time".to_owned())
            }
            None => (cpu, "it outruns the GPU and its bus".to_owned()),
        },
        _ => (
            cpu,
            "it is the widest unit, and the GPU cannot be used".to_owned(),
        ),
    };
    Ok(Survey {
        chosen,
        reason,
        devices,
    })
}

fn speed_on_cpu(cpu: Cpu, rule: &Rule, data: &[u8]) -> f64 {
    let speed = |_| {
        let start = Instant::now();
        black_box(cuts_on_cpu(cpu, rule, data));
        data.len() as f64 / start.elapsed().as_secs_f64()
    };
    (0..3).map(speed).fold(0.0, f64::max)
}

/// The speed of each chunker, and the whole stage of the `default` one with its fingerprints.
/// Making an `Offload` runs the known-answer test of its kernels.
fn time_gpu(
    gpu: &Arc<Gpu>,
    rules: &[Rule],
    default: Algorithm,
) -> Result<(Vec<f64>, Calibration), gpu::Error> {
    index::Offload::new(gpu.clone())?;
    let calibrate = |work, at: usize| {
        Offload::new(gpu.clone(), work, ALGORITHMS[at], rules[at])?.calibrate(Cpu::widest())
    };
    let default = ALGORITHMS.iter().position(|&it| it == default);
    let stage = calibrate(Work::CutAndFingerprint, default.unwrap_or_default())?;
    let speeds = (0..rules.len()).map(|at| Ok(calibrate(Work::Cut, at)?.gpu_speed));
    Ok((speeds.collect::<Result<_, _>>()?, stage))
}

fn name_of(
    Description {
        name,
        capability: (major, minor),
        ..
    }: &Description,
) -> String {
    format!(
        "{}, compute capability {major}.{minor}",
        text::printable(name)
    )
}
