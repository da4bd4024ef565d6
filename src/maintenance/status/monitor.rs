//! Keeping the pool's status at hand. Answering does no I/O, so that a hung disk cannot block it.

use std::sync::Arc;

use parking_lot::Mutex;

use super::census::{Census, CensusTaker, Effort};
use super::report::{PoolState, Status, ailments};
use crate::error::{Error, Result};
use crate::fs::{Fs, Space};
use crate::maintenance::foundation::Foundation;
use crate::maintenance::ledger::Ledger;
use crate::maintenance::room::Room;
use crate::maintenance::scheduler::{JobKind, Scheduler};
use crate::maintenance::scrub_record::progress_key;
use crate::maintenance::wants::Assessor;
use crate::meta::{Meta, Read};
use crate::pool::{Access, Pool, SpareBoard};
use crate::store::RepairList;

/// What the metadata said when it was last asked.
#[derive(Clone, Default)]
struct Summary {
    space: Space,
    last_scrub: Option<u64>,
    census: Census,
    failure: Option<String>,
}

const PROMISED_LAG: std::time::Duration = std::time::Duration::from_secs(60);

pub(in crate::maintenance) struct Monitor {
    pool: Arc<Pool>,
    meta: Arc<Meta>,
    repair_list: Arc<RepairList>,
    fs: Arc<Fs>,
    room: Arc<Room>,
    ledger: Arc<Ledger>,
    scheduler: Arc<Scheduler>,
    /// Whether the pool is mounted, and so rebuilds without being asked.
    is_automatic: bool,
    spares: SpareBoard,
    summary: Mutex<Summary>,
    /// Held while the summary is brought up to date.
    census_taker: Mutex<CensusTaker>,
}

impl Monitor {
    pub fn new(
        base: &Foundation,
        assessor: &Arc<Assessor>,
        room: &Arc<Room>,
        ledger: &Arc<Ledger>,
        scheduler: &Arc<Scheduler>,
        is_automatic: bool,
    ) -> Arc<Monitor> {
        Arc::new(Monitor {
            pool: base.disks.pool.clone(),
            meta: base.meta.clone(),
            repair_list: base.store.repair_list.clone(),
            fs: base.fs.clone(),
            room: room.clone(),
            ledger: ledger.clone(),
            scheduler: scheduler.clone(),
            is_automatic,
            spares: base.disks.watcher.spare_board(),
            summary: Mutex::default(),
            census_taker: Mutex::new(CensusTaker::new(base, assessor, ledger)),
        })
    }

    /// Brings the summary up to date at little cost. A long count of repairs goes on over several calls.
    pub fn summarise(&self) -> Result<()> {
        self.summarise_with(Effort::Little)
    }

    /// The first summary. A writable mount has a thread that goes on with a long count.
    pub fn summarise_at_first(&self) -> Result<()> {
        let goes_on = self.is_automatic && self.pool.access == Access::ReadWrite;
        self.summarise_with(if goes_on { Effort::Glimpse } else { Effort::Whatever })
    }

    pub fn summarise_exactly(&self) -> Result<()> {
        self.summarise_with(Effort::Whatever)
    }

    fn summarise_with(&self, effort: Effort) -> Result<()> {
        let mut census_taker = self.census_taker.lock();
        let summary = census_taker.count(effort).and_then(|census| {
            self.spares.require(self.room.least_replacement_bytes()?);
            let scrub = self.meta.view().get(&progress_key())?;
            let last_scrub = scrub.map(|scrub| scrub.finished_at).filter(|at| *at > 0);
            Ok(Summary { space: self.fs.space(), last_scrub, census, failure: None })
        });
        match &summary {
            Ok(summary) => *self.summary.lock() = summary.clone(),
            Err(error) => self.summary.lock().failure = Some(error.to_string()),
        }
        summary.map(drop)
    }

    pub fn fresh_status(&self) -> Status {
        // A failure is part of the summary.
        let _ = self.summarise_exactly();
        self.status()
    }

    pub fn status(&self) -> Status {
        let (summary, membership, job) =
            (self.summary.lock().clone(), self.pool.membership(), self.scheduler.current());
        let ((absent, behind), of_labels) = (self.pool.shortfall(), Status::of_labels(&self.pool));
        let disks = &of_labels.disks;
        let unreadable = self.pool.check_readable().err().map(|error| error.to_string()).or(summary.failure);
        let census = summary.census;
        let has_damage = census.wanting_segments > 0
            || census.repairs_wanted() != self.repair_list.additions()
            || self.repair_list.has_suspects();
        let lacks_metadata_disk = membership
            .occupied()
            .any(|(number, slot)| !slot.holds_shards() && self.pool.writer(number).is_none());
        let problem = match () {
            () if unreadable.is_some() => unreadable.clone(),
            () if census.damaged_segments > 0 => Some(
                "some files are damaged beyond repair; `pbfs-repair` lists them: delete or restore them"
                    .into(),
            ),
            () if absent > 0 || lacks_metadata_disk => Some(ailments(disks)),
            () if behind > 0 => Some("a disk may lack some of its shards, and has not caught up yet".into()),
            () if has_damage => Some("some segments lack a shard, or have a damaged one".into()),
            () if self.meta.needs_mirroring() => Some("a copy of the metadata is missing or damaged".into()),
            () if self.meta.backup_lag() > PROMISED_LAG => {
                Some("the buckets' backup of the metadata is more than a minute behind".into())
            }
            () => None,
        };
        let last_failure = self.ledger.last_failure();
        let repairs_itself =
            self.is_automatic && self.pool.access == Access::ReadWrite && last_failure.is_none();
        let state = match &problem {
            None => PoolState::Healthy,
            Some(_) if unreadable.is_some() => PoolState::Failed,
            Some(_)
                if behind > 0 && repairs_itself
                    || job.as_ref().is_some_and(|job| job.name == JobKind::Rebuild.name()) =>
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
        let used_bytes = summary.space.total_bytes - summary.space.free_bytes;
        Status {
            state,
            can_lose: spare_shards.min(self.pool.replicas().len().saturating_sub(1)),
            writable: self.pool.check_writable().is_ok(),
            spares: self.spares.statuses(),
            total_bytes: summary.space.total_bytes,
            used_bytes,
            logical_bytes: used_bytes.saturating_add_signed(summary.space.saved_bytes),
            free_bytes: summary.space.free_bytes,
            job,
            mounted_ro: self.is_automatic && self.pool.access == Access::ReadOnly,
            last_scrub: summary.last_scrub,
            damaged_segments: census.damaged_segments,
            full_disk,
            problem: problem.map(|problem| match &last_failure {
                Some(failure) if unreadable.is_none() => {
                    format!("{problem}; the last rebuild failed: {failure}")
                }
                _ => problem,
            }),
            ..of_labels
        }
    }
}
