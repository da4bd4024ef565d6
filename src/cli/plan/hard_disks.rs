//! A model of the time that it takes to rebuild one full hard disk, in a pool that has nothing else to do.
//!
//! The rows that are read come from the code's repair plans. What they cost is assumed, not measured.

use serde::Serialize;

use crate::code::Code;

const BYTES_PER_SECOND: f64 = 200e6;
/// The mean seek, and half a turn at 7,200 rpm.
const SEEK_SECONDS: f64 = 8.5e-3 + 0.5 * 60.0 / 7200.0;
const SHORT_SEEK_SECONDS: f64 = 6e-3;

pub(super) const ASSUMPTIONS: &str = "200 MB/s, 8.5 ms a seek and 7,200 rpm";

#[derive(Clone, Copy, Serialize)]
pub(super) struct HardDisks {
    pub disks: usize,
    pub disk_bytes: u64,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub(super) struct Rebuild {
    /// With the faster way of reading for each segment.
    pub seconds: f64,
    pub minimal_seconds: f64,
    pub sequential_seconds: f64,
    /// How long each survivor is busy.
    pub helper_seconds: f64,
}

impl HardDisks {
    /// Whether the lost shards can go to all survivors, rather than to one new disk.
    pub fn spreads(&self, shards: usize) -> bool {
        self.disks > shards
    }

    pub fn rebuild(&self, code: &Code, row_bytes: u64) -> Rebuild {
        let (data, shards) = (code.spec().data, code.spec().shards());
        let whole_shard = pass_seconds(0..code.rows(), row_bytes);
        let sequential = data as f64 * whole_shard;
        let minimal: Vec<f64> = (0..shards).map(|lost| minimal_seconds(code, lost, row_bytes)).collect();
        // A disk takes every role equally often, and the placement levels the helpers' load.
        let mean = |at_most: f64| minimal.iter().map(|reads| reads.min(at_most)).sum::<f64>() / shards as f64;
        let lost_shards = self.disk_bytes as f64 / (code.rows() as u64 * row_bytes) as f64;
        // A survivor seeks between its reads and its writes. A new disk only streams.
        let (write, new_disk) = match self.spreads(shards) {
            true => (whole_shard, 0.0),
            false => (0.0, self.disk_bytes as f64 / BYTES_PER_SECOND),
        };
        let helper = |reads: f64| lost_shards * (reads + write) / (self.disks - 1) as f64;
        let helper_seconds = helper(mean(sequential));
        Rebuild {
            seconds: helper_seconds.max(new_disk),
            minimal_seconds: helper(mean(f64::INFINITY)).max(new_disk),
            sequential_seconds: helper(sequential).max(new_disk),
            helper_seconds,
        }
    }
}

/// The time of all helpers together, for one shard.
fn minimal_seconds(code: &Code, lost: usize, row_bytes: u64) -> f64 {
    let helpers: Vec<usize> = (0..code.spec().shards()).filter(|&shard| shard != lost).collect();
    let plan = code.repair(&[lost], &helpers).expect("one lost shard can be repaired");
    let by_helper = plan.inputs().chunk_by(|one, next| one.shard == next.shard);
    by_helper.map(|symbols| pass_seconds(symbols.iter().map(|symbol| symbol.row), row_bytes)).sum()
}

/// One ascending pass over rows of a shard, with a seek to its file and another to its checksums.
fn pass_seconds(rows: impl Iterator<Item = usize> + Clone, row_bytes: u64) -> f64 {
    let row_seconds = row_bytes as f64 / BYTES_PER_SECOND;
    let gaps = rows.clone().zip(rows.clone().skip(1)).map(|(row, next)| (next - row - 1) as f64);
    let skipping: f64 = gaps.map(|gap_rows| (gap_rows * row_seconds).min(SHORT_SEEK_SECONDS)).sum();
    2.0 * SEEK_SECONDS + rows.count() as f64 * row_seconds + skipping
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::CodeSpec;

    /// In seconds, for disks that take 1,000 to fill.
    fn rebuild(data: usize, parity: usize, disks: usize, row_bytes: u64) -> Rebuild {
        let code = Code::new(CodeSpec::new(data, parity)).unwrap();
        HardDisks { disks, disk_bytes: 200_000_000_000 }.rebuild(&code, row_bytes)
    }

    #[test]
    fn gap_costs_the_lesser_of_a_short_seek_and_passing_over_it() {
        // A row takes 1 ms, and the two seeks 25.3.
        let millis = |rows: &[usize]| format!("{:.1}", pass_seconds(rows.iter().copied(), 200_000) * 1e3);
        assert_eq!([millis(&[40, 41]), millis(&[0, 3]), millis(&[0, 50])], ["27.3", "29.3", "33.3"]);
    }

    #[test]
    fn one_new_disk_is_the_limit_however_little_is_read() {
        let rebuild = rebuild(4, 2, 6, 4 << 20);
        assert_eq!([rebuild.seconds, rebuild.minimal_seconds, rebuild.sequential_seconds], [1000.0; 3]);
        assert!(rebuild.helper_seconds < 800.0, "{rebuild:?}");
    }

    #[test]
    fn helpers_of_a_wide_code_are_slower_than_the_new_disk() {
        let rebuild = rebuild(18, 1, 19, 4 << 20);
        assert!(rebuild.seconds > 2000.0 && rebuild.seconds == rebuild.helper_seconds, "{rebuild:?}");
    }

    #[test]
    fn more_disks_share_the_reads_and_the_writes() {
        let rebuild = rebuild(4, 2, 12, 4 << 20);
        // Four shards read and one written, at 193.1 ms for 167.8 of streaming, over eleven disks.
        assert_eq!(rebuild.sequential_seconds.round(), 523.0);
        assert!((420.0..440.0).contains(&rebuild.seconds), "{rebuild:?}");
    }

    #[test]
    fn short_rows_are_read_sequentially_where_that_is_faster() {
        let rebuild = rebuild(10, 4, 28, 4096);
        assert!(rebuild.sequential_seconds < rebuild.minimal_seconds, "{rebuild:?}");
        assert!(rebuild.seconds <= rebuild.sequential_seconds * 1.000_001, "{rebuild:?}");
    }
}
