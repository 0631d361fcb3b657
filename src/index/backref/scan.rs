//! The scan of backward referencing on the CPU.
//!
//! Comparing each earlier tag with each wanted one would cost their product. So the wanted tags
//! are first made into a sieve of bits, and only the few earlier tags that pass it are compared.

#[cfg(target_arch = "x86_64")]
use super::vector;
use crate::chunk::Cpu;

/// The sieve lets about one other tag in this many through.
const SIEVE_BITS_FOR_A_TAG: usize = 512;

/// The places in `tags` that hold one of `wanted`, which is sorted.
pub fn places(cpu: Cpu, tags: &[u32], wanted: &[u32]) -> Vec<usize> {
    let mut places = Vec::new();
    let compare = |at: usize| {
        if wanted.binary_search(&tags[at]).is_ok() {
            places.push(at);
        }
    };
    match cpu {
        // SAFETY: `unit` proves the instruction set.
        #[cfg(target_arch = "x86_64")]
        Cpu::Avx512(unit) if vector::pays(unit, wanted.len()) => unsafe {
            vector::sift_on_avx512(unit, tags, wanted, compare);
        },
        // SAFETY: `unit` proves the instruction set.
        #[cfg(target_arch = "x86_64")]
        Cpu::Avx2(unit) if vector::pays(unit, wanted.len()) => unsafe {
            vector::sift_on_avx2(unit, tags, wanted, compare);
        },
        // SAFETY: `unit` proves the instruction set.
        #[cfg(target_arch = "x86_64")]
        Cpu::Sse(unit) if vector::pays(unit, wanted.len()) => unsafe {
            vector::sift_on_sse(unit, tags, wanted, compare);
        },
        _ => sift(tags, wanted, compare),
    }
    places
}

/// Calls `passed`, in order, with each place in `tags` that may hold one of `wanted`.
fn sift(tags: &[u32], wanted: &[u32], mut passed: impl FnMut(usize)) {
    let words = (wanted.len() * SIEVE_BITS_FOR_A_TAG / 64).next_power_of_two();
    let word_of = |tag: u32| (tag as usize / 64) & (words - 1);
    let mut sieve = vec![0u64; words];
    for &tag in wanted {
        sieve[word_of(tag)] |= 1 << (tag % 64);
    }
    for (at, &tag) in tags.iter().enumerate() {
        if sieve[word_of(tag)] >> (tag % 64) & 1 == 1 {
            passed(at);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_instruction_set_finds_exactly_the_wanted_tags() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut some_tag = || random.u32(..500).wrapping_mul(0x9E37_79B1);
        for len in [0, 1, 15, 16, 17, 63, 64, 65, 5000] {
            let tags: Vec<u32> = (0..len).map(|_| some_tag()).collect();
            for count in [0, 1, 48, 49, 96, 192, 384, 385] {
                let mut wanted: Vec<u32> = (0..count).map(|_| some_tag()).collect();
                wanted.sort_unstable();
                let expected: Vec<_> = (0..len).filter(|&at| wanted.contains(&tags[at])).collect();
                for cpu in Cpu::available() {
                    assert_eq!(places(cpu, &tags, &wanted), expected, "{cpu:?}");
                }
            }
        }
    }
}
