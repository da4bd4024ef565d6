//! What each disk has been asked to do since the pool was opened. Nothing here does I/O.

use serde::{Deserialize, Serialize};

use super::Pool;
use crate::disk::TrafficCounts;

/// It crosses the control socket.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct PoolTraffic {
    /// Since the pool was opened.
    pub seconds: f64,
    pub disks: Vec<DiskTraffic>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct DiskTraffic {
    /// Tells a replacement from the disk that had its path.
    pub id: u64,
    pub path: String,
    pub counts: TrafficCounts,
}

impl Pool {
    pub(crate) fn traffic(&self) -> PoolTraffic {
        let disks = self.disks().into_iter().map(|(path, id)| DiskTraffic {
            id: id.0,
            path: path.to_string_lossy().into_owned(),
            counts: self.counters(id).traffic.counts(),
        });
        PoolTraffic { disks: disks.collect(), seconds: self.opened_at.elapsed().as_secs_f64() }
    }
}
