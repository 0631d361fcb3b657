//! All of the kit's use of the GPU below `Chunker`, which hides short buffers and failures by
//! giving them to the CPU.

use std::sync::Arc;

use anyhow::{Context, Result};
use dedupfs::chunk::offload::{Offload, kernel_for};
use dedupfs::chunk::{Algorithm, Rule};
use dedupfs::gpu::Gpu;
use dedupfs::gpu::probe::{BusProbe, KernelProbe};

/// The algorithms that have a kernel.
pub const ALGORITHMS: [Algorithm; 5] = [
    Algorithm::MinCdc,
    Algorithm::SeqCdc,
    Algorithm::SeqCdcDecreasing,
    Algorithm::Rabin,
    Algorithm::ModK,
];

/// Cuts on the GPU and nowhere else, however few the bytes.
pub struct GpuChunker {
    offload: Offload,
    rule: Rule,
}

impl GpuChunker {
    pub fn new(gpu: &Arc<Gpu>, algorithm: Algorithm, mean_size: usize) -> Result<GpuChunker> {
        let rule = Rule::new(algorithm, mean_size)?;
        let offload = Offload::new(gpu.clone(), algorithm, rule)?.context("it has no kernel")?;
        Ok(GpuChunker { offload, rule })
    }

    /// The lengths of the chunks of `data` whose ends no later bytes could change.
    pub fn lengths(&self, data: &[u8]) -> Result<Vec<usize>> {
        let cuts = self.offload.cuts_on_gpu(&self.rule, data)?;
        let starts = std::iter::once(&0).chain(&cuts);
        Ok(starts.zip(&cuts).map(|(start, end)| end - start).collect())
    }
}

/// Work that copies `len` pinned bytes to the GPU, and returns their number.
pub fn bus_alone(gpu: &Gpu, len: usize) -> Result<impl FnMut() -> Result<usize>> {
    let mut probe = BusProbe::new(gpu, len)?;
    Ok(move || Ok(probe.copy()?))
}

/// Work that runs a kernel over a copy of `data` on the GPU, and returns the number of bytes.
pub fn kernel_alone(
    gpu: &Gpu,
    algorithm: Algorithm,
    mean_size: usize,
    data: &[u8],
) -> Result<impl FnMut() -> Result<usize>> {
    let kernel = kernel_for(&Rule::new(algorithm, mean_size)?).context("it has no kernel")?;
    let mut probe = KernelProbe::new(gpu, kernel, data)?;
    Ok(move || Ok(probe.mark()?))
}
