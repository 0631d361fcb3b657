//! The registers of a warp, which know the lanes that have written them.

use std::array;

use super::fault::Fault;
use super::kernel::{Address, Initial, Register};
use super::launch::Launch;
use super::{Lanes, Mask, WARP, lanes_in};

/// A warp's register file.
pub struct Registers<'a> {
    initial: &'a [Initial],
    values: Vec<Lanes>,
    defined: Vec<Mask>,
}

impl<'a> Registers<'a> {
    pub fn new(initial: &'a [Initial], launch: &Launch, first_thread: u32) -> Registers<'a> {
        let values = initial.iter().map(|initial| match *initial {
            Initial::Undefined | Initial::BlockIndex => [0; WARP],
            Initial::Constant(value) => [value; WARP],
            Initial::Parameter(position) => [launch.arguments[position]; WARP],
            Initial::ThreadIndex => array::from_fn(|lane| u64::from(first_thread) + lane as u64),
            Initial::GridSize => [launch.blocks.into(); WARP],
        });
        Registers {
            initial,
            values: values.collect(),
            defined: vec![Mask::MAX; initial.len()],
        }
    }

    /// Forgets what the block before has written.
    pub fn start(&mut self, block: u32) {
        for (register, initial) in self.initial.iter().enumerate() {
            match initial {
                Initial::Undefined => self.defined[register] = 0,
                Initial::BlockIndex => self.values[register] = [block.into(); WARP],
                _ => {}
            }
        }
    }

    /// Only the values of the `active` lanes mean anything.
    pub fn read(&self, register: Register, active: Mask) -> Result<&Lanes, Fault> {
        if active & !self.defined[register] != 0 {
            return Err(Fault::UninitialisedRegister);
        }
        Ok(&self.values[register])
    }

    pub fn write(&mut self, register: Register, active: Mask, values: &Lanes) {
        self.defined[register] |= active;
        if active == Mask::MAX {
            self.values[register] = *values;
            return;
        }
        for lane in lanes_in(active) {
            self.values[register][lane] = values[lane];
        }
    }

    /// Each lane's address for an access to `len` bytes, which is a power of two.
    pub fn addresses(&self, address: Address, active: Mask, len: usize) -> Result<Lanes, Fault> {
        let bases = self.read(address.base, active)?;
        let addresses = bases.map(|base| base.wrapping_add_signed(address.offset));
        if lanes_in(active).any(|lane| addresses[lane] & (len as u64 - 1) != 0) {
            return Err(Fault::Misaligned);
        }
        Ok(addresses)
    }
}
