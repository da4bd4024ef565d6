//! The loop that all vector kernels share.
//!
//! It is inlined into each kernel's entry point, and so compiled for that kernel's instructions. For the
//! same reason it uses no closures around vector operations: they would not inherit those instructions.

use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
use std::sync::LazyLock;

use super::{LINE_BYTES, Pass, Slot, Step};
use crate::code::field::mul;

/// A register of bytes.
///
/// # Safety
///
/// Every method needs a CPU with the kernel's instructions. Pointers must be valid for one register, and
/// for `stream` also aligned to one.
pub(super) trait Vector: Copy {
    /// A coefficient, in the form in which this kernel multiplies by it.
    type Factor;

    unsafe fn zero() -> Self;
    unsafe fn load(from: *const u8) -> Self;
    unsafe fn store(self, to: *mut u8);
    unsafe fn stream(self, to: *mut u8);
    unsafe fn xor(self, other: Self) -> Self;
    unsafe fn times(self, factor: &Self::Factor) -> Self;
}

/// Multiplication by each coefficient as an 8×8 bit matrix. GFNI's own multiply has another polynomial.
pub(super) static BIT_MATRICES: LazyLock<[i64; 256]> = LazyLock::new(|| {
    std::array::from_fn(|scale| {
        // The most significant byte is the mask of the input bits that sum to output bit 0.
        let mask = |bit: usize| (0..8).map(|from| (mul(scale as u8, 1 << from) >> bit & 1) << from).sum();
        i64::from_be_bytes(std::array::from_fn(mask))
    })
});

/// Runs the steps, `WIDE` registers of each row at a time.
///
/// # Safety
///
/// As for [`super::Kernel::run`], on a CPU with the instructions of `V`. `WIDE` registers must be whole
/// cache lines, and divide a stride.
#[inline(always)]
pub(super) unsafe fn run<V: Vector, const WIDE: usize>(
    factors: &[V::Factor; 256],
    steps: &[Step],
    pass: Pass,
) {
    for step in steps {
        // SAFETY: the caller's promises pass through, and a sound step has one to four sums.
        unsafe {
            match step.sums.len() {
                1 => run_step::<V, WIDE, 1>(factors, step, pass),
                2 => run_step::<V, WIDE, 2>(factors, step, pass),
                3 => run_step::<V, WIDE, 3>(factors, step, pass),
                _ => run_step::<V, WIDE, 4>(factors, step, pass),
            }
        }
    }
}

#[inline(always)]
#[allow(clippy::needless_range_loop, reason = "constant bounds keep the totals in registers")]
unsafe fn run_step<V: Vector, const WIDE: usize, const SUMS: usize>(
    factors: &[V::Factor; 256],
    step: &Step,
    pass: Pass,
) {
    let sums = &step.sums[..SUMS];
    let chunk_bytes = WIDE * size_of::<V>();
    let mut at = 0;
    while at < pass.bytes {
        // SAFETY: a sound step's slots index `rows`, and `bytes` is a multiple of `chunk_bytes`, so every
        // load and store is within its row. Streamed rows are aligned. A prefetch may name any address.
        unsafe {
            let row = |slot: Slot| pass.rows.get_unchecked(slot as usize).add(at);
            for &(slot, slices_ahead) in &step.prefetch {
                let ahead = pass.rows[slot as usize].wrapping_add(at + slices_ahead as usize * pass.bytes);
                for line in 0..chunk_bytes / LINE_BYTES {
                    _mm_prefetch::<_MM_HINT_T0>(ahead.wrapping_add(line * LINE_BYTES).cast());
                }
            }
            let mut totals = [[V::zero(); WIDE]; SUMS];
            for &(slot, scales) in &step.shared {
                let source = load::<V, WIDE>(row(slot));
                for index in 0..SUMS {
                    add_scaled(&mut totals[index], &source, &factors[scales[index] as usize]);
                }
            }
            for index in 0..SUMS {
                let mut total = totals[index];
                for &(slot, scale) in &sums[index].own {
                    add_scaled(&mut total, &load::<V, WIDE>(row(slot)), &factors[scale as usize]);
                }
                if let Some(slot) = sums[index].scratch {
                    store(&total, row(slot), false);
                }
                if let Some(slot) = sums[index].output {
                    store(&total, row(slot), pass.stream);
                }
            }
        }
        at += chunk_bytes;
    }
}

#[inline(always)]
unsafe fn load<V: Vector, const WIDE: usize>(from: *const u8) -> [V; WIDE] {
    // SAFETY: the caller has the instructions, and `WIDE` registers to read.
    unsafe {
        let mut chunk = [V::zero(); WIDE];
        for (index, register) in chunk.iter_mut().enumerate() {
            *register = V::load(from.add(index * size_of::<V>()));
        }
        chunk
    }
}

#[inline(always)]
unsafe fn add_scaled<V: Vector, const WIDE: usize>(
    total: &mut [V; WIDE],
    source: &[V; WIDE],
    factor: &V::Factor,
) {
    for index in 0..WIDE {
        // SAFETY: the caller has the instructions.
        total[index] = unsafe { total[index].xor(source[index].times(factor)) };
    }
}

#[inline(always)]
unsafe fn store<V: Vector, const WIDE: usize>(chunk: &[V; WIDE], to: *mut u8, stream: bool) {
    for (index, register) in chunk.iter().enumerate() {
        // SAFETY: the caller has the instructions, and `WIDE` registers to write, aligned if streamed.
        unsafe {
            let to = to.add(index * size_of::<V>());
            if stream { register.stream(to) } else { register.store(to) }
        }
    }
}
