//! Where chunking runs, and the one dispatch over this processor's instruction sets.

use std::fmt;

use serde::{Deserialize, Serialize};

#[cfg(target_arch = "x86_64")]
use super::vector::{Avx2, Avx512, Sse};
use super::{Error, Rule};

/// What finds the cuts. They are the same on each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Device {
    #[default]
    Auto,
    Gpu,
    Avx512,
    Avx2,
    Sse,
    Scalar,
}

impl fmt::Display for Device {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        super::write_choice(self, f)
    }
}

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
            #[cfg(target_arch = "x86_64")]
            Cpu::Avx512(unit) => unit.find(rule, data),
            #[cfg(target_arch = "x86_64")]
            Cpu::Avx2(unit) => unit.find(rule, data),
            #[cfg(target_arch = "x86_64")]
            Cpu::Sse(unit) => unit.find(rule, data),
            Cpu::Scalar => rule.find(data),
        };
        let max = rule.max_size();
        found.or((data.len() >= max).then_some(max))
    }
}
