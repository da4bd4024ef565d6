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
/// Whole shards take more memory, so fewer segments are under way at once.
const SEQUENTIAL_HANDICAP: f64 = 1.2;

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
        let is_bucket = |shard: &usize| sealed.holder(*shard).is_some_and(|disk| disk.is_bucket());
        match reads {
            Reads::Sequential => sequential(),
            Reads::Auto
                if !helpers.iter().any(is_bucket)
                    && segment.row_bytes < LONG_ROW_BYTES
                    && segment.shard_bytes() >= LEAST_TIMED_BYTES =>
            {
                let helper = *helpers.first()?;
                let Some(timing) = *self.0.lock().get_or_insert_with(|| sealed.time_seeks(helper)) else {
                    return minimal();
                };
                let cost = |plan: &Arc<Plan>| seconds(plan, segment.row_bytes, timing);
                let (minimal, sequential) = (minimal()?, sequential()?);
                Some(if cost(&minimal) > SEQUENTIAL_HANDICAP * cost(&sequential) {
                    sequential
                } else {
                    minimal
                })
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
    fn hard_disk_saves_time_by_skipping_long_rows_but_not_short_ones() {
        let timing = Timing { seek_seconds: 0.006, bytes_per_second: 200e6 };
        let plan = Code::new(CodeSpec::new(4, 2)).unwrap().repair(&[0], &[1, 2, 3, 4, 5]).unwrap();
        let rows_of_time = |row_bytes: u32| {
            (seconds(&plan, row_bytes, timing) - 4.0 * timing.seek_seconds) / (f64::from(row_bytes) / 200e6)
        };
        let (read, long, short) =
            (plan.inputs().len() as f64, rows_of_time(64 << 20), rows_of_time(64 << 10));
        assert!(read <= long && long < read * 1.02 && short > read * 1.1, "{read} {long} {short}");
    }
}
