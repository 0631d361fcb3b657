//! The GPU's own memory. Its addresses mean nothing on the host.

use std::collections::BTreeMap;
use std::ops::Range;

use super::fault::Fault;

/// What uninitialised memory holds.
pub const POISON: u8 = 0xA5;

/// Allocations are this far apart, so that no 32-bit index leads from one into another.
const SPACING: u64 = 1 << 40;

/// The allocations by address.
#[derive(Default)]
pub struct GlobalMemory {
    allocations: BTreeMap<u64, Allocation>,
    /// No address is given out twice.
    last_address: u64,
}

struct Allocation {
    bytes: Vec<u8>,
    is_initialised: Vec<bool>,
}

impl GlobalMemory {
    pub fn allocate(&mut self, len: usize) -> u64 {
        assert!(len > 0, "an allocation is not empty");
        self.last_address += SPACING;
        let allocation = Allocation {
            bytes: vec![POISON; len],
            is_initialised: vec![false; len],
        };
        self.allocations.insert(self.last_address, allocation);
        self.last_address
    }

    pub fn free(&mut self, address: u64) {
        self.allocations
            .remove(&address)
            .expect("what is freed was allocated");
    }

    pub fn allocations(&self) -> usize {
        self.allocations.len()
    }

    /// The start of the allocation that holds this byte.
    pub fn allocation_of(&self, address: u64) -> Option<u64> {
        let (start, _) = locate(address, 1);
        self.peek(address, 1).is_ok().then_some(start)
    }

    /// The bytes whether they are initialised or not, as a copy to the host takes them.
    pub fn peek(&self, address: u64, len: usize) -> Result<&[u8], Fault> {
        let (start, range) = locate(address, len);
        let allocation = self.allocations.get(&start).ok_or(Fault::OutOfBounds)?;
        allocation.bytes.get(range).ok_or(Fault::OutOfBounds)
    }

    pub fn read(&self, address: u64, len: usize) -> Result<&[u8], Fault> {
        let bytes = self.peek(address, len)?;
        let (start, range) = locate(address, len);
        if self.allocations[&start].is_initialised[range].contains(&false) {
            return Err(Fault::UninitialisedMemory);
        }
        Ok(bytes)
    }

    pub fn write(&mut self, address: u64, bytes: &[u8]) -> Result<(), Fault> {
        let (start, range) = locate(address, bytes.len());
        let allocation = self.allocations.get_mut(&start).ok_or(Fault::OutOfBounds)?;
        allocation
            .bytes
            .get_mut(range.clone())
            .ok_or(Fault::OutOfBounds)?
            .copy_from_slice(bytes);
        allocation.is_initialised[range].fill(true);
        Ok(())
    }
}

/// Where an allocation would have to begin to hold these bytes, and their range in it.
fn locate(address: u64, len: usize) -> (u64, Range<usize>) {
    let offset = address % SPACING;
    (address - offset, offset as usize..offset as usize + len)
}
