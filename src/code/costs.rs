//! What rebuilding a disk reads, counted from the code's own plans and placements, not from formulas.

use std::ops::Range;

use super::Code;

/// Reads to repair one shard of one segment, in rows. Divide by [`Costs::rows`] for shards, which is also
/// disks read for each disk rebuilt.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Costs {
    /// The rows in a shard, α.
    pub rows: usize,
    /// The mean over the data shards.
    pub data_rows: f64,
    /// The mean over the parity shards.
    pub parity_rows: f64,
    /// The mean over the roles that a disk takes.
    pub disk_rows: f64,
    /// The least that any helper gives for any lost disk, as a mean over one period of the placement.
    pub min_helper_rows: f64,
    /// The most, likewise.
    pub max_helper_rows: f64,
}

impl Code {
    pub(crate) fn costs(&self) -> Costs {
        let (k, n) = (self.spec.data, self.spec.shards());
        let by_shard = self.reads_by_shard();
        let by_disk = self.reads_by_disk(&by_shard, 0..self.rotation().period() as u64);
        let mean = |reads: &[Vec<f64>]| reads.iter().flatten().sum::<f64>() / reads.len() as f64;
        let helpers = || (0..n * n).filter(|at| at / n != at % n).map(|at| by_disk[at / n][at % n]);
        Costs {
            rows: self.rows(),
            data_rows: mean(&by_shard[..k]),
            parity_rows: mean(&by_shard[k..]),
            disk_rows: mean(&by_disk),
            min_helper_rows: helpers().fold(f64::INFINITY, f64::min),
            max_helper_rows: helpers().fold(0.0, f64::max),
        }
    }

    /// Rows read, by lost shard and helper. A repair that takes k whole shards takes them in turn.
    pub(super) fn reads_by_shard(&self) -> Vec<Vec<f64>> {
        let n = self.spec.shards();
        let reads_for = |lost: usize| {
            let mut helpers: Vec<usize> = (0..n).filter(|&shard| shard != lost).collect();
            let mut rows = vec![0_u32; n];
            for _ in 1..n {
                let plan = self.repair(&[lost], &helpers).expect("one lost shard can be repaired");
                plan.inputs().iter().for_each(|symbol| rows[symbol.shard] += 1);
                helpers.rotate_left(1);
            }
            rows.into_iter().map(|rows| f64::from(rows) / (n - 1) as f64).collect()
        };
        (0..n).map(reads_for).collect()
    }

    /// Rows read for each segment, by lost disk and helper, as a mean over `sequences`.
    pub(super) fn reads_by_disk(&self, by_shard: &[Vec<f64>], sequences: Range<u64>) -> Vec<Vec<f64>> {
        let segments = (sequences.end - sequences.start) as f64;
        let mut by_disk = vec![vec![0.0; by_shard.len()]; by_shard.len()];
        for disks in sequences.map(|sequence| self.placement(sequence)) {
            for (reads, &lost) in by_shard.iter().zip(&disks) {
                reads.iter().zip(&disks).for_each(|(rows, &helper)| by_disk[lost][helper] += rows);
            }
        }
        by_disk.iter_mut().flatten().for_each(|rows| *rows /= segments);
        by_disk
    }
}
