//! The chunking kernels, which mark the candidates for cuts.

use super::stream::{Argument, Launch, THREADS};

/// Bytes that one GPU thread marks, as in `kernels/tile.cuh`.
pub const STRIPE: usize = 128;
/// Bytes that one block marks.
pub const TILE: usize = STRIPE * THREADS;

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
    pub(super) fn words_for_a_tile(self) -> usize {
        match self {
            Kernel::Rabin { .. } | Kernel::ModK { .. } => TILE / 64,
            Kernel::MinCdc { .. } => THREADS,
            Kernel::SeqCdc { .. } => 2 * TILE / 64,
        }
    }

    /// `buffers` are the addresses of the input and of the marks.
    pub(super) fn launch(self, buffers: [Argument; 2], tiles: usize) -> Launch {
        let (kernel, numbers) = match self {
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
        let numbers = numbers.into_iter().map(Argument::U32);
        Launch {
            kernel,
            blocks: tiles,
            arguments: buffers.into_iter().chain(numbers).collect(),
        }
    }
}
