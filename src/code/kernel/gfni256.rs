//! The kernel for GFNI without AVX-512: one instruction multiplies 32 bytes.

use std::arch::x86_64::*;

use super::vector::{self, BIT_MATRICES, Vector};
use super::{Kernel, Pass, Step};

pub(super) fn detect() -> Option<Kernel> {
    let present = is_x86_feature_detected!("gfni") && is_x86_feature_detected!("avx2");
    present.then_some(Kernel { name: "gfni256", run })
}

#[target_feature(enable = "gfni,avx2")]
unsafe fn run(steps: &[Step], pass: Pass) {
    // SAFETY: `detect` found the instructions, and the caller of `Kernel::run` promises the rest.
    unsafe { vector::run::<Register, 2>(&BIT_MATRICES, steps, pass) }
}

#[derive(Clone, Copy)]
struct Register(__m256i);

impl Vector for Register {
    type Factor = i64;

    #[inline(always)]
    unsafe fn zero() -> Self {
        // SAFETY: the trait's contract.
        unsafe { Register(_mm256_setzero_si256()) }
    }

    #[inline(always)]
    unsafe fn load(from: *const u8) -> Self {
        // SAFETY: the trait's contract.
        unsafe { Register(_mm256_loadu_si256(from.cast())) }
    }

    #[inline(always)]
    unsafe fn store(self, to: *mut u8) {
        // SAFETY: the trait's contract.
        unsafe { _mm256_storeu_si256(to.cast(), self.0) }
    }

    #[inline(always)]
    unsafe fn stream(self, to: *mut u8) {
        // SAFETY: the trait's contract.
        unsafe { _mm256_stream_si256(to.cast(), self.0) }
    }

    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        // SAFETY: the trait's contract.
        unsafe { Register(_mm256_xor_si256(self.0, other.0)) }
    }

    #[inline(always)]
    unsafe fn times(self, factor: &Self::Factor) -> Self {
        // SAFETY: the trait's contract.
        unsafe { Register(_mm256_gf2p8affine_epi64_epi8::<0>(self.0, _mm256_set1_epi64x(*factor))) }
    }
}
