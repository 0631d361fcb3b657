//! An interpreter for the integer PTX that the kernels compile to. It refuses what it does not
//! know, checks every access to memory, and counts what the kernels are tuned for.

mod arithmetic;
mod counts;
mod decode;
mod fault;
mod global;
mod kernel;
mod launch;
mod parse;
mod registers;
mod shared;
#[cfg(test)]
mod tests;
mod warp;

pub use global::{GlobalMemory, POISON};
pub use kernel::Kernel;
pub use launch::{Launch, run};
pub use parse::parse;

/// Threads that execute an instruction together.
const WARP: usize = 32;

/// A register's value in each thread, or lane, of a warp. Narrow values are extended with zeros.
type Lanes = [u64; WARP];

/// A bit for each lane.
type Mask = u32;

/// The lanes in `mask`, the lowest first.
fn lanes_in(mask: Mask) -> impl Iterator<Item = usize> {
    (0..WARP).filter(move |lane| mask >> lane & 1 == 1)
}
