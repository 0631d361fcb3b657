//! Takes batches across the bus, as in Shredder: through a ring of lanes, so that one batch is
//! copied while kernels work on another. A batch crosses once, and stays for all its kernels.

use std::ops::Range;
use std::sync::Arc;

use crossbeam::channel::{Receiver, Sender, bounded};

use super::fingerprints::Fingerprinter;
use super::marks::{Kernel, STRIPE, TILE};
use super::memory::StagingBuffer;
use super::pinned::{PinnedBuffer, PinnedPool};
use super::stream::{Argument, Step, Stream, Transfer};
use super::{Error, Gpu};
use crate::base::fingerprint::Fingerprint;

/// How many threads can use the GPU at once.
pub const LANES: usize = 4;
/// The kernels count a batch's bytes in 32 bits.
pub const LARGEST_BATCH: usize = 1 << 30;
/// Enough for a stream of duplicates. Where batches queue up, the processor is busy compressing, and
/// one more copy hardly counts.
const PINNED_BUFFERS: usize = 2 * LANES;

/// Lanes, which threads take from the front and put back at the end.
pub struct Ring {
    take: Receiver<Lane>,
    put_back: Sender<Lane>,
    /// Comes after the lanes, whose streams may read from it.
    pool: Arc<PinnedPool>,
}

/// A stream and its buffers, which grow to what a batch needs and are then used again.
struct Lane {
    stream: Stream,
    /// A stripe of zeros, the batch in whole tiles, and a stripe that kernels may read beyond it.
    batch: Option<StagingBuffer>,
    marks: Option<StagingBuffer>,
    fingerprinter: Fingerprinter,
}

/// A batch that is on the GPU, or goes there with its first kernel.
pub struct Resident<'a> {
    stream: &'a mut Stream,
    marks: &'a mut Option<StagingBuffer>,
    fingerprinter: &'a mut Fingerprinter,
    batch: &'a StagingBuffer,
    len: usize,
    upload: Transfer,
    is_sent: bool,
}

impl Ring {
    /// A ring whose pinned buffers hold `batch_size` bytes each.
    pub fn new(gpu: &Gpu, batch_size: usize) -> Result<Ring, Error> {
        let (put_back, take) = bounded(LANES);
        for _ in 0..LANES {
            let _ = put_back.send(Lane {
                stream: Stream::new(&gpu.context)?,
                batch: None,
                marks: None,
                fingerprinter: Fingerprinter::default(),
            });
        }
        Ok(Ring {
            take,
            put_back,
            pool: Arc::new(PinnedPool::new(&gpu.context, PINNED_BUFFERS, batch_size)?),
        })
    }

    /// A buffer whose bytes go to the GPU without being copied first, unless all are in use.
    pub fn buffer(&self) -> Option<PinnedBuffer> {
        self.pool.take()
    }

    /// Has `work` run kernels on `data`. If all lanes are in use, this waits for one with `wait`,
    /// and returns `None` without. It also does for more than [`LARGEST_BATCH`].
    pub fn with_batch<T>(
        &self,
        data: &[u8],
        wait: bool,
        work: impl FnOnce(&mut Resident) -> Result<T, Error>,
    ) -> Result<Option<T>, Error> {
        let lane = match wait {
            _ if data.len() > LARGEST_BATCH => None,
            true => self.take.recv().ok(),
            false => self.take.try_recv().ok(),
        };
        let Some(mut lane) = lane else {
            return Ok(None);
        };
        let result = (lane.load(data, &self.pool)).and_then(|mut resident| work(&mut resident));
        let _ = self.put_back.send(lane);
        result.map(Some)
    }
}

impl Lane {
    fn load(&mut self, data: &[u8], pool: &PinnedPool) -> Result<Resident<'_>, Error> {
        self.stream.require_idle()?;
        let needed = STRIPE + data.len().next_multiple_of(TILE) + STRIPE;
        let is_new = self.batch.as_ref().is_none_or(|it| it.len() < needed);
        let batch = StagingBuffer::fit(&mut self.batch, self.stream.context(), needed)?;
        if is_new {
            let zeros = Step::Upload(Transfer::within(batch, batch.len()));
            // SAFETY: the lane has the buffer.
            unsafe { self.stream.run(vec![zeros]) }?;
        }
        let transfer = match pool.memory.range_of(data) {
            Some(range) => Transfer::new(&pool.memory, range, &batch.device, STRIPE),
            None => {
                batch.host.values()[..data.len()].copy_from_slice(data);
                Transfer::new(&batch.host, 0..data.len(), &batch.device, STRIPE)
            }
        };
        Ok(Resident {
            stream: &mut self.stream,
            marks: &mut self.marks,
            fingerprinter: &mut self.fingerprinter,
            batch,
            len: data.len(),
            upload: transfer,
            is_sent: false,
        })
    }
}

impl Resident<'_> {
    /// The upload, unless the batch has been sent.
    fn first_steps(&mut self) -> Vec<Step> {
        let was_sent = std::mem::replace(&mut self.is_sent, true);
        Vec::from_iter((!was_sent).then_some(Step::Upload(self.upload)))
    }

    /// Sends the batch with no kernel, even if it has been sent. This is for timing the bus.
    pub fn upload(&mut self) -> Result<(), Error> {
        self.is_sent = true;
        // SAFETY: the ring has the buffers.
        unsafe { self.stream.run(vec![Step::Upload(self.upload)]) }
    }

    /// What `kernel` makes of the batch's tiles. The marks mean nothing past the batch's end.
    pub fn marks(&mut self, kernel: Kernel) -> Result<&[u64], Error> {
        self.first_marks(kernel, usize::MAX)
    }

    /// Marks all of the batch, and fetches no more than `most` words of that.
    pub fn first_marks(&mut self, kernel: Kernel, most: usize) -> Result<&[u64], Error> {
        const WORD: usize = size_of::<u64>();
        let tiles = self.len.div_ceil(TILE);
        let words = tiles * kernel.words_for_a_tile();
        if words == 0 {
            return Ok(&[]);
        }
        let mut steps = self.first_steps();
        let marks = StagingBuffer::fit(self.marks, self.stream.context(), words * WORD)?;
        let buffers = [&self.batch.device, &marks.device].map(Argument::start_of);
        let fetched = words.min(most);
        steps.push(Step::Launch(kernel.launch(buffers, tiles)));
        steps.push(Step::Download(Transfer::within(marks, fetched * WORD)));
        // SAFETY: each block reads one tile and the stripe before it, and writes a tile's words.
        unsafe { self.stream.run(steps) }?;
        Ok(&marks.host.values()[..fetched])
    }

    /// The BLAKE3 hash of each of these ranges of the batch.
    pub fn fingerprints(&mut self, chunks: &[Range<usize>]) -> Result<Vec<Fingerprint>, Error> {
        assert!(chunks.iter().all(|chunk| chunk.end <= self.len));
        if chunks.is_empty() {
            return Ok(Vec::new());
        }
        let batch = self.batch.device.address(STRIPE..self.len + 2 * STRIPE);
        let upload = self.first_steps();
        // SAFETY: the chunks are within the batch, and a stripe follows it.
        unsafe { self.fingerprinter.run(self.stream, upload, batch, chunks) }
    }
}
