//! Backward referencing on a GPU.

use std::hint::black_box;
use std::sync::Arc;

use parking_lot::Mutex;

use super::scan;
use crate::chunk::{Cpu, Device};
use crate::gpu::tags::{Scanner, Tags};
use crate::gpu::{Calibration, Error, Gpu, Policy};

/// Fewer tags than this, earlier or in the batch, are never worth a launch.
const FEWEST_TAGS: usize = 256;

/// A GPU that has passed the known-answer test of both kernels.
pub struct Offload {
    gpu: Arc<Gpu>,
    scanner: Mutex<Scanner>,
    policy: Policy,
}

impl Offload {
    /// What `device` calls for. `None` means that `cpu` does all the work.
    pub fn choose(device: Device, cpu: Cpu) -> Option<Offload> {
        let open = || Offload::new(Gpu::shared()?);
        let chosen = match device {
            Device::Gpu => open().map(Some),
            Device::Auto => open().and_then(|offload| offload.if_faster(cpu)),
            _ => Ok(None),
        };
        chosen.unwrap_or_else(|error| {
            error.warn_not_used();
            None
        })
    }

    pub fn new(gpu: Arc<Gpu>) -> Result<Offload, Error> {
        let mut scanner = Scanner::new(&gpu)?;
        let (all, wanted) = sample(20_001);
        let start = 7;
        let mut positions = scanner.positions(
            Tags {
                all: &all,
                generation: 0,
            },
            start,
            &wanted,
        )?;
        if let Some(positions) = &mut positions {
            positions.sort_unstable();
        }
        let batch = [&all[..200], &all[..200]].concat();
        let first: Vec<usize> = (0..200).chain(0..200).collect();
        if positions != Some(scan::places(Cpu::Scalar, &all[start..], &wanted))
            || scanner.first_equal(&batch)? != Some(first)
        {
            return Err(Error::WrongAnswer);
        }
        scanner.forget()?;
        Ok(Offload {
            gpu,
            scanner: Mutex::new(scanner),
            policy: Policy::always(FEWEST_TAGS),
        })
    }

    /// Times the GPU against `cpu`, in earlier tags a second.
    pub fn calibrate(&self, cpu: Cpu) -> Result<Calibration, Error> {
        let (all, wanted) = sample(1 << 20);
        let tags = Tags {
            all: &all,
            generation: 0,
        };
        let mut scanner = self.scanner.lock();
        scanner.forget()?;
        let calibration = Calibration::run(
            FEWEST_TAGS,
            all.len(),
            |count| drop(black_box(scan::places(cpu, &all[..count], &wanted))),
            |count| {
                scanner
                    .positions(tags, all.len() - count, &wanted)
                    .map(drop)
            },
        )?;
        scanner.forget()?;
        Ok(calibration)
    }

    /// As [`Scanner::positions`], or `None` if the CPU is to do it.
    pub fn positions(&self, tags: Tags, start: usize, wanted: &[u32]) -> Option<Vec<usize>> {
        self.offer(tags.all.len() - start, |it| {
            it.positions(tags, start, wanted)
        })
    }

    /// As [`Scanner::first_equal`], or `None` if the CPU is to do it.
    pub fn first_equal(&self, batch: &[u32]) -> Option<Vec<usize>> {
        self.offer(batch.len(), |scanner| scanner.first_equal(batch))
    }

    pub fn has_failed(&self) -> bool {
        self.gpu.has_failed()
    }

    fn if_faster(self, cpu: Cpu) -> Result<Option<Offload>, Error> {
        let policy = Policy::after(self.calibrate(cpu)?);
        Ok(policy.map(|policy| Offload { policy, ..self }))
    }

    fn offer<T>(
        &self,
        work: usize,
        job: impl FnOnce(&mut Scanner) -> Result<Option<T>, Error>,
    ) -> Option<T> {
        self.policy.offer(&self.gpu, work, 1, |wait| {
            let scanner = match wait {
                true => Some(self.scanner.lock()),
                false => self.scanner.try_lock(),
            };
            scanner.map_or(Ok(None), |mut scanner| job(&mut scanner))
        })
    }
}

/// Different tags, and a sorted batch of the usual size. Half of it is among them, the last too.
fn sample(count: u32) -> (Vec<u32>, Vec<u32>) {
    let tag = |number: u32| number.wrapping_mul(0x9E37_79B1);
    let present = (0..32).map(|step| count - 1 - step * (count / 32));
    let numbers = present.chain(count..count + 32);
    let mut wanted: Vec<u32> = numbers.map(tag).collect();
    wanted.sort_unstable();
    ((0..count).map(tag).collect(), wanted)
}
