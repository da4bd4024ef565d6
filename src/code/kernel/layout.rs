//! A step, laid out for the vector loop: its sources sorted by kind, so that the loop for each kind decides nothing.

use super::{MAX_SUMS, Pass, Slot, Step};

/// `F` is a coefficient, in the form in which a kernel multiplies by it.
pub(super) struct Layout<F> {
    /// The shared ones, and then each sum's own, in the order of the counts below.
    pub sources: Vec<*const u8>,
    /// In the order of their use.
    pub factors: Vec<F>,
    /// How many shared sources the first sum leaves out, adds, and multiplies. The other sums multiply them all.
    pub shared: [usize; 3],
    /// How many of its own each sum adds, and multiplies.
    pub own: [[usize; 2]; MAX_SUMS],
}

impl<F: Copy> Layout<F> {
    pub fn new() -> Layout<F> {
        let (sources, factors) = (Vec::with_capacity(32), Vec::with_capacity(32));
        Layout { sources, factors, shared: [0; 3], own: [[0; 2]; MAX_SUMS] }
    }

    /// `table` has the factor for each coefficient.
    pub fn fill(&mut self, table: &[F; 256], step: &Step, pass: Pass) {
        let Layout { sources, factors, shared, own } = self;
        sources.clear();
        factors.clear();
        let mut push = |count: &mut usize, slot: Slot, scales: &[u8]| {
            *count += 1;
            sources.push(pass.rows[slot as usize]);
            factors.extend(scales.iter().map(|&scale| table[usize::from(scale)]));
        };
        (*shared, *own) = Default::default();
        for (kind, count) in (0..).zip(shared) {
            for (slot, scales) in step.shared.iter().filter(|(_, scales)| scales[0].min(2) == kind) {
                push(count, *slot, &scales[usize::from(kind < 2)..step.sums.len()]);
            }
        }
        for (sum, [added, multiplied]) in step.sums.iter().zip(own) {
            sum.own.iter().filter(|term| term.1 == 1).for_each(|term| push(added, term.0, &[]));
            sum.own.iter().filter(|term| term.1 != 1).for_each(|term| push(multiplied, term.0, &[term.1]));
        }
    }
}
