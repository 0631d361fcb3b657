//! The scan of backward referencing on the CPU.

/// Rising positions in `tags`, among them all that hold one of `wanted`, and a few others.
pub fn places(tags: &[u32], wanted: &[u32]) -> Vec<usize> {
    // This lets about one other tag in 256 through.
    let bits = (wanted.len() * 256).next_power_of_two().max(64);
    let slot = |tag: u32| (tag as usize & (bits - 1)) / 64;
    let mut sieve = vec![0u64; bits / 64];
    for &tag in wanted {
        sieve[slot(tag)] |= 1 << (tag % 64);
    }
    let passes = |tag: u32| sieve[slot(tag)] & 1 << (tag % 64) != 0;
    (0..tags.len()).filter(|&at| passes(tags[at])).collect()
}
