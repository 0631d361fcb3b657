//! Small operations on byte ranges.

/// `from` and `to` are windows on one file, starting at `from_at` and `to_at`. Copies the bytes that
/// both cover.
pub fn copy_overlap(from: &[u8], from_at: u64, to: &mut [u8], to_at: u64) {
    let start = from_at.max(to_at);
    let end = (from_at + from.len() as u64).min(to_at + to.len() as u64);
    if start < end {
        let len = (end - start) as usize;
        to[(start - to_at) as usize..][..len]
            .copy_from_slice(&from[(start - from_at) as usize..][..len]);
    }
}

/// An empty buffer with space for `len` bytes, rounded up to one of a few sizes. The allocator is
/// slow to search among many different free sizes.
pub fn buffer(len: usize) -> Vec<u8> {
    Vec::with_capacity(len.next_multiple_of(len.next_power_of_two().div_ceil(16)))
}

pub fn is_zero(bytes: &[u8]) -> bool {
    // Whole blocks are folded without a branch, which compiles to vector code.
    bytes
        .chunks(64)
        .all(|block| block.iter().fold(0, |any, byte| any | byte) == 0)
}
