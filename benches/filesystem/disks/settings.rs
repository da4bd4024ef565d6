//! The sizes and the speed of a run.

use std::str::FromStr;

use crate::rig::MIB;

/// Large enough for pbfs to choose its default segments.
pub const DISK_BYTES: u64 = 8192 * MIB;

fn number<T: FromStr>(variable: &str, default: T) -> T {
    std::env::var(variable)
        .map_or(default, |text| text.parse().unwrap_or_else(|_| panic!("{variable} must be a number")))
}

/// Seconds on the clock for each of the model's. It lets a few processors keep many disks busy.
pub fn slowdown() -> f64 {
    number("PBFS_BENCH_SLOWDOWN", 6.0)
}

/// What a large file puts on each disk, so that one disk and an array take about as long over theirs.
pub fn share_mib() -> u64 {
    number("PBFS_BENCH_SHARE_MIB", 256)
}
