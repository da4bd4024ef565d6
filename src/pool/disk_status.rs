//! How disks and spares are described to their owner. The names are part of the command line's promises.

use std::path::Path;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum DiskState {
    Online,
    Missing,
    Stale,
    Failed,
    Rebuilding,
}

/// What a path is to the pool, whatever the state of the disk there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum DiskRole {
    Member,
    /// Left alone at its owner's wish.
    Offline,
    /// Being emptied for removal.
    Leaving,
    /// A member that the pool file does not list.
    Unlisted,
    /// In the pool file, but not in the pool.
    Stranger,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct DiskStatus {
    pub path: String,
    pub state: DiskState,
    pub role: DiskRole,
    pub read_errors: u64,
    pub write_errors: u64,
    pub checksum_errors: u64,
    /// Whether it holds a copy of the metadata.
    pub metadata: bool,
    /// Whether it is a metadata disk, and so holds no shards.
    #[serde(default)]
    pub metadata_only: bool,
    pub total_bytes: u64,
    pub free_bytes: u64,
    /// Whether writes go around it until it answers, or times out.
    #[serde(default)]
    pub set_aside: bool,
    pub note: Option<String>,
}

impl DiskStatus {
    pub(crate) fn unknown(path: &Path) -> DiskStatus {
        DiskStatus {
            path: path.to_string_lossy().into_owned(),
            state: DiskState::Missing,
            role: DiskRole::Member,
            read_errors: 0,
            write_errors: 0,
            checksum_errors: 0,
            metadata: false,
            metadata_only: false,
            total_bytes: 0,
            free_bytes: 0,
            set_aside: false,
            note: None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum SpareState {
    Ready,
    /// Its directory does not exist, or its disk is not mounted.
    Missing,
    Unusable,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct SpareStatus {
    pub path: String,
    pub state: SpareState,
    pub note: Option<String>,
}

/// A size as messages show it.
pub(crate) fn size(bytes: u64) -> String {
    indicatif::BinaryBytes(bytes).to_string()
}
