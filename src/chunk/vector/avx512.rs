//! 512-bit vectors.

use std::arch::x86_64::*;

use super::{Avx2, Simd};

/// Proof that the processor has AVX512F and AVX512BW, and all of [`Avx2`].
#[derive(Clone, Copy, Debug)]
pub struct Avx512(Avx2);

impl Avx512 {
    pub fn detect() -> Option<Avx512> {
        let present = is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("avx512bw");
        present.then_some(Avx512(Avx2::detect()?))
    }
}

impl Simd for Avx512 {
    type Words = __m512i;

    const LANES: usize = 16;

    lanewise! {
        add => _mm512_add_epi32,
        sub => _mm512_sub_epi32,
        mul => _mm512_mullo_epi32,
        and => _mm512_and_si512,
        xor => _mm512_xor_si512,
        min_signed => _mm512_min_epi32,
        min_unsigned => _mm512_min_epu32,
        zip_low => _mm512_unpacklo_epi32,
        zip_high => _mm512_unpackhi_epi32,
        zip_low_bytes => _mm512_unpacklo_epi8,
        zip_high_bytes => _mm512_unpackhi_epi8,
        shuffle => _mm512_shuffle_epi8,
    }

    #[inline(always)]
    fn splat(self, word: u32) -> __m512i {
        // SAFETY: `self` proves the instruction set.
        unsafe { _mm512_set1_epi32(word as i32) }
    }

    #[inline(always)]
    fn load(self, bytes: &[u8]) -> __m512i {
        // SAFETY: `self` proves the instruction set, and slicing checks the length.
        unsafe { _mm512_loadu_si512(bytes[..Self::BYTES].as_ptr().cast()) }
    }

    #[inline(always)]
    fn shift_left(self, words: __m512i, bits: u32) -> __m512i {
        // SAFETY: `self` proves the instruction set.
        unsafe { _mm512_sll_epi32(words, _mm_cvtsi32_si128(bits as i32)) }
    }

    #[inline(always)]
    fn shift_right(self, words: __m512i, bits: u32) -> __m512i {
        // SAFETY: `self` proves the instruction set.
        unsafe { _mm512_srl_epi32(words, _mm_cvtsi32_si128(bits as i32)) }
    }

    #[inline(always)]
    fn load_rows(self, bytes: &[u8], stride: usize) -> __m512i {
        let low = self.0.load_rows(bytes, stride);
        let high = self.0.load_rows(&bytes[2 * stride..], stride);
        // SAFETY: `self` proves the instruction set.
        unsafe { _mm512_inserti64x4::<1>(_mm512_castsi256_si512(low), high) }
    }

    #[inline(always)]
    fn equal(self, a: __m512i, b: __m512i) -> u32 {
        // SAFETY: `self` proves the instruction set.
        unsafe { _mm512_cmpeq_epi32_mask(a, b).into() }
    }

    #[inline(always)]
    fn smallest_signed(self, words: __m512i) -> i32 {
        // SAFETY: `self` proves the instruction set.
        unsafe { _mm512_reduce_min_epi32(words) }
    }

    #[inline(always)]
    fn greater(self, a: __m512i, b: __m512i) -> u64 {
        // SAFETY: `self` proves the instruction set.
        unsafe { _mm512_cmpgt_epu8_mask(a, b) }
    }

    #[inline(always)]
    fn nth_set_bit(self, mask: u64, n: u32) -> usize {
        // SAFETY: `self` proves the instruction set.
        unsafe { _pdep_u64(1 << n, mask).trailing_zeros() as usize }
    }
}
