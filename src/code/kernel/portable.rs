//! The kernel for any CPU and any length, on the table lookups of `galois_2p8`.

use std::slice;

use super::{Pass, Step};
use crate::code::field::add_scaled;

/// # Safety
///
/// As for [`super::Kernel::run`].
pub(super) unsafe fn run(steps: &[Step], pass: Pass) {
    for step in steps {
        for (index, sum) in step.sums.iter().enumerate() {
            let mut targets = sum.scratch.into_iter().chain(sum.output).map(|slot| {
                // SAFETY: a target is valid for `bytes`, and is neither a source nor the other target.
                unsafe { slice::from_raw_parts_mut(pass.rows[slot as usize], pass.bytes) }
            });
            let Some(total) = targets.next() else { continue };
            total.fill(0);
            let parts = index..if index == 0 && step.first_takes_rest { step.sums.len() } else { index + 1 };
            let scale = |scales: [u8; _]| scales[parts.clone()].iter().fold(0, |sum, scale| sum ^ scale);
            let shared = step.shared.iter().map(|&(slot, scales)| (slot, scale(scales)));
            for (slot, scale) in shared.chain(step.sums[parts.clone()].iter().flat_map(|sum| sum.own.clone()))
            {
                // SAFETY: a source is valid for `bytes`, and this step does not write it.
                let source = unsafe { slice::from_raw_parts(pass.rows[slot as usize], pass.bytes) };
                add_scaled(total, source, scale);
            }
            targets.for_each(|copy| copy.copy_from_slice(total));
        }
    }
}
