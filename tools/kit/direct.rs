//! All of the kit's use of the GPU below `Chunker`, which hides short buffers and failures by
//! giving them to the CPU.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use dedupfs::base::fingerprint::Fingerprint;
use dedupfs::chunk::offload::{Offload, Work, kernel_for};
use dedupfs::chunk::{Algorithm, Rule, Stretch};
use dedupfs::gpu::Gpu;
use dedupfs::gpu::ring::{Resident, Ring};

use crate::scale::KIB;
use crate::timing::speed;

/// The algorithms that have a kernel.
pub const ALGORITHMS: [Algorithm; 5] = [
    Algorithm::MinCdc,
    Algorithm::SeqCdc,
    Algorithm::SeqCdcDecreasing,
    Algorithm::Rabin,
    Algorithm::ModK,
];

/// Cuts on the GPU and nowhere else, however few the bytes.
pub struct GpuChunker(Offload);

impl GpuChunker {
    pub fn new(gpu: &Arc<Gpu>, algorithm: Algorithm, mean_size: usize) -> Result<GpuChunker> {
        let rule = Rule::new(algorithm, mean_size)?;
        Ok(GpuChunker(Offload::new(
            gpu.clone(),
            Work::Cut,
            algorithm,
            rule,
        )?))
    }

    /// The lengths of the chunks of `data` whose ends no later bytes could change.
    pub fn lengths(&self, data: &[u8]) -> Result<Vec<usize>> {
        let chunks = self.0.run(data, &[Stretch::of(data.len(), false)])?;
        Ok(chunks.ranges.iter().map(Range::len).collect())
    }
}

/// Runs single kernels, and single copies.
pub struct Kernels(Ring);

impl Kernels {
    pub fn new(gpu: &Gpu) -> Result<Kernels> {
        Ok(Kernels(Ring::new(gpu, KIB)?))
    }

    fn with_batch<T>(
        &self,
        data: &[u8],
        work: impl FnOnce(&mut Resident) -> Result<T>,
    ) -> Result<T> {
        let result = self.0.with_batch(data, true, |batch| Ok(work(batch)))?;
        result.context("the batch is too large")?
    }

    pub fn fingerprints(&self, data: &[u8], chunks: &[Range<usize>]) -> Result<Vec<Fingerprint>> {
        self.with_batch(data, |batch| Ok(batch.fingerprints(chunks)?))
    }

    /// The speed of `work` on a copy of `data`, which crosses the bus in the run that warms up.
    fn time<T>(
        gpu: &Gpu,
        data: &[u8],
        duration: Duration,
        work: impl Fn(&mut Resident) -> Result<T>,
    ) -> Result<f64> {
        Kernels::new(gpu)?.with_batch(data, |batch| {
            speed(duration, || work(batch).map(|_| data.len()))
        })
    }

    /// The speed of copying `data` from pinned memory to the GPU.
    pub fn time_the_bus(gpu: &Gpu, data: &[u8], duration: Duration) -> Result<f64> {
        Kernels::time(gpu, data, duration, |batch| Ok(batch.upload()?))
    }

    /// The speed of a rule's kernel, whose marks stay on the GPU.
    pub fn time_marking(gpu: &Gpu, rule: &Rule, data: &[u8], duration: Duration) -> Result<f64> {
        let kernel = kernel_for(rule).context("it has no kernel")?;
        Kernels::time(gpu, data, duration, |batch| {
            Ok(batch.first_marks(kernel, 1)?.len())
        })
    }

    /// The speed of both fingerprint kernels on chunks of about `size` bytes, at odd offsets.
    pub fn time_hashing(gpu: &Gpu, size: usize, data: &[u8], duration: Duration) -> Result<f64> {
        let starts = (0..data.len()).step_by(size + 1);
        let chunks: Vec<_> = starts.map(|at| at..data.len().min(at + size + 1)).collect();
        Kernels::time(
            gpu,
            data,
            duration,
            |batch| Ok(batch.fingerprints(&chunks)?),
        )
    }
}
