//! 256-bit vectors.

use std::arch::x86_64::*;

use super::{Simd, Sse};

/// Proof that the processor has AVX2, BMI1 and BMI2, and all of [`Sse`].
#[derive(Clone, Copy, Debug)]
pub struct Avx2(Sse);

impl Avx2 {
    pub fn detect() -> Option<Avx2> {
        let present = is_x86_feature_detected!("avx2")
            && is_x86_feature_detected!("bmi1")
            && is_x86_feature_detected!("bmi2");
        present.then_some(Avx2(Sse::detect()?))
    }
}

impl Simd for Avx2 {
    type Words = __m256i;

    const LANES: usize = 8;

    lanewise! {
        add => _mm256_add_epi32,
        sub => _mm256_sub_epi32,
        mul => _mm256_mullo_epi32,
        and => _mm256_and_si256,
        xor => _mm256_xor_si256,
        min_signed => _mm256_min_epi32,
        min_unsigned => _mm256_min_epu32,
        zip_low => _mm256_unpacklo_epi32,
        zip_high => _mm256_unpackhi_epi32,
        zip_low_bytes => _mm256_unpacklo_epi8,
        zip_high_bytes => _mm256_unpackhi_epi8,
        shuffle => _mm256_shuffle_epi8,
    }

    #[inline(always)]
    fn splat(self, word: u32) -> __m256i {
        // SAFETY: `self` proves the instruction set.
        unsafe { _mm256_set1_epi32(word as i32) }
    }

    #[inline(always)]
    fn load(self, bytes: &[u8]) -> __m256i {
        // SAFETY: `self` proves the instruction set, and slicing checks the length.
        unsafe { _mm256_loadu_si256(bytes[..Self::BYTES].as_ptr().cast()) }
    }

    #[inline(always)]
    fn shift_left(self, words: __m256i, bits: u32) -> __m256i {
        // SAFETY: `self` proves the instruction set.
        unsafe { _mm256_sll_epi32(words, _mm_cvtsi32_si128(bits as i32)) }
    }

    #[inline(always)]
    fn shift_right(self, words: __m256i, bits: u32) -> __m256i {
        // SAFETY: `self` proves the instruction set.
        unsafe { _mm256_srl_epi32(words, _mm_cvtsi32_si128(bits as i32)) }
    }

    #[inline(always)]
    fn load_rows(self, bytes: &[u8], stride: usize) -> __m256i {
        // SAFETY: `self` proves the instruction set.
        unsafe { _mm256_setr_m128i(self.0.load(bytes), self.0.load(&bytes[stride..])) }
    }

    #[inline(always)]
    fn equal(self, a: __m256i, b: __m256i) -> u32 {
        // SAFETY: `self` proves the instruction set.
        unsafe { _mm256_movemask_ps(_mm256_castsi256_ps(_mm256_cmpeq_epi32(a, b))) as u32 }
    }

    #[inline(always)]
    fn smallest_signed(self, words: __m256i) -> i32 {
        // SAFETY: `self` proves the instruction set.
        unsafe {
            let (low, high) = (
                _mm256_castsi256_si128(words),
                _mm256_extracti128_si256::<1>(words),
            );
            self.0.smallest_signed(_mm_min_epi32(low, high))
        }
    }

    #[inline(always)]
    fn greater(self, a: __m256i, b: __m256i) -> u64 {
        // The comparison is signed, so flip each byte's top bit.
        let top = self.splat(0x8080_8080);
        // SAFETY: `self` proves the instruction set.
        unsafe {
            let greater = _mm256_cmpgt_epi8(self.xor(a, top), self.xor(b, top));
            u64::from(_mm256_movemask_epi8(greater) as u32)
        }
    }
}
