//! Runs the kernels of backward referencing, over a copy of the index's tags in the GPU's memory.

use std::sync::Arc;

use super::driver::Context;
use super::lane::{Argument, DeviceBuffer, Lane, THREADS};
use super::{Error, Gpu};

/// The most tags in one launch, as in `kernels/backref.cu`.
pub const MAX_BATCH: usize = 4096;
/// The most places that one launch reports.
pub const MAX_PLACES: usize = 2 * MAX_BATCH;
/// Tags in one copy to the GPU.
const STAGED: usize = 64 << 10;
/// Each block loads the whole batch, so it is given enough tags to repay that.
const TAGS_FOR_A_BLOCK: usize = 32 * THREADS;
const MAX_BLOCKS: usize = 4096;
const TAG: usize = size_of::<u32>();

/// An array of tags. For as long as its `edition` stays the same, tags keep their places, and new
/// ones come only at its end.
#[derive(Clone, Copy)]
pub struct Tags<'a> {
    pub all: &'a [u32],
    pub edition: u64,
}

pub struct Scanner {
    /// Comes before `copy`, so that its work has ended when that is freed.
    lane: Lane,
    context: Arc<Context>,
    copy: Option<DeviceBuffer>,
    copied: usize,
    edition: u64,
}

impl Scanner {
    pub fn new(gpu: &Gpu) -> Result<Scanner, Error> {
        Ok(Scanner {
            lane: Lane::new(&gpu.context, STAGED * TAG, 1 + MAX_PLACES)?,
            context: Arc::clone(&gpu.context),
            copy: None,
            copied: 0,
            edition: 0,
        })
    }

    /// The places in `tags.all[start..]` that hold, or once held, one of `wanted`, in any order.
    /// `wanted` is sorted and has no tag twice. `None` means that there are too many to report.
    pub fn places(
        &mut self,
        tags: Tags,
        start: usize,
        wanted: &[u32],
    ) -> Result<Option<Vec<usize>>, Error> {
        let mut places = Vec::new();
        let count = tags.all.len() - start;
        if count == 0 {
            return Ok(Some(places));
        }
        let earlier = self
            .update(tags)?
            .address(start * TAG..tags.all.len() * TAG);
        let blocks = count.div_ceil(TAGS_FOR_A_BLOCK).min(MAX_BLOCKS);
        for batch in wanted.chunks(MAX_BATCH) {
            self.lane.output()?[0] = 0;
            stage(&mut self.lane, batch)?;
            self.lane.send_input(size_of_val(batch))?;
            self.lane.send_output(1)?;
            let arguments = [
                Argument::U32(batch.len() as u32),
                Argument::U32(MAX_PLACES as u32),
                Argument::U64(earlier),
                Argument::U64(count as u64),
            ];
            // SAFETY: the batch is neither empty nor too long, the copy has `count` tags from
            // `earlier` on, and the output has room for a count and `MAX_PLACES`.
            unsafe { (self.lane).launch(c"find_earlier", blocks, &arguments, 1 + MAX_PLACES)? };
            let output = self.lane.output()?;
            let Some(found) = output[1..].get(..output[0] as usize) else {
                return Ok(None);
            };
            places.extend(found.iter().map(|&place| place as usize));
        }
        Ok(Some(places))
    }

    /// For each tag, the position of the first equal one. `None` if one launch cannot take them.
    pub fn first_equal(&mut self, batch: &[u32]) -> Result<Option<Vec<usize>>, Error> {
        if !(1..=MAX_BATCH).contains(&batch.len()) {
            return Ok(None);
        }
        stage(&mut self.lane, batch)?;
        self.lane.send_input(size_of_val(batch))?;
        let (blocks, count) = (batch.len().div_ceil(THREADS), batch.len());
        let arguments = [Argument::U32(count as u32)];
        // SAFETY: the kernel reads `count` tags and writes as many words, for which there is room.
        unsafe { (self.lane).launch(c"find_first_equal", blocks, &arguments, count)? };
        let first = &self.lane.output()?[..count];
        Ok(Some(first.iter().map(|&at| at as usize).collect()))
    }

    /// Frees the copy, so that the next array may be any other.
    pub fn forget(&mut self) -> Result<(), Error> {
        self.lane.output()?;
        (self.copy, self.copied) = (None, 0);
        Ok(())
    }

    /// Sends the tags that the GPU does not have yet.
    fn update(&mut self, tags: Tags) -> Result<&DeviceBuffer, Error> {
        let needed = size_of_val(tags.all);
        if tags.edition != self.edition || self.copy.as_ref().is_some_and(|it| it.len() < needed) {
            self.forget()?;
            self.edition = tags.edition;
        }
        let copy = match &mut self.copy {
            Some(copy) => copy,
            none => {
                let room = tags.all.len() + tags.all.len() / 2 + STAGED;
                none.insert(DeviceBuffer::new(&self.context, room * TAG)?)
            }
        };
        for part in tags.all[self.copied..].chunks(STAGED) {
            let end = self.copied + part.len();
            stage(&mut self.lane, part)?;
            self.lane.store_input(copy, self.copied * TAG..end * TAG)?;
            self.copied = end;
        }
        Ok(copy)
    }
}

fn stage(lane: &mut Lane, tags: &[u32]) -> Result<(), Error> {
    for (slot, tag) in lane.input()?.as_chunks_mut().0.iter_mut().zip(tags) {
        *slot = tag.to_le_bytes();
    }
    Ok(())
}
