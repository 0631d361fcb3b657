//! The vector operations that the chunkers need, with a file for each instruction set.
//!
//! Each chunker's vector form is written once, over [`Simd`]. It must be `#[inline(always)]` all
//! the way down and use no vectors in closures, so that it is compiled for its caller's
//! instruction set.

/// Implements the operations of [`Simd`] that are one instruction on two vectors.
#[cfg(target_arch = "x86_64")]
macro_rules! lanewise {
    ($($name:ident => $intrinsic:ident,)*) => {$(
        #[inline(always)]
        fn $name(self, a: Self::Words, b: Self::Words) -> Self::Words {
            // SAFETY: `self` proves that the processor has the instruction.
            unsafe { $intrinsic(a, b) }
        }
    )*};
}

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
mod prefetch;
mod simd;
#[cfg(target_arch = "x86_64")]
mod sse;

pub use prefetch::{PREFETCH_DISTANCE, prefetch};
pub use simd::{ROW, Simd};
#[cfg(target_arch = "x86_64")]
pub use {avx2::Avx2, avx512::Avx512, sse::Sse};
