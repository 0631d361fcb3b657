//! 128-bit vectors.

use std::arch::x86_64::*;

use super::Simd;

/// Proof that the processor has SSE4.1 and POPCNT.
#[derive(Clone, Copy, Debug)]
pub struct Sse(());

impl Sse {
    pub fn detect() -> Option<Sse> {
        let present = is_x86_feature_detected!("sse4.1") && is_x86_feature_detected!("popcnt");
        present.then_some(Sse(()))
    }
}

impl Simd for Sse {
    type Words = __m128i;

    const LANES: usize = 4;

    lanewise! {
        add => _mm_add_epi32,
        sub => _mm_sub_epi32,
        mul => _mm_mullo_epi32,
        and => _mm_and_si128,
        xor => _mm_xor_si128,
        min_signed => _mm_min_epi32,
        min_unsigned => _mm_min_epu32,
        zip_low => _mm_unpacklo_epi32,
        zip_high => _mm_unpackhi_epi32,
        zip_low_bytes => _mm_unpacklo_epi8,
        zip_high_bytes => _mm_unpackhi_epi8,
        shuffle => _mm_shuffle_epi8,
    }

    #[inline(always)]
    fn splat(self, word: u32) -> __m128i {
        // SAFETY: `self` proves the instruction set.
        unsafe { _mm_set1_epi32(word as i32) }
    }

    #[inline(always)]
    fn load(self, bytes: &[u8]) -> __m128i {
        // SAFETY: `self` proves the instruction set, and slicing checks the length.
        unsafe { _mm_loadu_si128(bytes[..Self::BYTES].as_ptr().cast()) }
    }

    #[inline(always)]
    fn shift_left(self, words: __m128i, bits: u32) -> __m128i {
        // SAFETY: `self` proves the instruction set.
        unsafe { _mm_sll_epi32(words, _mm_cvtsi32_si128(bits as i32)) }
    }

    #[inline(always)]
    fn shift_right(self, words: __m128i, bits: u32) -> __m128i {
        // SAFETY: `self` proves the instruction set.
        unsafe { _mm_srl_epi32(words, _mm_cvtsi32_si128(bits as i32)) }
    }

    #[inline(always)]
    fn load_rows(self, bytes: &[u8], _stride: usize) -> __m128i {
        self.load(bytes)
    }

    #[inline(always)]
    fn equal(self, a: __m128i, b: __m128i) -> u32 {
        // SAFETY: `self` proves the instruction set.
        unsafe { _mm_movemask_ps(_mm_castsi128_ps(_mm_cmpeq_epi32(a, b))) as u32 }
    }

    #[inline(always)]
    fn smallest_signed(self, words: __m128i) -> i32 {
        // SAFETY: `self` proves the instruction set.
        unsafe {
            let pairs = _mm_min_epi32(words, _mm_shuffle_epi32::<0b01_00_11_10>(words));
            _mm_cvtsi128_si32(_mm_min_epi32(pairs, _mm_shuffle_epi32::<1>(pairs)))
        }
    }

    #[inline(always)]
    fn greater(self, a: __m128i, b: __m128i) -> u64 {
        // The comparison is signed, so flip each byte's top bit.
        let top = self.splat(0x8080_8080);
        // SAFETY: `self` proves the instruction set.
        unsafe { _mm_movemask_epi8(_mm_cmpgt_epi8(self.xor(a, top), self.xor(b, top))) as u64 }
    }
}
