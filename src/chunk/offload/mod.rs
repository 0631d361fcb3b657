//! Cutting and fingerprinting on a GPU.
//!
//! A batch crosses the bus once. A kernel marks the candidates in all of it, and the host walks the
//! marks and applies the minimum and maximum sizes. The GPU then fingerprints those chunks.

mod marks;

use std::fmt;
use std::hint::black_box;
use std::iter::successors;
use std::ops::Range;
use std::sync::Arc;

use super::{Algorithm, Chunks, Cpu, Device, MEAN_SIZES, Rule, Stretch};
use crate::base::fingerprint::Hash;
use crate::gpu::fingerprints::LEAF;
use crate::gpu::ring::{Resident, Ring};
use crate::gpu::{Calibration, Error, Gpu, PinnedBuffer, Policy};
use marks::Marks;
pub use marks::kernel_for;

/// Shorter batches, such as one small file, are never worth a launch.
pub const SMALLEST_BATCH: usize = 256 << 10;

/// What a GPU is asked to do with a batch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Work {
    Cut,
    /// With BLAKE3.
    CutAndFingerprint,
}

/// A GPU that has passed its known-answer tests for one rule and one kind of work.
pub struct Offload {
    gpu: Arc<Gpu>,
    ring: Ring,
    rule: Rule,
    work: Work,
    policy: Policy,
}

impl Work {
    /// Whether a GPU would read any byte for it.
    pub fn needs_bytes(self, rule: &Rule) -> bool {
        self == Work::CutAndFingerprint || kernel_for(rule).is_some()
    }
}

impl Offload {
    /// What `device` calls for. `None` means that `cpu` does all the work.
    pub fn choose(
        work: Work,
        algorithm: Algorithm,
        rule: Rule,
        device: Device,
        cpu: Cpu,
    ) -> Result<Option<Offload>, Error> {
        let open = || Offload::new(Gpu::shared()?, work, algorithm, rule);
        match (device, work.needs_bytes(&rule)) {
            (Device::Gpu, true) => open().map(Some),
            (Device::Gpu, false) => Gpu::shared().map(|_| None),
            (Device::Auto, true) => {
                let chosen = open().and_then(|offload| offload.if_better(cpu));
                Ok(chosen.inspect_err(Error::warn_not_used).unwrap_or(None))
            }
            _ => Ok(None),
        }
    }

    /// Tests `gpu`, and gives it every batch that is long enough.
    pub fn new(
        gpu: Arc<Gpu>,
        work: Work,
        algorithm: Algorithm,
        rule: Rule,
    ) -> Result<Offload, Error> {
        let offload = Offload {
            ring: Ring::new(&gpu, rule.batch_size())?,
            gpu,
            rule,
            work,
            policy: Policy::always(SMALLEST_BATCH),
        };
        // The smallest chunks put the most marks to the test.
        let fine = Rule::new(algorithm, *MEAN_SIZES.start()).unwrap_or(rule);
        let data = sample((1 << 20) + 58_254);
        let has_passed = offload.with_batch(&data, |batch| {
            Ok(cuts_correctly(batch, &fine, &data)?
                && (work == Work::Cut || fingerprints_correctly(batch, &data)?))
        });
        match has_passed {
            Ok(true) => Ok(offload),
            Ok(false) | Err(Error::WrongFingerprint) => Err(Error::WrongAnswer),
            Err(error) => Err(error),
        }
    }

    pub fn gpu(&self) -> &Arc<Gpu> {
        &self.gpu
    }

    /// An empty buffer of a batch's size that the GPU reads by itself, if one is free.
    pub fn buffer(&self) -> Option<PinnedBuffer> {
        self.ring.buffer().filter(|_| !self.gpu.has_failed())
    }

