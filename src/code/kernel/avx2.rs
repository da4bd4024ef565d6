//! The kernel for AVX2 without GFNI: a byte shuffle looks up the product of each half of each byte.

use std::arch::x86_64::*;
use std::sync::LazyLock;

use super::register256::{Multiply, Register};
use super::vector;
use super::{Kernel, Pass, Step};
use crate::code::field::mul;

/// For each coefficient, its products with every low half of a byte and with every high half.
static HALF_PRODUCTS: LazyLock<[[[u8; 16]; 2]; 256]> = LazyLock::new(|| {
    std::array::from_fn(|scale| {
        [0, 4].map(|shift| std::array::from_fn(|half| mul(scale as u8, (half as u8) << shift)))
    })
});

pub(super) fn detect() -> Option<Kernel> {
    let present = is_x86_feature_detected!("avx2");
    present.then_some(Kernel { name: "avx2", run })
}

#[target_feature(enable = "avx2")]
unsafe fn run(steps: &[Step], pass: Pass) {
    // SAFETY: `detect` found the instructions, and the caller of `Kernel::run` promises the rest.
    unsafe { vector::run::<Register<Shuffle>, 4>(&HALF_PRODUCTS, steps, pass) }
}

#[derive(Clone, Copy)]
struct Shuffle;

impl Multiply for Shuffle {
    type Factor = [[u8; 16]; 2];

    #[inline(always)]
    unsafe fn times(bytes: __m256i, factor: &Self::Factor) -> __m256i {
        // SAFETY: the trait's contract.
        unsafe {
            let mask = _mm256_set1_epi8(0x0f);
            let low = _mm256_and_si256(bytes, mask);
            let high = _mm256_and_si256(_mm256_srli_epi16::<4>(bytes), mask);
            let of_low = _mm256_broadcastsi128_si256(_mm_loadu_si128(factor[0].as_ptr().cast()));
            let of_high = _mm256_broadcastsi128_si256(_mm_loadu_si128(factor[1].as_ptr().cast()));
            _mm256_xor_si256(_mm256_shuffle_epi8(of_low, low), _mm256_shuffle_epi8(of_high, high))
        }
    }
}
