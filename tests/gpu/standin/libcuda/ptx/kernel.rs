//! A kernel as the interpreter runs it.

use std::ops::Range;

use super::arithmetic::Function;

/// A position in a warp's register file.
pub type Register = usize;

/// One `.entry` of a module.
#[derive(Default)]
pub struct Kernel {
    pub name: String,
    /// The size of block that it was compiled for.
    pub threads: u32,
    /// In bytes.
    pub parameter_sizes: Vec<usize>,
    /// The addresses of each variable in shared memory.
    pub shared_variables: Vec<Range<u64>>,
    /// What each register holds at the start. Every operand has one, constants too.
    pub registers: Vec<Initial>,
    pub instructions: Vec<Instruction>,
}

/// The value of a register before the first instruction.
#[derive(Clone, Copy)]
pub enum Initial {
    Undefined,
    Constant(u64),
    /// The argument at this position.
    Parameter(usize),
    ThreadIndex,
    BlockIndex,
    GridSize,
}

/// One line of a kernel's code.
pub struct Instruction {
    pub line: usize,
    pub guard: Option<Guard>,
    pub operation: Operation,
}

/// Limits an instruction to the threads in which a predicate has this value.
#[derive(Clone, Copy)]
pub struct Guard {
    pub predicate: Register,
    pub value: bool,
}

/// What an instruction does.
pub enum Operation {
    Compute {
        function: Function,
        target: Register,
        sources: Vec<Register>,
    },
    Load(Access),
    Store(Access),
    /// Adds to a `u64` in global memory.
    AtomicAdd {
        target: Register,
        address: Address,
        addend: Register,
    },
    /// Goes on at this position among the instructions.
    Branch(usize),
    Barrier,
    Return,
}

/// The operands of a load or a store.
pub struct Access {
    pub space: StateSpace,
    pub address: Address,
    /// The bytes of one element.
    pub width: usize,
    /// One register, or those of a vector.
    pub elements: Vec<Register>,
}

impl Access {
    /// The bytes that one thread moves.
    pub fn len(&self) -> usize {
        self.width * self.elements.len()
    }
}

/// The memory that an address refers to.
#[derive(Clone, Copy)]
pub enum StateSpace {
    Global,
    Shared,
}

/// An operand such as `[%rd1+8]`.
#[derive(Clone, Copy)]
pub struct Address {
    pub base: Register,
    pub offset: i64,
}
