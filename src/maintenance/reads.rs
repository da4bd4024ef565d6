//! How a rebuild reads its helpers: few bytes, or few seeks.
//!
//! A hard disk gains nothing from skipping a short row, since the platter turns past it all the same. So where rows
//! are short, one helper is timed, and each segment gets the plan that such disks would finish first.

use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::code::{Plan, Symbol};
use crate::store::{Sealed, Timing};

/// From this length on, skipping a row saves even a hard disk time.
const LONG_ROW_BYTES: u32 = 2 << 20;
/// With shorter shards, timing a disk would be a large part of the reads.
const LEAST_TIMED_BYTES: usize = 8 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Reads {
    /// For each segment, whichever of the others is faster on these disks.
    Auto,
    /// Only the rows that the code needs.
    Minimal,
    /// k whole shards, as a conventional code would.
    Sequential,
}

/// Holds what timing a disk showed: inside, `None` for one that does not seek.
#[derive(Default)]
pub(super) struct Chooser(Mutex<Option<Option<Timing>>>);

/// The time that all of a plan's helpers are busy for, together.
fn seconds(plan: &Plan, row_bytes: u32, Timing { seek_seconds, bytes_per_second }: Timing) -> f64 {
    let row_seconds = f64::from(row_bytes) / bytes_per_second;
    let way_to = |pair: &[Symbol]| match pair[0].shard == pair[1].shard {
        true => seek_seconds.min((pair[1].row - pair[0].row - 1) as f64 * row_seconds),
        false => seek_seconds,
    };
    plan.inputs().windows(2).map(way_to).sum::<f64>() + plan.inputs().len() as f64 * row_seconds
}

impl Chooser {
    pub fn forget(&self) {
        *self.0.lock() = None;
    }

    /// A sequential plan takes the first k of the `helpers`.
    pub fn plan(
        &self,
        reads: Reads,
        sealed: &Sealed,
        lost: &[usize],
        helpers: &[usize],
    ) -> Option<Arc<Plan>> {
        let (code, segment) = (sealed.code(), &sealed.segment);
        let (minimal, sequential) = (|| code.repair(lost, helpers).ok(), || code.decode(lost, helpers).ok());
        match reads {
            Reads::Sequential => sequential(),
            Reads::Auto
                if segment.row_bytes < LONG_ROW_BYTES && segment.shard_bytes() >= LEAST_TIMED_BYTES =>
            {
                let helper = *helpers.first()?;
                let Some(timing) = *self.0.lock().get_or_insert_with(|| sealed.time_seeks(helper)) else {
                    return minimal();
                };
                let cost = |plan: &Arc<Plan>| seconds(plan, segment.row_bytes, timing);
                [minimal()?, sequential()?].into_iter().min_by(|a, b| cost(a).total_cmp(&cost(b)))
            }
            _ => minimal(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::{Code, CodeSpec};

    #[test]
    fn hard_disks_are_faster_with_whole_shards_only_where_rows_are_short() {
        let timing = Timing { seek_seconds: 0.006, bytes_per_second: 200e6 };
        for (data, parity, row_bytes, is_minimal) in [(4, 2, 4 << 20, true), (10, 4, 136 << 10, false)] {
            let code = Code::new(CodeSpec::new(data, parity)).unwrap();
            let (mut minimal, mut sequential) = (0.0, 0.0);
            for lost in 0..data + parity {
                let helpers: Vec<usize> = (0..data + parity).filter(|shard| *shard != lost).collect();
                minimal += seconds(&code.repair(&[lost], &helpers).unwrap(), row_bytes, timing);
                sequential += seconds(&code.decode(&[lost], &helpers).unwrap(), row_bytes, timing);
            }
            assert_eq!(minimal < sequential, is_minimal, "{data}+{parity}: {minimal} and {sequential}");
        }
    }
}
