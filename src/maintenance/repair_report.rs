//! What a repair that the owner asked for took.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::ledger::Tally;
use super::status::{PoolState, Status};
use crate::error::Result;
use crate::pool::DiskId;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Helper {
    pub path: String,
    pub bytes_read: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct RepairReport {
    pub bytes_rebuilt: u64,
    pub bytes_read: u64,
    pub conventional_bytes: u64,
    pub seconds: f64,
    pub helpers: Vec<Helper>,
    pub damaged_files: Vec<String>,
    /// The part of `bytes_read` that was for segments sealed before they were full.
    pub short_segment_bytes_read: u64,
    /// Read to check and copy the metadata. Not part of `bytes_read`.
    pub metadata_bytes: u64,
    /// How many separate stretches were read.
    pub reads: u64,
    /// Absent disks that left the pool, since their shards were rebuilt on the others.
    pub dropped_disks: Vec<String>,
    pub healthy: bool,
    pub problem: Option<String>,
}

impl RepairReport {
    /// `disks` are the pool's by now, and `instead_of` is one that the repair replaced.
    pub(super) fn new(
        tally: Tally,
        disks: Vec<(PathBuf, DiskId)>,
        instead_of: Option<&Path>,
        outcome: Result<()>,
        status: Status,
    ) -> RepairReport {
        let read_from = |disk: DiskId| tally.traffic.bytes_by_disk.get(&disk).copied();
        let rows = disks.into_iter().filter_map(|(path, disk)| Some((path, read_from(disk)?)));
        let mut helpers: Vec<_> = rows
            .map(|(path, bytes_read)| Helper { path: path.to_string_lossy().into(), bytes_read })
            .collect();
        let from_former = tally.traffic.bytes() - helpers.iter().map(|helper| helper.bytes_read).sum::<u64>();
        if from_former > 0 {
            let path = instead_of.map_or("a former disk".into(), |path| path.to_string_lossy().into_owned());
            helpers.push(Helper { path, bytes_read: from_former });
        }
        RepairReport {
            bytes_rebuilt: tally.rebuilt_bytes,
            bytes_read: tally.traffic.bytes(),
            conventional_bytes: tally.conventional_bytes,
            seconds: tally.seconds,
            helpers,
            damaged_files: tally.damaged_files.into_iter().collect(),
            short_segment_bytes_read: tally.short_bytes,
            metadata_bytes: tally.metadata_bytes,
            reads: tally.traffic.reads,
            dropped_disks: Vec::new(),
            healthy: outcome.is_ok() && status.state == PoolState::Healthy,
            problem: outcome.err().map(|error| error.to_string()).or(status.problem),
        }
    }
}
