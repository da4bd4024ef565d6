//! What `status` shows. The names are part of the command line's promises.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::error::Error;
use crate::maintenance::scheduler::JobStatus;
use crate::pool::{DiskStatus, PoolParts, SpareStatus};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum PoolState {
    Healthy,
    Degraded,
    Rebuilding,
    Failed,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Status {
    pub state: PoolState,
    pub data: usize,
    pub parity: usize,
    /// How many more disks may fail without loss.
    pub can_lose: usize,
    pub code: String,
    /// The stored features that are turned on.
    #[serde(default)]
    pub features: Vec<String>,
    pub writable: bool,
    /// Whether it was mounted with `-o ro`, under which nothing is repaired.
    pub mounted_ro: bool,
    pub disks: Vec<DiskStatus>,
    #[serde(default)]
    pub spares: Vec<SpareStatus>,
    pub total_bytes: u64,
    pub used_bytes: u64,
    pub free_bytes: u64,
    pub job: Option<JobStatus>,
    /// Whether a change of code is unfinished.
    pub reshaping: bool,
    /// Whether shards are still to be moved onto a disk that was added.
    pub rebalancing: bool,
    /// In seconds since 1970.
    pub last_scrub: Option<u64>,
    /// Segments with a part that is beyond repair.
    pub damaged_segments: u64,
    /// The disk on which the last rebuild ran out of room.
    #[serde(default)]
    pub full_disk: Option<String>,
    /// Why the last scheduled snapshot could not be taken.
    #[serde(default)]
    pub snapshot_problem: Option<String>,
    /// Why the pool is not healthy.
    pub problem: Option<String>,
}

impl Status {
    /// For a pool of which nothing is known but the paths.
    pub(in crate::maintenance) fn unknown(paths: &[PathBuf], cause: &Error) -> Status {
        Status {
            state: PoolState::Failed,
            data: 0,
            parity: 0,
            can_lose: 0,
            code: String::new(),
            features: Vec::new(),
            writable: false,
            disks: paths.iter().map(|path| DiskStatus::unknown(path)).collect(),
            spares: Vec::new(),
            total_bytes: 0,
            used_bytes: 0,
            free_bytes: 0,
            job: None,
            reshaping: false,
            rebalancing: false,
            mounted_ro: false,
            last_scrub: None,
            damaged_segments: 0,
            full_disk: None,
            snapshot_problem: None,
            problem: Some(cause.to_string()),
        }
    }

    /// For a pool whose labels can be read, but not its metadata.
    pub(in crate::maintenance) fn failed(
        PoolParts { pool, watcher, .. }: &PoolParts,
        cause: &Error,
    ) -> Status {
        let code = pool.membership().code;
        let (data, parity, disks) = (code.data, code.parity, pool.disk_statuses());
        watcher.look_at_spares();
        let spares = watcher.spare_board().statuses();
        Status { data, parity, code: code.to_string(), disks, spares, ..Status::unknown(&[], cause) }
    }
}
