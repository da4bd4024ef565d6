//! The pool's state as its owner sees it. Answering does no I/O, so that a hung disk cannot block it.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::census::{Census, Effort};
use super::job::Job;
use super::{DiskState, DiskStatus, FIRST_LOOK_AT_SPARES, SpareStatus, Volume, scrub};
use crate::error::{Error, Result};
use crate::fs::Space;
use crate::meta::Read;
use crate::pool::{Access, PoolParts};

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
    pub writable: bool,
    /// Whether it was mounted with `-o ro`, under which nothing is repaired.
    pub mounted_ro: bool,
    pub disks: Vec<DiskStatus>,
    #[serde(default)]
    pub spares: Vec<SpareStatus>,
    pub total_bytes: u64,
    pub used_bytes: u64,
    pub free_bytes: u64,
    pub job: Option<Job>,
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
    /// Why the pool is not healthy.
    pub problem: Option<String>,
}

/// What the metadata said when it was last asked.
#[derive(Clone, Default)]
pub(super) struct Summary {
    space: Space,
    last_scrub: Option<u64>,
    census: Census,
    failure: Option<String>,
}

impl Status {
    /// For a pool of which nothing is known but the paths.
    pub(super) fn unknown(paths: &[PathBuf], cause: &Error) -> Status {
        Status {
            state: PoolState::Failed,
            data: 0,
            parity: 0,
            can_lose: 0,
            code: String::new(),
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
            problem: Some(cause.to_string()),
        }
    }

    /// For a pool whose labels can be read, but not its metadata.
    pub(super) fn failed(PoolParts { pool, watcher, .. }: &PoolParts, cause: &Error) -> Status {
        let code = pool.membership().code;
        let (data, parity, disks) = (code.data, code.parity, pool.disk_statuses());
        watcher.look_at_spares(FIRST_LOOK_AT_SPARES);
        let spares = watcher.spare_board().statuses();
        Status { data, parity, code: code.to_string(), disks, spares, ..Status::unknown(&[], cause) }
    }
}

impl Volume {
    /// Brings the summary up to date at little cost. A long count of repairs goes on over several calls.
    pub(super) fn summarise(&self) -> Result<()> {
        self.summarise_with(Effort::Little)
    }

    pub(super) fn summarise_exactly(&self) -> Result<()> {
        self.summarise_with(Effort::Whatever)
    }

    fn summarise_with(&self, effort: Effort) -> Result<()> {
        let mut recount = self.recount.lock();
        let summary = self.count_repairs(&mut recount, effort).and_then(|census| {
            self.spares.require(self.least_replacement_bytes()?);
            let scrub = self.meta.view().get(&scrub::progress_key())?;
            let last_scrub = scrub.map(|scrub| scrub.finished_at).filter(|at| *at > 0);
            Ok(Summary { space: self.fs.space(), last_scrub, census, failure: None })
        });
        match &summary {
            Ok(summary) => *self.summary.lock() = summary.clone(),
            Err(error) => self.summary.lock().failure = Some(error.to_string()),
        }
        summary.map(drop)
    }

    pub(crate) fn fresh_status(&self) -> Status {
        // A failure is part of the summary.
        let _ = self.summarise_exactly();
        self.status()
    }

    pub(crate) fn status(&self) -> Status {
        let (summary, membership, job) =
            (self.summary.lock().clone(), self.pool.membership(), self.jobs.current());
        let ((absent, behind), disks) = (self.pool.shortfall(), self.pool.disk_statuses());
        let unreadable = self.pool.check_readable().err().map(|error| error.to_string()).or(summary.failure);
        let census = summary.census;
        let has_damage = census.wanting_segments > 0
            || census.repairs_wanted() != self.store.repair_list.additions()
            || self.store.repair_list.has_suspects();
        let ailing = disks.iter().filter(|disk| disk.state != DiskState::Online);
        let ailing: Vec<String> =
            ailing.filter_map(|disk| Some(format!("{}: {}", disk.path, disk.note.as_ref()?))).collect();
        let problem = match () {
            () if unreadable.is_some() => unreadable.clone(),
            () if census.damaged_segments > 0 => Some(
                "some files are damaged beyond repair; `pbfs-repair` lists them: delete or restore them"
                    .into(),
            ),
            () if absent > 0 => Some(ailing.join("; ")),
            () if behind > 0 => Some("a disk may lack some of its shards, and has not caught up yet".into()),
            () if has_damage => Some("some segments lack a shard, or have a damaged one".into()),
            () if self.meta.needs_mirroring() => Some("a copy of the metadata is missing or damaged".into()),
            () => None,
        };
        let last_failure = self.last_rebuild_failure.lock().clone();
        let repairs_itself =
            self.automatic && self.pool.access == Access::ReadWrite && last_failure.is_none();
        let state = match &problem {
            None => PoolState::Healthy,
            Some(_) if unreadable.is_some() => PoolState::Failed,
            Some(_)
                if behind > 0 && repairs_itself || job.as_ref().is_some_and(|job| job.name == "rebuild") =>
            {
                PoolState::Rebuilding
            }
            Some(_) => PoolState::Degraded,
        };
        let spare_shards = usize::from(membership.tolerance)
            .saturating_sub((absent + behind).max(census.worst_danger(absent)));
        let no_room =
            last_failure.iter().filter(|error| matches!(error, Error::Full(_))).map(Error::to_string).next();
        let is_named = |path: &&String| {
            no_room
                .as_ref()
                .is_some_and(|text| text.contains(&format!("{path}:")) || text.contains(&format!("{path}/")))
        };
        let full_disk = disks.iter().map(|disk| &disk.path).find(is_named).cloned();
        Status {
            state,
            data: membership.code.data,
            parity: membership.code.parity,
            can_lose: spare_shards.min(self.pool.replicas().len().saturating_sub(1)),
            code: membership.code.to_string(),
            writable: self.pool.check_writable().is_ok(),
            disks,
            spares: self.spares.statuses(),
            total_bytes: summary.space.total_bytes,
            used_bytes: summary.space.total_bytes - summary.space.free_bytes,
            free_bytes: summary.space.free_bytes,
            job,
            reshaping: membership.reshaping,
            rebalancing: membership.rebalancing,
            mounted_ro: self.automatic && self.pool.access == Access::ReadOnly,
            last_scrub: summary.last_scrub,
            damaged_segments: census.damaged_segments,
            full_disk,
            problem: problem.map(|problem| match &last_failure {
                Some(failure) if unreadable.is_none() => {
                    format!("{problem}; the last rebuild failed: {failure}")
                }
                _ => problem,
            }),
        }
    }
}
