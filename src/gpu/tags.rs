//! Runs the kernels of backward referencing, over a copy of the index's tags in the GPU's memory.

use std::ffi::CStr;

use super::memory::{DeviceBuffer, StagingBuffer};
use super::stream::{Argument, Launch, Step, Stream, THREADS, Transfer};
use super::{Error, Gpu};

/// The most tags in one launch, as in `kernels/backref.cu`.
pub const MAX_BATCH: usize = 4096;
/// The most positions that one launch reports.
pub const MAX_POSITIONS: usize = 2 * MAX_BATCH;
/// Tags in one copy to the GPU.
const STAGED: usize = 64 << 10;
/// Each block loads the whole batch, so it is given enough tags to repay that.
const TAGS_FOR_A_BLOCK: usize = 32 * THREADS;
const MAX_BLOCKS: usize = 4096;
const TAG: usize = size_of::<u32>();
/// The unit of both kernels' output.
const WORD: usize = size_of::<u64>();

/// An array of tags. For as long as its `generation` stays the same, tags keep their positions, and
/// new ones come only at its end.
#[derive(Clone, Copy)]
pub struct Tags<'a> {
    pub all: &'a [u32],
    pub generation: u64,
}

/// Searches one array of tags, of which it keeps a copy on the GPU.
pub struct Scanner {
    stream: Stream,
    input: StagingBuffer,
    output: StagingBuffer,
    copy: Option<DeviceBuffer>,
    copied: usize,
    generation: u64,
}

impl Scanner {
    pub fn new(gpu: &Gpu) -> Result<Scanner, Error> {
        Ok(Scanner {
            stream: Stream::new(&gpu.context)?,
            input: StagingBuffer::new(&gpu.context, STAGED * TAG)?,
            output: StagingBuffer::new(&gpu.context, (1 + MAX_POSITIONS) * WORD)?,
            copy: None,
            copied: 0,
            generation: 0,
        })
    }

    /// The positions in `tags.all[start..]` that hold, or once held, one of `wanted`, in any order.
    /// `wanted` is sorted and has no tag twice. `None` means that there are too many to report.
    pub fn positions(
        &mut self,
        tags: Tags,
        start: usize,
        wanted: &[u32],
    ) -> Result<Option<Vec<usize>>, Error> {
        let mut positions = Vec::new();
        let count = tags.all.len() - start;
        if count == 0 {
            return Ok(Some(positions));
        }
        let earlier = self
            .update(tags)?
            .address(start * TAG..tags.all.len() * TAG);
        let blocks = count.div_ceil(TAGS_FOR_A_BLOCK).min(MAX_BLOCKS);
        for batch in wanted.chunks(MAX_BATCH) {
            let arguments = [
                Argument::U32(MAX_POSITIONS as u32),
                Argument::U64(earlier),
                Argument::U64(count as u64),
            ];
            // SAFETY: the batch is neither empty nor too long, the copy has `count` tags from
            // `earlier` on, and the output has space for a count and `MAX_POSITIONS`.
            let output = unsafe {
                self.search(
                    c"find_earlier",
                    blocks,
                    batch,
                    &arguments,
                    1 + MAX_POSITIONS,
                )
            }?;
            let Some(found) = output[1..].get(..output[0] as usize) else {
                return Ok(None);
            };
            positions.extend(found.iter().map(|&position| position as usize));
        }
        Ok(Some(positions))
    }

    /// For each tag, the position of the first equal one. `None` if one launch cannot take them.
    pub fn first_equal(&mut self, batch: &[u32]) -> Result<Option<Vec<usize>>, Error> {
        if !(1..=MAX_BATCH).contains(&batch.len()) {
            return Ok(None);
        }
        let blocks = batch.len().div_ceil(THREADS);
        // SAFETY: the kernel reads the batch, and the output has a word for each of its tags.
        let first = unsafe { self.search(c"find_first_equal", blocks, batch, &[], batch.len()) }?;
        Ok(Some(first.iter().map(|&at| at as usize).collect()))
    }

    /// The first `words` of a kernel's output, of which the very first starts as zero. It takes the
    /// batch, the output, the batch's length and `arguments`.
    ///
    /// # Safety
    /// As for [`Stream::run`].
    unsafe fn search(
        &mut self,
        kernel: &'static CStr,
        blocks: usize,
        batch: &[u32],
        arguments: &[Argument],
        words: usize,
    ) -> Result<&[u64], Error> {
        self.stream.require_idle()?;
        self.input.host.values()[..batch.len()].copy_from_slice(batch);
        self.output.host.values()[0] = 0u64;
        let buffers = [&self.input.device, &self.output.device].map(Argument::start_of);
        let arguments = [
            &buffers,
            &[Argument::U32(batch.len() as u32)][..],
            arguments,
        ]
        .concat();
        let steps = vec![
            Step::Upload(Transfer::within(&self.input, size_of_val(batch))),
            Step::Upload(Transfer::within(&self.output, WORD)),
            Step::Launch(Launch {
                kernel,
                blocks,
                arguments,
            }),
            Step::Download(Transfer::within(&self.output, words * WORD)),
        ];
        // SAFETY: the caller vouches for the kernel.
        unsafe { self.stream.run(steps) }?;
        Ok(&self.output.host.values()[..words])
    }

    /// Frees the copy, so that the next array may be any other.
    pub fn forget(&mut self) -> Result<(), Error> {
        self.stream.require_idle()?;
        self.copy = None;
        self.copied = 0;
        Ok(())
    }

    /// Sends the tags that the GPU does not have yet.
    fn update(&mut self, tags: Tags) -> Result<&DeviceBuffer, Error> {
        self.stream.require_idle()?;
        let needed = size_of_val(tags.all);
        let is_outgrown = self.copy.as_ref().is_some_and(|copy| copy.len() < needed);
        if tags.generation != self.generation || is_outgrown {
            self.forget()?;
            self.generation = tags.generation;
        }
        let copy = DeviceBuffer::fit(&mut self.copy, self.stream.context(), needed)?;
        for part in tags.all[self.copied..].chunks(STAGED) {
            self.input.host.values()[..part.len()].copy_from_slice(part);
            let from = 0..size_of_val(part);
            let transfer = Transfer::new(&self.input.host, from, copy, self.copied * TAG);
            // SAFETY: the scanner has both buffers.
            unsafe { self.stream.run(vec![Step::Upload(transfer)]) }?;
            self.copied += part.len();
        }
        Ok(copy)
    }
}
