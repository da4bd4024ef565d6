//! The kernel for GFNI with AVX-512: one instruction multiplies 64 bytes.

use std::arch::x86_64::*;

use super::vector::{self, BIT_MATRICES, Vector};
use super::{Kernel, Pass, Step};

pub(super) fn detect() -> Option<Kernel> {
    let present = is_x86_feature_detected!("gfni")
        && is_x86_feature_detected!("avx512f")
        && is_x86_feature_detected!("avx512bw");
    present.then_some(Kernel { name: "gfni512", run })
}

#[target_feature(enable = "gfni,avx512f,avx512bw")]
unsafe fn run(steps: &[Step], pass: Pass) {
    // SAFETY: `detect` found the instructions, and the caller of `Kernel::run` promises the rest.
    unsafe { vector::run::<Register, 4>(&BIT_MATRICES, steps, pass) }
}

#[derive(Clone, Copy)]
struct Register(__m512i);

impl Vector for Register {
    type Factor = i64;

    #[inline(always)]
    unsafe fn zero() -> Self {
        // SAFETY: the trait's contract.
        unsafe { Register(_mm512_setzero_si512()) }
    }

    #[inline(always)]
    unsafe fn load(from: *const u8) -> Self {
        // SAFETY: the trait's contract.
        unsafe { Register(_mm512_loadu_si512(from.cast())) }
    }

    #[inline(always)]
    unsafe fn store(self, to: *mut u8) {
        // SAFETY: the trait's contract.
        unsafe { _mm512_storeu_si512(to.cast(), self.0) }
    }

    #[inline(always)]
    unsafe fn stream(self, to: *mut u8) {
        // SAFETY: the trait's contract.
        unsafe { _mm512_stream_si512(to.cast(), self.0) }
    }

    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        // SAFETY: the trait's contract.
        unsafe { Register(_mm512_xor_si512(self.0, other.0)) }
    }

    #[inline(always)]
    unsafe fn times(self, factor: &Self::Factor) -> Self {
        // SAFETY: the trait's contract.
        unsafe { Register(_mm512_gf2p8affine_epi64_epi8::<0>(self.0, _mm512_set1_epi64(*factor))) }
    }
}