    /// Times the whole stage on the GPU and on `cpu`, in bytes a second.
    pub fn calibrate(&self, cpu: Cpu) -> Result<Calibration, Error> {
        let mut data = self.ring.buffer().ok_or(Error::Abandoned)?;
        data.extend_from_slice(&sample(data.capacity()));
        let on_cpu = |len| {
            let mut chunks = Chunks::default();
            let cuts = cuts_on_cpu(cpu, &self.rule, &data[..len]);
            chunks.add(&Stretch::of(len, false), cuts);
            if self.work == Work::CutAndFingerprint {
                let hash = |range: &Range<usize>| Hash::Blake3.of(&data[range.clone()]);
                chunks.claims.extend(chunks.ranges.iter().map(hash));
            }
            black_box(chunks);
        };
        let on_gpu = |len| self.run(&data[..len], &[Stretch::of(len, false)]).map(drop);
        Calibration::run(SMALLEST_BATCH, data.len(), on_cpu, on_gpu)
    }

    /// The chunks of `stretches`, or `None` if `threads` of the CPU are to cut them: they are too
    /// short, the CPU is faster, or the GPU is busy or has failed.
    pub fn offer(&self, data: &[u8], stretches: &[Stretch], threads: usize) -> Option<Chunks> {
        let bytes = stretches.iter().map(|stretch| stretch.range.len()).sum();
        self.policy.offer(&self.gpu, bytes, threads, |wait| {
            let work = |batch: &mut Resident| self.chunks(batch, data, stretches);
            self.ring.with_batch(data, wait, work)
        })
    }

    /// The chunks of `stretches` from the GPU, however short they are.
    pub fn run(&self, data: &[u8], stretches: &[Stretch]) -> Result<Chunks, Error> {
        self.with_batch(data, |batch| self.chunks(batch, data, stretches))
    }

    fn with_batch<T>(
        &self,
        data: &[u8],
        work: impl FnOnce(&mut Resident) -> Result<T, Error>,
    ) -> Result<T, Error> {
        (self.ring.with_batch(data, true, work)?).ok_or(Error::WrongAnswer)
    }

    fn chunks(
        &self,
        batch: &mut Resident,
        data: &[u8],
        stretches: &[Stretch],
    ) -> Result<Chunks, Error> {
        let mut chunks = cut(batch, &self.rule, data, stretches)?;
        if self.work == Work::CutAndFingerprint {
            chunks.claims = batch.fingerprints(&chunks.ranges)?;
        }
        Ok(chunks)
    }

    fn if_better(self, cpu: Cpu) -> Result<Option<Offload>, Error> {
        let policy = Policy::after(self.calibrate(cpu)?);
        Ok(policy.map(|policy| Offload { policy, ..self }))
    }
}

/// One launch marks all stretches, since no mark that counts depends on a byte before its chunk.
fn cut(
    batch: &mut Resident,
    rule: &Rule,
    data: &[u8],
    stretches: &[Stretch],
) -> Result<Chunks, Error> {
    let words = kernel_for(rule).map_or(Ok(&[][..]), |kernel| batch.marks(kernel))?;
    let mut chunks = Chunks::default();
    for stretch in stretches {
        let data = &data[..stretch.range.end];
        chunks.add(
            stretch,
            Marks { rule, data, words }.cuts(stretch.range.start),
        );
    }
    Ok(chunks)
}

fn cuts_correctly(batch: &mut Resident, rule: &Rule, data: &[u8]) -> Result<bool, Error> {
    let chunks = cut(batch, rule, data, &[Stretch::of(data.len(), false)])?;
    let cuts = chunks.ranges.iter().map(|chunk| chunk.end);
    Ok(cuts.eq(cuts_on_cpu(Cpu::Scalar, rule, data)))
}

/// The chunks start at every alignment, and one has more leaves than a block has threads.
fn fingerprints_correctly(batch: &mut Resident, data: &[u8]) -> Result<bool, Error> {
    let lengths = (0..16)
        .map(|at| 1 + 131 * at * at)
        .chain([LEAF, 261 * LEAF]);
    let chunks: Vec<_> = lengths.zip(0..).map(|(len, at)| at..at + len).collect();
    let expected = chunks.iter().map(|it| Hash::Blake3.of(&data[it.clone()]));
    Ok(batch.fingerprints(&chunks)?.into_iter().eq(expected))
}

impl fmt::Debug for Offload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Offload({:?}, {:?})", self.work, self.policy)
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
