//! What a kernel can do wrong.

use std::fmt;

/// Something that a GPU would stop at, or whose result it does not define.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    OutOfBounds,
    Misaligned,
    UninitialisedMemory,
    UninitialisedRegister,
    /// Two threads use a word of shared memory between two barriers, and one of them writes it.
    Race,
    /// Some threads of a block wait at a barrier, and others at another or have ended.
    DivergentBarrier,
    EndlessLoop,
    MissingReturn,
}

/// A fault, and the line of PTX at which it happened.
#[derive(Debug, PartialEq, Eq)]
pub struct FaultAt {
    pub fault: Fault,
    pub line: usize,
}

impl fmt::Display for FaultAt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} in line {} of the PTX", self.fault, self.line)
    }
}
