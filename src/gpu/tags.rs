//! Runs the kernels of backward referencing, over a copy of the index's tags in the GPU's memory.

use std::sync::Arc;

use super::context::Context;
use super::memory::DeviceBuffer;
use super::stream::{Argument, Launch, Stream, THREADS};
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

/// An array of tags. For as long as its `generation` stays the same, tags keep their positions, and
/// new ones come only at its end.
#[derive(Clone, Copy)]
pub struct Tags<'a> {
    pub all: &'a [u32],
    pub generation: u64,
}

/// Searches one array of tags, of which it keeps a copy on the GPU.
pub struct Scanner {
    /// Comes before `copy`, so that its work has ended when that is freed.
    stream: Stream,
    context: Arc<Context>,
    copy: Option<DeviceBuffer>,
    copied: usize,
    generation: u64,
}

impl Scanner {
    pub fn new(gpu: &Gpu) -> Result<Scanner, Error> {
        Ok(Scanner {
            stream: Stream::new(&gpu.context, STAGED * TAG, 1 + MAX_POSITIONS)?,
            context: Arc::clone(&gpu.context),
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
            self.stream.output()?[0] = 0;
            stage(&mut self.stream, batch)?;
            let arguments = [
                Argument::U32(batch.len() as u32),
                Argument::U32(MAX_POSITIONS as u32),
                Argument::U64(earlier),
                Argument::U64(count as u64),
            ];
            let launch = Launch {
                kernel: c"find_earlier",
                blocks,
                arguments: &arguments,
                input_bytes: size_of_val(batch),
                preset_words: 1,
                output_words: 1 + MAX_POSITIONS,
            };
            // SAFETY: the batch is neither empty nor too long, the copy has `count` tags from
            // `earlier` on, and the output has space for a count and `MAX_POSITIONS`.
            unsafe { self.stream.launch(launch)? };
            let output = self.stream.output()?;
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
        stage(&mut self.stream, batch)?;
        let launch = Launch {
            kernel: c"find_first_equal",
            blocks: batch.len().div_ceil(THREADS),
            arguments: &[Argument::U32(batch.len() as u32)],
            input_bytes: size_of_val(batch),
            preset_words: 0,
            output_words: batch.len(),
        };
        // SAFETY: the kernel reads the batch, and the output has a word for each of its tags.
        unsafe { self.stream.launch(launch)? };
        let first = &self.stream.output()?[..batch.len()];
        Ok(Some(first.iter().map(|&at| at as usize).collect()))
    }

    /// Frees the copy, so that the next array may be any other.
    pub fn forget(&mut self) -> Result<(), Error> {
        self.stream.output()?;
        self.copy = None;
        self.copied = 0;
        Ok(())
    }

    /// Sends the tags that the GPU does not have yet.
    fn update(&mut self, tags: Tags) -> Result<&DeviceBuffer, Error> {
        let needed = size_of_val(tags.all);
        let is_outgrown = self.copy.as_ref().is_some_and(|copy| copy.len() < needed);
        if tags.generation != self.generation || is_outgrown {
            self.forget()?;
            self.generation = tags.generation;
        }
        let copy = match &mut self.copy {
            Some(copy) => copy,
            none => {
                let capacity = tags.all.len() + tags.all.len() / 2 + STAGED;
                none.insert(DeviceBuffer::new(&self.context, capacity * TAG)?)
            }
        };
        for part in tags.all[self.copied..].chunks(STAGED) {
            let end = self.copied + part.len();
            stage(&mut self.stream, part)?;
            self.stream
                .store_input(copy, self.copied * TAG..end * TAG)?;
            self.copied = end;
        }
        Ok(copy)
    }
}

fn stage(stream: &mut Stream, tags: &[u32]) -> Result<(), Error> {
    for (slot, tag) in stream.input()?.as_chunks_mut().0.iter_mut().zip(tags) {
        *slot = tag.to_le_bytes();
    }
    Ok(())
}
