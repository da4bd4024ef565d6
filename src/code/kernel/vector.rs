//! The loop that all vector kernels share.
//!
//! It is inlined into each kernel's entry point, and so compiled for that kernel's instructions. For the
//! same reason it uses no closures around vector operations: they would not inherit those instructions.

use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
use std::sync::LazyLock;

use super::{LINE_BYTES, MAX_SUMS, Pass, Slot, Step};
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

/// Repeats a block for each index below `$sums`. A loop would not always be unrolled, and then the totals
/// would live on the stack.
macro_rules! for_each_sum {
    ($index:ident in $sums:ident, $body:block) => {
        for_each_sum!($index, $sums, $body, 0 1 2 3)
    };
    ($index:ident, $sums:ident, $body:block, $($value:literal)*) => {
        $(if $value < $sums {
            let $index: usize = $value;
            $body
        })*
    };
}

#[inline(always)]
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
        // load and store is within its row. Streamed rows are aligned.
        unsafe {
            let row = |slot: Slot| pass.rows.get_unchecked(slot as usize).add(at);
            // One fetch goes with each source. In a burst they would stall the arithmetic behind them.
            let mut ahead = step.prefetch.iter();
            let mut totals = [[V::zero(); WIDE]; MAX_SUMS];
            for &(slot, scales) in &step.shared {
                if let Some(&next) = ahead.next() {
                    prefetch(pass, next, at, chunk_bytes);
                }
                let source = load::<V, WIDE>(row(slot));
                for_each_sum!(index in SUMS, {
                    // The first sum is often parity 0, which only adds.
                    match scales[index] {
                        0 if index == 0 => {}
                        1 if index == 0 => add(&mut totals[index], &source),
                        scale => add_scaled(&mut totals[index], &source, &factors[scale as usize]),
                    }
                });
            }
            for_each_sum!(index in SUMS, {
                for &(slot, scale) in &sums[index].own {
                    if let Some(&next) = ahead.next() { prefetch(pass, next, at, chunk_bytes); }
                    let source = load::<V, WIDE>(row(slot));
                    match scale {
                        1 => add(&mut totals[index], &source),
                        _ => add_scaled(&mut totals[index], &source, &factors[scale as usize]),
                    }
                }
            });
            for_each_sum!(index in SUMS, {
                if let Some(slot) = sums[index].scratch {
                    store(&totals[index], row(slot), false);
                }
                if let Some(slot) = sums[index].output {
                    store(&totals[index], row(slot), pass.stream);
                }
            });
            for &next in ahead {
                prefetch(pass, next, at, chunk_bytes);
            }
        }
        at += chunk_bytes;
    }
}

/// Fetches into the second-level cache. In the first, rows a power of two apart would evict each other.
#[inline(always)]
fn prefetch(pass: Pass, (slot, slices_ahead): (Slot, u32), at: usize, chunk_bytes: usize) {
    let chunk = pass.rows[slot as usize].wrapping_add(at + slices_ahead as usize * pass.bytes);
    for line in 0..chunk_bytes / LINE_BYTES {
        // SAFETY: every x86-64 CPU has SSE, and a prefetch may name any address.
        unsafe { _mm_prefetch::<_MM_HINT_T1>(chunk.wrapping_add(line * LINE_BYTES).cast()) };
    }
}

#[inline(always)]
unsafe fn add<V: Vector, const WIDE: usize>(total: &mut [V; WIDE], source: &[V; WIDE]) {
    for index in 0..WIDE {
        // SAFETY: the caller has the instructions.
        total[index] = unsafe { total[index].xor(source[index]) };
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
