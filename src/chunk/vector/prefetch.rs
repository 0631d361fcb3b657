//! Brings bytes into the cache before a scan reaches them.

/// How far ahead a scan asks for bytes, so that they have come from memory when it gets there.
pub const PREFETCH_DISTANCE: usize = 2048;

/// Asks for `len` bytes from `data[at]` on to be brought into the cache. They need not exist.
#[inline(always)]
pub fn prefetch(data: &[u8], at: usize, len: usize) {
    for line in 0..len / 64 {
        let _address = data.as_ptr().wrapping_add(at + 64 * line);
        // SAFETY: every x86-64 processor has the instruction, and it faults on no address.
        #[cfg(target_arch = "x86_64")]
        unsafe {
            use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
            _mm_prefetch::<_MM_HINT_T0>(_address.cast());
        }
    }
}
