//! A compiled plan, and the loop that runs it.
//!
//! All steps run over one short slice of the rows before any moves on to the next slice, so a row comes
//! from memory once however many steps use it. This file turns the caller's checked slices into the raw
//! pointers that the kernels take.

use std::cell::RefCell;
use std::fmt;

use super::Symbol;
use super::kernel::{Kernel, LINE_BYTES, Pass, STRIDE_BYTES, Step};

/// Long enough for memory to stream, and short enough that a row is still cached when it is used again.
const SLICE_BYTES: usize = 32 << 10;

/// The most scratch that a thread keeps, unless even the shortest slices need more.
const SCRATCH_BYTES: usize = 1 << 20;

/// A run that touches more than this would push its outputs out of the cache anyway.
const STREAM_ABOVE_BYTES: usize = 4 << 20;

thread_local! {
    static SCRATCH: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

/// A recipe that computes some rows of a segment from others.
pub struct Plan {
    inputs: Vec<Symbol>,
    outputs: Vec<Symbol>,
    /// Their slots number the inputs, then the outputs, then the scratch rows.
    steps: Vec<Step>,
    scratch_rows: usize,
}

impl Plan {
    pub(super) fn new(
        inputs: Vec<Symbol>,
        outputs: Vec<Symbol>,
        steps: Vec<Step>,
        scratch_rows: usize,
    ) -> Plan {
        let scratch = inputs.len() + outputs.len()..inputs.len() + outputs.len() + scratch_rows;
        // The kernels' safety rests on these checks, and not on the planner being right.
        for step in &steps {
            assert!(step.is_sound(0..inputs.len(), inputs.len()..scratch.start, scratch.clone()));
        }
        Plan { inputs, outputs, steps, scratch_rows }
    }

    /// The rows to read, sorted.
    pub fn inputs(&self) -> &[Symbol] {
        &self.inputs
    }

    /// The rows that are computed, sorted.
    pub fn outputs(&self) -> &[Symbol] {
        &self.outputs
    }

    /// Overwrites `outputs` with what `inputs` determine.
    ///
    /// Give one slice for each symbol of [`Plan::inputs`] and [`Plan::outputs`], in that order: the same
    /// range of each row. Any length and alignment works; multiples of 256 bytes that start on a 64-byte
    /// boundary are fastest.
    ///
    /// # Panics
    ///
    /// If the number of slices is wrong, or their lengths differ.
    pub fn run(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        self.run_on(Kernel::fastest(), inputs, outputs);
    }

    pub(super) fn run_on(&self, kernel: Kernel, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        assert_eq!(inputs.len(), self.inputs.len(), "a plan takes one slice for each input");
        assert_eq!(outputs.len(), self.outputs.len(), "a plan takes one slice for each output");
        let Some(row_bytes) = outputs.first().map(|row| row.len()) else { return };
        let mut lengths = inputs.iter().map(|row| row.len()).chain(outputs.iter().map(|row| row.len()));
        assert!(lengths.all(|bytes| bytes == row_bytes), "a plan takes slices of one length");

        let given = inputs.len() + outputs.len();
        let stream = row_bytes.saturating_mul(given) > STREAM_ABOVE_BYTES
            && outputs.iter().all(|row| row.as_ptr().addr().is_multiple_of(LINE_BYTES));
        let slice_bytes = self.slice_bytes();
        // One line of padding keeps scratch rows out of each other's cache sets.
        let pitch_bytes = slice_bytes + LINE_BYTES;

        SCRATCH.with_borrow_mut(|scratch| {
            let needed_bytes = self.scratch_rows * pitch_bytes + LINE_BYTES;
            if scratch.len() < needed_bytes {
                *scratch = vec![0; needed_bytes];
            }
            let skip_bytes = scratch.as_ptr().addr().wrapping_neg() % LINE_BYTES;
            let scratch = scratch[skip_bytes..].chunks_exact_mut(pitch_bytes).take(self.scratch_rows);

            let mut rows = Vec::with_capacity(given + self.scratch_rows);
            rows.extend(inputs.iter().map(|row| row.as_ptr().cast_mut()));
            rows.extend(outputs.iter_mut().map(|row| row.as_mut_ptr()));
            rows.extend(scratch.map(|row| row.as_mut_ptr()));
            assert_eq!(rows.len(), given + self.scratch_rows);

            let mut left_bytes = row_bytes;
            while left_bytes > 0 {
                let whole_strides = left_bytes.min(slice_bytes) / STRIDE_BYTES * STRIDE_BYTES;
                let (kernel, bytes) =
                    if whole_strides > 0 { (kernel, whole_strides) } else { (Kernel::PORTABLE, left_bytes) };
                // SAFETY: `new` checked the steps against this layout of `rows`. Each given row has
                // `left_bytes` left and each scratch row `slice_bytes`, and `bytes` exceeds neither. The
                // rows that are written are borrowed mutably, so they overlap nothing. Only the portable
                // kernel gets part of a stride, and whole strides keep streamed outputs aligned.
                unsafe { kernel.run(&self.steps, Pass { rows: &rows, bytes, stream }) };
                rows[..given].iter_mut().for_each(|row| *row = row.wrapping_add(bytes));
                left_bytes -= bytes;
            }
            if stream {
                Kernel::finish_streaming();
            }
        });
    }

    fn slice_bytes(&self) -> usize {
        let fits = SCRATCH_BYTES / self.scratch_rows.max(1);
        (1 << fits.max(1).ilog2()).clamp(STRIDE_BYTES, SLICE_BYTES)
    }

    /// Roughly the memory that this plan holds.
    pub(super) fn memory_bytes(&self) -> usize {
        let symbols = self.inputs.capacity() + self.outputs.capacity();
        size_of::<Plan>()
            + symbols * size_of::<Symbol>()
            + self.steps.iter().map(Step::memory_bytes).sum::<usize>()
    }
}

impl fmt::Debug for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (inputs, outputs, steps) = (self.inputs.len(), self.outputs.len(), self.steps.len());
        write!(f, "Plan({inputs} rows to {outputs} in {steps} steps)")
    }
}
