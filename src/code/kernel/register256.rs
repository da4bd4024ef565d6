//! A 256-bit register, for the kernels that differ only in how they multiply.

use std::arch::x86_64::*;
use std::marker::PhantomData;

use super::vector::Vector;

pub(super) trait Multiply: Copy {
    type Factor: Copy;

    /// # Safety
    ///
    /// It needs a CPU with the kernel's instructions.
    unsafe fn times(bytes: __m256i, factor: &Self::Factor) -> __m256i;
}

#[derive(Clone, Copy)]
pub(super) struct Register<M>(__m256i, PhantomData<M>);

impl<M: Multiply> Vector for Register<M> {
    type Factor = M::Factor;

    #[inline(always)]
    unsafe fn zero() -> Self {
        // SAFETY: the trait's contract.
        unsafe { Register(_mm256_setzero_si256(), PhantomData) }
    }

    #[inline(always)]
    unsafe fn load(from: *const u8) -> Self {
        // SAFETY: the trait's contract.
        unsafe { Register(_mm256_loadu_si256(from.cast()), PhantomData) }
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
        unsafe { Register(_mm256_xor_si256(self.0, other.0), PhantomData) }
    }

    #[inline(always)]
    unsafe fn times(self, factor: &Self::Factor) -> Self {
        // SAFETY: the trait's contract.
        unsafe { Register(M::times(self.0, factor), PhantomData) }
    }
}
