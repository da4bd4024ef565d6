//! The loop that all vector kernels share.
//!
//! It is inlined into each kernel's entry point, and so compiled for that kernel's instructions. For the
//! same reason it uses no closures around vector operations: they would not inherit those instructions.

use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
use std::sync::LazyLock;

use super::layout::Layout;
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
    type Factor: Copy;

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
    let mut layout = Layout::new();
    for step in steps {
        layout.fill(factors, step, pass);
        // SAFETY: the caller's promises pass through, and a sound step has one to four sums.
        unsafe {
            match step.sums.len() {
                1 => run_step::<V, WIDE, 1>(&layout, step, pass),
                2 => run_step::<V, WIDE, 2>(&layout, step, pass),
                3 => run_step::<V, WIDE, 3>(&layout, step, pass),
                _ => run_step::<V, WIDE, 4>(&layout, step, pass),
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
    layout: &Layout<V::Factor>,
    step: &Step,
    pass: Pass,
) {
    let target = |slot: Option<Slot>| slot.map(|slot| pass.rows[slot as usize]);
    let targets: [_; SUMS] =
        std::array::from_fn(|index| [step.sums[index].scratch, step.sums[index].output].map(target));
    for at in (0..pass.bytes).step_by(WIDE * size_of::<V>()) {
        // SAFETY: `bytes` is a multiple of the chunk, so every load and store is within its row. Streamed rows are aligned.
        // The loops take just the sources and the factors that `fill` has counted for each.
        unsafe {
            let (mut source, mut factor) = (layout.sources.as_ptr(), layout.factors.as_ptr());
            let mut totals = [[V::zero(); WIDE]; MAX_SUMS];
            macro_rules! for_sources {
                ($count:expr, $chunk:ident, $body:block) => {
                    let end = source.add($count);
                    while source != end {
                        prefetch((*source).add(at), WIDE * size_of::<V>());
                        let $chunk = load::<V, WIDE>((*source).add(at));
                        $body
                        source = source.add(1);
                    }
                };
            }
            macro_rules! multiply {
                ($index:expr, $chunk:ident) => {{
                    add_scaled(&mut totals[$index], &$chunk, &*factor);
                    factor = factor.add(1);
                }};
            }
            for_sources!(layout.shared[0], chunk, {
                for_each_sum!(index in SUMS, { if index > 0 { multiply!(index, chunk) } });
            });
            for_sources!(layout.shared[1], chunk, {
                add(&mut totals[0], &chunk);
                for_each_sum!(index in SUMS, { if index > 0 { multiply!(index, chunk) } });
            });
            for_sources!(layout.shared[2], chunk, {
                for_each_sum!(index in SUMS, { multiply!(index, chunk) });
            });
            for_each_sum!(index in SUMS, {
                for_sources!(layout.own[index][0], chunk, { add(&mut totals[index], &chunk) });
                for_sources!(layout.own[index][1], chunk, { multiply!(index, chunk) });
            });
            if step.first_takes_rest {
                for_each_sum!(index in SUMS, {
                    if index > 0 {
                        let other = totals[index];
                        add(&mut totals[0], &other);
                    }
                });
            }
            for_each_sum!(index in SUMS, {
                if let Some(scratch) = targets[index][0] {
                    store(&totals[index], scratch.add(at), false);
                }
                if let Some(output) = targets[index][1] {
                    store(&totals[index], output.add(at), pass.stream);
                }
            });
        }
    }
}

/// Fetches the chunk that is two further on in a row.
#[inline(always)]
fn prefetch(chunk: *const u8, chunk_bytes: usize) {
    for line in 0..chunk_bytes / LINE_BYTES {
        // SAFETY: every x86-64 CPU has SSE, and a prefetch may name any address.
        unsafe {
            _mm_prefetch::<_MM_HINT_T0>(chunk.wrapping_add(2 * chunk_bytes + line * LINE_BYTES).cast())
        };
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
