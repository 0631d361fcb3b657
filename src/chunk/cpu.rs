//! The one dispatch over this processor's instruction sets.

#[cfg(target_arch = "x86_64")]
use super::vector::{Avx2, Avx512, Sse};
use super::{Device, Error, Rule};

/// An instruction set that this processor is known to have.
#[derive(Clone, Copy, Debug)]
pub enum Cpu {
    #[cfg(target_arch = "x86_64")]
    Avx512(Avx512),
    #[cfg(target_arch = "x86_64")]
    Avx2(Avx2),
    #[cfg(target_arch = "x86_64")]
    Sse(Sse),
    Scalar,
}

impl Cpu {
    /// All that this processor has, the widest first.
    pub fn available() -> impl Iterator<Item = Cpu> {
        let detected = [
            #[cfg(target_arch = "x86_64")]
            Avx512::detect().map(Cpu::Avx512),
            #[cfg(target_arch = "x86_64")]
            Avx2::detect().map(Cpu::Avx2),
            #[cfg(target_arch = "x86_64")]
            Sse::detect().map(Cpu::Sse),
            Some(Cpu::Scalar),
        ];
        detected.into_iter().flatten()
    }

    pub fn widest() -> Cpu {
        Cpu::available().next().unwrap_or(Cpu::Scalar)
    }

    /// The one named, or else the widest, which also does what a GPU leaves.
    pub fn new(device: Device) -> Result<Cpu, Error> {
        Cpu::available()
            .find(|cpu| matches!(device, Device::Auto | Device::Gpu) || device == cpu.device())
            .ok_or(Error::DeviceMissing(device))
    }

    pub fn device(self) -> Device {
        match self {
            #[cfg(target_arch = "x86_64")]
            Cpu::Avx512(_) => Device::Avx512,
            #[cfg(target_arch = "x86_64")]
            Cpu::Avx2(_) => Device::Avx2,
            #[cfg(target_arch = "x86_64")]
            Cpu::Sse(_) => Device::Sse,
            Cpu::Scalar => Device::Scalar,
        }
    }

    /// The length of the first chunk of `data`. `None` means that `data` ends too soon to tell,
    /// and is shorter than the maximum size; if the stream ends there too, it is the last chunk.
    pub fn first_cut(self, rule: &Rule, data: &[u8]) -> Option<usize> {
        let found = match self {
            // SAFETY: `simd` proves that the processor has the instruction set.
            #[cfg(target_arch = "x86_64")]
            Cpu::Avx512(simd) => unsafe { find_on_avx512(simd, rule, data) },
            // SAFETY: `simd` proves that the processor has the instruction set.
            #[cfg(target_arch = "x86_64")]
            Cpu::Avx2(simd) => unsafe { find_on_avx2(simd, rule, data) },
            // SAFETY: `simd` proves that the processor has the instruction set.
            #[cfg(target_arch = "x86_64")]
            Cpu::Sse(simd) => unsafe { find_on_sse(simd, rule, data) },
            Cpu::Scalar => rule.find(data),
        };
        let max = rule.max_size();
        found.or((data.len() >= max).then_some(max))
    }
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx512f,avx512bw,bmi1,bmi2,popcnt")]
fn find_on_avx512(simd: Avx512, rule: &Rule, data: &[u8]) -> Option<usize> {
    rule.find_with(simd, data)
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
fn find_on_avx2(simd: Avx2, rule: &Rule, data: &[u8]) -> Option<usize> {
    rule.find_with(simd, data)
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "sse4.1,popcnt")]
fn find_on_sse(simd: Sse, rule: &Rule, data: &[u8]) -> Option<usize> {
    rule.find_with(simd, data)
}
