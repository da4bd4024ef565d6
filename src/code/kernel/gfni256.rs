//! The kernel for GFNI without AVX-512: one instruction multiplies 32 bytes.

use std::arch::x86_64::*;

use super::register256::{Multiply, Register};
use super::vector::{self, BIT_MATRICES};
use super::{Kernel, Pass, Step};

pub(super) fn detect() -> Option<Kernel> {
    let present = is_x86_feature_detected!("gfni") && is_x86_feature_detected!("avx2");
    present.then_some(Kernel { name: "gfni256", run })
}

#[target_feature(enable = "gfni,avx2")]
unsafe fn run(steps: &[Step], pass: Pass) {
    // SAFETY: `detect` found the instructions, and the caller of `Kernel::run` promises the rest.
    unsafe { vector::run::<Register<Affine>, 2>(&BIT_MATRICES, steps, pass) }
}

#[derive(Clone, Copy)]
struct Affine;

impl Multiply for Affine {
    type Factor = i64;

    #[inline(always)]
    unsafe fn times(bytes: __m256i, factor: &Self::Factor) -> __m256i {
        // SAFETY: the trait's contract.
        unsafe { _mm256_gf2p8affine_epi64_epi8::<0>(bytes, _mm256_set1_epi64x(*factor)) }
    }
}
