//! Runs a chunking kernel over a buffer, as in Shredder: through a ring of pinned buffers, two at
//! a time, so that one slice is copied while the kernel marks another.

use std::ffi::CStr;

use crossbeam::channel::{Receiver, Sender, bounded};

use super::stream::{Argument, Launch, Stream, THREADS};
use super::{Error, Gpu};

/// Bytes that one GPU thread marks, as in `kernels/tile.cuh`.
pub const STRIPE: usize = 128;
/// Bytes that one block marks.
pub const TILE: usize = STRIPE * THREADS;
/// Bytes in one copy and one launch. Pinned copies reach the speed of the bus at about 256 KiB.
pub const SLICE: usize = 32 * TILE;
/// How many threads can use the GPU at once.
pub const PAIRS: usize = 4;

/// A kernel and its parameters. The files in `kernels/` say what the marks of each mean.
#[derive(Clone, Copy, Debug)]
pub enum Kernel {
    Rabin {
        threshold: u32,
        polynomial: u32,
        leaving_factor: u32,
    },
    ModK {
        threshold: u32,
    },
    MinCdc {
        multiplier: u32,
    },
    SeqCdc {
        length: u32,
        decreasing: bool,
    },
}

impl Kernel {
    pub(super) fn words_for_a_stripe(self) -> usize {
        match self {
            Kernel::Rabin { .. } | Kernel::ModK { .. } => STRIPE / 64,
            Kernel::MinCdc { .. } => 1,
            Kernel::SeqCdc { .. } => 2 * STRIPE / 64,
        }
    }

    pub(super) fn call(self) -> (&'static CStr, Vec<Argument>) {
        let (name, numbers) = match self {
            Kernel::Rabin {
                threshold,
                polynomial,
                leaving_factor,
            } => (c"mark_rabin", vec![threshold, polynomial, leaving_factor]),
            Kernel::ModK { threshold } => (c"mark_modk", vec![threshold]),
            Kernel::MinCdc { multiplier } => (c"mark_mincdc", vec![multiplier]),
            Kernel::SeqCdc { length, decreasing } => {
                assert!(length as usize <= STRIPE, "a thread looks back one stripe");
                (c"mark_seqcdc", vec![length, u32::from(decreasing) * 0xFF])
            }
        };
        (name, numbers.into_iter().map(Argument::U32).collect())
    }
}

/// Pairs of streams, allocated once, which threads take from the front and put back at the end.
pub struct Ring {
    take: Receiver<[Stream; 2]>,
    put_back: Sender<[Stream; 2]>,
    words_for_a_stripe: usize,
}

impl Ring {
    /// A ring for kernels of the same algorithm as `kernel`.
    pub fn new(gpu: &Gpu, kernel: Kernel) -> Result<Ring, Error> {
        let words_for_a_stripe = kernel.words_for_a_stripe();
        let output = SLICE / STRIPE * words_for_a_stripe;
        let stream = || Stream::new(&gpu.context, STRIPE + SLICE, output);
        let (put_back, take) = bounded(PAIRS);
        for _ in 0..PAIRS {
            let _ = put_back.send([stream()?, stream()?]);
        }
        Ok(Ring {
            take,
            put_back,
            words_for_a_stripe,
        })
    }

    /// The marks of `data`, which mean nothing past its end. If all streams are in use, this waits
    /// for a pair with `wait`, and returns `None` without.
    pub fn mark(&self, kernel: Kernel, data: &[u8], wait: bool) -> Result<Option<Vec<u64>>, Error> {
        assert_eq!(kernel.words_for_a_stripe(), self.words_for_a_stripe);
        let pair = match wait {
            true => self.take.recv().ok(),
            false => self.take.try_recv().ok(),
        };
        let Some(mut pair) = pair else {
            return Ok(None);
        };
        let marks = mark_slices(&mut pair, kernel, data);
        let _ = self.put_back.send(pair);
        marks.map(Some)
    }
}

fn mark_slices(pair: &mut [Stream; 2], kernel: Kernel, data: &[u8]) -> Result<Vec<u64>, Error> {
    let (name, arguments) = kernel.call();
    let tiles_in = |slice: usize| (data.len() - slice * SLICE).min(SLICE).div_ceil(TILE);
    let words_in = |tiles: usize| tiles * THREADS * kernel.words_for_a_stripe();
    let mut marks = Vec::with_capacity(words_in(data.len().div_ceil(TILE)));
    let slices = data.len().div_ceil(SLICE);
    // Each turn collects the slice that its stream took two turns ago, and gives it the next.
    for turn in 0..slices + pair.len() {
        let stream = &mut pair[turn % 2];
        if let Some(done) = turn.checked_sub(2) {
            marks.extend_from_slice(&stream.output()?[..words_in(tiles_in(done))]);
        }
        if turn < slices {
            let tiles = tiles_in(turn);
            stage(stream.input()?, data, turn * SLICE);
            let launch = Launch {
                kernel: name,
                blocks: tiles,
                arguments: &arguments,
                input_bytes: STRIPE + tiles * TILE,
                preset_words: 0,
                output_words: words_in(tiles),
            };
            // SAFETY: `call` follows the kernel's parameters. Each block reads one tile and the
            // stripe before it, and writes `words_in(1)`.
            unsafe { stream.launch(launch)? };
        }
    }
    Ok(marks)
}

/// Fills `input` with the stripe before `start` and the slice from there on.
fn stage(input: &mut [u8], data: &[u8], start: usize) {
    let (before, slice) = input.split_at_mut(STRIPE);
    match start {
        0 => before.fill(0),
        _ => before.copy_from_slice(&data[start - STRIPE..start]),
    }
    let len = SLICE.min(data.len() - start);
    slice[..len].copy_from_slice(&data[start..start + len]);
}
