//! Runs the BLAKE3 kernels of `kernels/fingerprint.cu` over the chunks of a batch.
//!
//! A stale or misplaced fingerprint would pass for a duplicate. So each result names its launch and
//! the bytes that it was made of, and is refused unless those are what was asked for.

use std::ops::Range;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use bytemuck::{Pod, Zeroable};
use cudarc::driver::sys::CUdeviceptr;

use super::Error;
use super::memory::{DeviceBuffer, StagingBuffer};
use super::stream::{Argument, Launch, Step, Stream, THREADS, Transfer};
use crate::base::fingerprint::Fingerprint;

/// Bytes that one GPU thread hashes.
pub const LEAF: usize = 1024;

/// It starts at random, since the GPU's memory may still hold another process's results.
static NEXT_NONCE: LazyLock<AtomicU32> = LazyLock::new(|| fastrand::u32(..).into());

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Chunk {
    offset: u32,
    length: u32,
    first_leaf: u32,
    leaves: u32,
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Answer {
    fingerprint: [u8; 32],
    /// The first kernel's nonce, the chunk's offset and length, and the second kernel's nonce.
    stamp: [u32; 4],
}

/// The buffers that the kernels need beside the batch.
#[derive(Default)]
pub(super) struct Fingerprinter {
    chunks: Option<StagingBuffer>,
    leaves: Option<DeviceBuffer>,
    answers: Option<StagingBuffer>,
}

impl Fingerprinter {
    /// Does `steps`, and then fingerprints `ranges` of the batch, of which there is at least one.
    ///
    /// # Safety
    /// As for [`Stream::run`]. The batch must have the ranges, and 80 bytes after the last.
    pub unsafe fn run(
        &mut self,
        stream: &mut Stream,
        mut steps: Vec<Step>,
        batch: CUdeviceptr,
        ranges: &[Range<usize>],
    ) -> Result<Vec<Fingerprint>, Error> {
        let context = stream.context();
        let count = ranges.len();
        let [chunk_bytes, answer_bytes] =
            [size_of::<Chunk>(), size_of::<Answer>()].map(|it| it * count);
        let chunks = StagingBuffer::fit(&mut self.chunks, context, chunk_bytes)?;
        let leaf_count = describe(ranges, chunks.host.values());
        let leaf_bytes = leaf_count * size_of::<Fingerprint>();
        let leaves = DeviceBuffer::fit(&mut self.leaves, context, leaf_bytes)?;
        let answers = StagingBuffer::fit(&mut self.answers, context, answer_bytes)?;

        let nonce = NEXT_NONCE.fetch_add(1, Relaxed);
        let buffers = [&chunks.device, leaves, &answers.device].map(Argument::start_of);
        let shared = [&buffers[..], &[Argument::U32(nonce)]].concat();
        let input = [Argument::U64(batch), Argument::U32(count as u32)];
        steps.extend([
            Step::Upload(Transfer::within(chunks, chunk_bytes)),
            Step::Launch(Launch {
                kernel: c"fingerprint_leaves",
                blocks: leaf_count.div_ceil(THREADS),
                arguments: [&shared[..], &input].concat(),
            }),
            Step::Launch(Launch {
                kernel: c"fingerprint_roots",
                blocks: count,
                arguments: shared,
            }),
            Step::Download(Transfer::within(answers, answer_bytes)),
        ]);
        // SAFETY: the caller vouches for the batch, and the buffers fit the chunks and their leaves.
        unsafe { stream.run(steps) }?;

        let check = |(range, answer): (&Range<usize>, &Answer)| {
            let stamp = [nonce, range.start as u32, range.len() as u32, nonce];
            (answer.stamp == stamp).then_some(Fingerprint(answer.fingerprint))
        };
        let answers: &[Answer] = answers.host.values();
        let fingerprints: Option<_> = ranges.iter().zip(answers).map(check).collect();
        fingerprints.ok_or(Error::WrongFingerprint)
    }
}

/// Fills in a chunk for each range, and returns how many leaves they have together.
fn describe(ranges: &[Range<usize>], chunks: &mut [Chunk]) -> usize {
    let mut first_leaf = 0;
    for (chunk, range) in chunks.iter_mut().zip(ranges) {
        let leaves = range.len().div_ceil(LEAF).max(1) as u32;
        *chunk = Chunk {
            offset: range.start as u32,
            length: range.len() as u32,
            first_leaf,
            leaves,
        };
        first_leaf += leaves;
    }
    first_leaf as usize
}
