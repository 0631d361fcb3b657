//! Page-locked host memory, which the caller reads and writes through its address.

use std::collections::BTreeMap;

use crate::ptx::POISON;

/// The allocations by address. They are made of `u128`, which is aligned for any type.
#[derive(Default)]
pub struct PinnedMemory(BTreeMap<u64, Allocation>);

struct Allocation {
    len: usize,
    _storage: Vec<u128>,
}

impl PinnedMemory {
    pub fn allocate(&mut self, len: usize) -> u64 {
        assert!(len > 0, "an allocation is not empty");
        let mut storage = vec![u128::from_ne_bytes([POISON; 16]); len.div_ceil(16)];
        let address = storage.as_mut_ptr() as u64;
        self.0.insert(
            address,
            Allocation {
                len,
                _storage: storage,
            },
        );
        address
    }

    pub fn free(&mut self, address: u64) {
        self.0
            .remove(&address)
            .expect("what is freed was allocated");
    }

    pub fn allocations(&self) -> usize {
        self.0.len()
    }

    /// The start of the allocation that holds these bytes.
    pub fn allocation_of(&self, address: u64, len: usize) -> Option<u64> {
        let (&start, allocation) = self.0.range(..=address).next_back()?;
        (address + len as u64 <= start + allocation.len as u64).then_some(start)
    }

    pub fn bytes(&mut self, address: u64, len: usize) -> &mut [u8] {
        self.allocation_of(address, len)
            .expect("a copy stays in pinned memory");
        // SAFETY: the bytes are within a live allocation, and the caller of the driver leaves them
        // alone while it waits for a copy.
        unsafe { std::slice::from_raw_parts_mut(address as *mut u8, len) }
    }
}
