//! Chunking on a GPU. A kernel marks the candidates in a whole buffer, and the host then walks the
//! marks and applies the minimum and maximum sizes.

mod marks;

use std::fmt;
use std::hint::black_box;
use std::iter::successors;
use std::sync::Arc;

use super::{Algorithm, Cpu, Device, MEAN_SIZES, Rule};
use crate::gpu::marks::{Kernel, Ring, SLICE};
use crate::gpu::{Calibration, Error, Gpu, Policy};
pub use marks::{Marks, kernel_for};

/// Shorter buffers, such as small files, are never worth a launch.
pub const SMALLEST_BUFFER: usize = 256 << 10;
/// About as much as a mount cuts at once.
pub const USUAL_BUFFER: usize = 2 << 20;

/// A GPU that has passed its known-answer test for one rule.
pub struct Offload {
    gpu: Arc<Gpu>,
    ring: Ring,
    rule: Rule,
    kernel: Kernel,
    policy: Policy,
}

impl Offload {
    /// What `device` calls for. `None` means that `cpu` does all the work.
    pub fn choose(
        algorithm: Algorithm,
        rule: Rule,
        device: Device,
        cpu: Cpu,
    ) -> Result<Option<Offload>, Error> {
        let open = || Offload::new(Gpu::shared()?, algorithm, rule);
        let open_if_faster = || match open()? {
            Some(offload) => offload.if_faster(cpu),
            None => Ok(None),
        };
        match device {
            Device::Gpu => open(),
            Device::Auto if marks::kernel_for(&rule).is_some() => {
                open_if_faster().or_else(|error| {
                    error.warn_not_used();
                    Ok(None)
                })
            }
            _ => Ok(None),
        }
    }

    /// Tests `gpu`, and gives it every buffer that is long enough. `None` if the rule reads no
    /// bytes, so that there is nothing to offload.
    pub fn new(gpu: Arc<Gpu>, algorithm: Algorithm, rule: Rule) -> Result<Option<Offload>, Error> {
        let Some(kernel) = marks::kernel_for(&rule) else {
            return Ok(None);
        };
        let offload = Offload {
            ring: Ring::new(&gpu, kernel)?,
            gpu,
            rule,
            kernel,
            policy: Policy::always(SMALLEST_BUFFER),
        };
        // The smallest chunks put the most marks to the test.
        let fine = Rule::new(algorithm, *MEAN_SIZES.start()).unwrap_or(rule);
        let data = sample(2 * SLICE + SLICE / 9);
        if offload.cuts_on_gpu(&fine, &data)? != cuts_on_cpu(Cpu::Scalar, &fine, &data) {
            return Err(Error::WrongAnswer);
        }
        Ok(Some(offload))
    }

    /// Times the GPU against `cpu`, in bytes a second.
    pub fn calibrate(&self, cpu: Cpu) -> Result<Calibration, Error> {
        let data = sample(USUAL_BUFFER);
        Calibration::run(
            SMALLEST_BUFFER,
            USUAL_BUFFER,
            |len| drop(black_box(cuts_on_cpu(cpu, &self.rule, &data[..len]))),
            |len| black_box(self.cuts_on_gpu(&self.rule, &data[..len])).map(drop),
        )
    }

    /// The marks of `data`, or `None` if `threads` of the CPU are to cut it: the buffer is too
    /// short, they are faster, or the GPU is busy or has failed.
    pub fn mark<'a>(&'a self, data: &'a [u8], threads: usize) -> Option<Marks<'a>> {
        let job = |wait| self.ring.mark(self.kernel, data, wait);
        let words = self.policy.offer(&self.gpu, data.len(), threads, job)?;
        Some(Marks::new(&self.rule, data, words))
    }

    pub fn has_failed(&self) -> bool {
        self.gpu.has_failed()
    }

    fn if_faster(self, cpu: Cpu) -> Result<Option<Offload>, Error> {
        let policy = Policy::after(self.calibrate(cpu)?);
        Ok(policy.map(|policy| Offload { policy, ..self }))
    }

    /// As [`cuts_on_cpu`], whatever the length of `data`. `rule` must be of this one's algorithm.
    pub fn cuts_on_gpu(&self, rule: &Rule, data: &[u8]) -> Result<Vec<usize>, Error> {
        let kernel = marks::kernel_for(rule).unwrap_or(self.kernel);
        let words = self.ring.mark(kernel, data, true)?;
        let marks = Marks::new(rule, data, words.ok_or(Error::WrongAnswer)?);
        Ok(marks.cuts().collect())
    }
}

impl fmt::Debug for Offload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Offload({:?}, {:?})", self.kernel, self.policy)
    }
}

/// The offset of every cut that `data` settles.
pub fn cuts_on_cpu(cpu: Cpu, rule: &Rule, data: &[u8]) -> Vec<usize> {
    let next_cut = |&cut: &usize| Some(cut + cpu.first_cut(rule, &data[cut..])?);
    successors(next_cut(&0), next_cut).collect()
}

/// Bytes to test and time a device on: noise, with a stretch of zeros and one of a short period.
/// They never change, so neither do their cuts.
pub fn sample(len: usize) -> Vec<u8> {
    let mut data = vec![0; len];
    blake3::Hasher::new().finalize_xof().fill(&mut data);
    for (at, byte) in data[len / 2..][..len / 64].iter_mut().enumerate() {
        *byte = if at < len / 128 { 0 } else { (at % 11) as u8 };
    }
    data
}
