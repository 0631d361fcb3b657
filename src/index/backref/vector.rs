//! The vector forms of the scan's sieve, which is a Bloom filter small enough to stay in registers.
//!
//! A tag is split into fields. Each field picks a word of its own table with a permute, and a bit
//! of that word with its low five bits. A tag passes if all its bits are set.

use std::arch::x86_64::*;
use std::mem::transmute;

/// With more wanted tags than these, the tables are so full that the plain sieve is faster.
pub const MOST_FOR_AVX512: usize = 256;
pub const MOST_FOR_AVX2: usize = 96;

/// Three fields of ten bits, with a table in two registers for each.
#[target_feature(enable = "avx512f")]
pub fn sift_on_avx512(tags: &[u32], wanted: &[u32], passed: impl FnMut(usize)) {
    // SAFETY: any bits are a vector.
    let tables: [[__m512i; 2]; 3] = unsafe { transmute(tables::<3, 32>(wanted)) };
    let test = |tags: [u32; 16]| {
        // SAFETY: as above.
        let mut field: __m512i = unsafe { transmute(tags) };
        let mut bits = _mm512_set1_epi32(1);
        for [low, high] in tables {
            let word = _mm512_permutex2var_epi32(low, _mm512_srli_epi32::<5>(field), high);
            bits = _mm512_and_si512(bits, _mm512_rorv_epi32(word, field));
            field = _mm512_srli_epi32::<10>(field);
        }
        u32::from(_mm512_test_epi32_mask(bits, bits))
    };
    each_vector(tags, test, passed);
}

/// Four fields of eight bits, with a table in one register for each.
#[target_feature(enable = "avx2")]
pub fn sift_on_avx2(tags: &[u32], wanted: &[u32], passed: impl FnMut(usize)) {
    // SAFETY: any bits are a vector.
    let tables: [__m256i; 4] = unsafe { transmute(tables::<4, 8>(wanted)) };
    let test = |tags: [u32; 8]| {
        // SAFETY: as above.
        let mut field: __m256i = unsafe { transmute(tags) };
        let mut bits = _mm256_set1_epi32(1);
        for table in tables {
            let word = _mm256_permutevar8x32_epi32(table, _mm256_srli_epi32::<5>(field));
            let bit = _mm256_and_si256(field, _mm256_set1_epi32(31));
            bits = _mm256_and_si256(bits, _mm256_srlv_epi32(word, bit));
            field = _mm256_srli_epi32::<8>(field);
        }
        _mm256_movemask_ps(_mm256_castsi256_ps(_mm256_slli_epi32::<31>(bits))) as u32
    };
    each_vector(tags, test, passed);
}

fn tables<const FIELDS: usize, const WORDS: usize>(wanted: &[u32]) -> [[u32; WORDS]; FIELDS] {
    let mut tables = [[0; WORDS]; FIELDS];
    for &tag in wanted {
        let mut field = tag as usize;
        for table in &mut tables {
            table[field / 32 % WORDS] |= 1 << (field % 32);
            field /= 32 * WORDS;
        }
    }
    tables
}

/// `test` answers with a bit for each lane that passes. Tags that fill no vector all pass.
#[inline(always)]
fn each_vector<const LANES: usize>(
    tags: &[u32],
    test: impl Fn([u32; LANES]) -> u32,
    mut passed: impl FnMut(usize),
) {
    let (vectors, rest) = tags.as_chunks();
    for (number, vector) in vectors.iter().enumerate() {
        let mut lanes = test(*vector);
        while lanes != 0 {
            std::hint::cold_path();
            passed(number * LANES + lanes.trailing_zeros() as usize);
            lanes &= lanes - 1;
        }
    }
    (tags.len() - rest.len()..tags.len()).for_each(passed);
}
