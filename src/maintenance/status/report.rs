//! What `status` shows. The names are part of the command line's promises.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::crypto::KeySlot;
use crate::error::Error;
use crate::maintenance::scheduler::JobStatus;
use crate::meta::replicas_in_place;
use crate::pool::{Compression, DiskRole, DiskState, DiskStatus, Features, Pool, PoolParts, SpareStatus};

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
    /// How new data is compressed.
    #[serde(default)]
    pub compression: Compression,
    #[serde(default)]
    pub encrypted: bool,
    /// Whether it is encrypted and its key is not at hand, so that all here is from the labels.
    #[serde(default)]
    pub locked: bool,
    #[serde(default)]
    pub passphrases: Vec<PassphraseStatus>,
    pub writable: bool,
    /// Whether it was mounted with `-o ro`, under which nothing is repaired.
    pub mounted_ro: bool,
    pub disks: Vec<DiskStatus>,
    #[serde(default)]
    pub spares: Vec<SpareStatus>,
    pub total_bytes: u64,
    pub used_bytes: u64,
    /// What `used_bytes` would be with no compression.
    #[serde(default)]
    pub logical_bytes: u64,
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

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct PassphraseStatus {
    pub number: u32,
    /// In seconds since 1970.
    pub created: u64,
}

/// What is wrong with the disks that are not online.
pub(super) fn ailments(disks: &[DiskStatus]) -> String {
    let ailing = disks.iter().filter(|disk| disk.state != DiskState::Online);
    ailing
        .filter_map(|disk| Some(format!("{}: {}", disk.path, disk.note.as_ref()?)))
        .collect::<Vec<_>>()
        .join("; ")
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
            compression: Compression::default(),
            encrypted: false,
            locked: false,
            passphrases: Vec::new(),
            writable: false,
            disks: paths.iter().map(|path| DiskStatus::unknown(path)).collect(),
            spares: Vec::new(),
            total_bytes: 0,
            used_bytes: 0,
            logical_bytes: 0,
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

    /// What the labels say of a pool. Its state is still to be filled in.
    pub(super) fn of_labels(pool: &Pool) -> Status {
        let membership = pool.membership();
        let passphrase = |slot: &KeySlot| PassphraseStatus { number: slot.number, created: slot.created };
        Status {
            data: membership.code.data,
            parity: membership.code.parity,
            code: membership.code.to_string(),
            features: membership.features.names(),
            compression: membership.compression,
            encrypted: membership.features.has(Features::ENCRYPTION),
            locked: pool.is_locked(),
            passphrases: membership.keyring.0.iter().map(passphrase).collect(),
            disks: pool.disk_statuses(),
            reshaping: membership.reshaping,
            rebalancing: membership.rebalancing,
            ..Status::unknown(&[], &Error::NoPassphrase)
        }
    }

    /// For a pool whose labels can be read, but not its metadata.
    pub(in crate::maintenance) fn failed(
        PoolParts { pool, watcher, .. }: &PoolParts,
        cause: &Error,
    ) -> Status {
        watcher.look_at_spares();
        Status {
            spares: watcher.spare_board().statuses(),
            problem: Some(cause.to_string()),
            ..Status::of_labels(pool)
        }
    }

    /// For a pool whose key is not at hand. The labels say which disks are missing or behind.
    pub(in crate::maintenance) fn locked(disks @ PoolParts { pool, .. }: &PoolParts) -> Status {
        let replicas = replicas_in_place(pool);
        let no_replica =
            || Error::Damaged("no disk that is present has all the files of the metadata".into());
        let readable =
            pool.check_readable().and_then(|()| if replicas > 0 { Ok(()) } else { Err(no_replica()) });
        let status = Status::failed(disks, readable.as_ref().err().unwrap_or(&Error::NoPassphrase));
        let (membership, (absent, behind)) = (pool.membership(), pool.shortfall());
        let spare_replicas = replicas.saturating_sub(1);
        let can_lose = usize::from(membership.tolerance).saturating_sub(absent + behind).min(spare_replicas);
        let is_ailing =
            |disk: &DiskStatus| disk.role != DiskRole::Stranger && disk.state != DiskState::Online;
        let (state, problem) = match () {
            () if readable.is_err() => return status,
            () if can_lose == usize::from(membership.tolerance) && !status.disks.iter().any(is_ailing) => {
                (PoolState::Healthy, None)
            }
            () => {
                let ailments = Some(ailments(&status.disks)).filter(|ailments| !ailments.is_empty());
                (
                    PoolState::Degraded,
                    ailments.or_else(|| Some("a disk lacks some shards, or its copy of the metadata".into())),
                )
            }
        };
        Status { state, can_lose, problem, ..status }
    }
}
