//! What the owner can ask about snapshots, and the schedule's part in them. [`crate::fs`] does the work.

mod report;
mod schedule;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

pub(crate) use self::report::{Differences, SnapshotList, SnapshotStatus};
pub(crate) use self::schedule::{Period, Schedule};
use super::foundation::Foundation;
use super::scheduler::{Job, JobKind, Turn};
use super::shutdown::Shutdown;
use crate::error::{Error, Result};
use crate::fs::{Fs, Inode, Snapshot, Time};
use crate::pool::{Epochs, Features, Kind, Pool};
use crate::store::Committer;

/// How many differences one answer has, which bounds the daemon's memory.
const PAGE_DIFFERENCES: usize = if cfg!(test) { 3 } else { 20_000 };
/// How many seconds' default names are tried.
const MOST_DEFAULT_NAMES: usize = 10;

pub(crate) struct Snapshots {
    pool: Arc<Pool>,
    epochs: Arc<Epochs>,
    committer: Arc<Committer>,
    fs: Arc<Fs>,
    shutdown: Shutdown,
    /// When the schedule last took one. If the owner deletes that to make room, another must not follow at once.
    last_scheduled: Mutex<Option<i64>>,
    /// Why the schedule's last attempt failed.
    problem: Mutex<Option<String>>,
}

/// Why a snapshot could not be taken. Deleting files may not help a pool that has some.
pub(crate) fn explain(error: &Error) -> String {
    if matches!(error, Error::Full(_)) { format!("{error}, or delete a snapshot") } else { error.to_string() }
}

fn name(snapshot: &Snapshot) -> String {
    String::from_utf8_lossy(&snapshot.name).into()
}

fn status(snapshot: &Snapshot, bytes: u64) -> SnapshotStatus {
    SnapshotStatus {
        name: name(snapshot),
        created: snapshot.created.seconds,
        bytes,
        scheduled: snapshot.is_scheduled,
    }
}

/// Frees what deleted snapshots held, and completes a rollback.
impl Job for Snapshots {
    const KIND: JobKind = JobKind::Clearing;
    type Order<'a> = ();
    type Report = ();

    fn run(&self, (): (), turn: &Turn) -> Result<()> {
        let mut pace = turn.pace();
        while self.fs.clear_snapshots()? {
            pace.give_way()?;
        }
        Ok(())
    }
}

impl Snapshots {
    pub(super) fn new(base: &Foundation) -> Arc<Snapshots> {
        Arc::new(Snapshots {
            pool: base.disks.pool.clone(),
            epochs: base.disks.epochs.clone(),
            committer: base.store.committer.clone(),
            fs: base.fs.clone(),
            shutdown: base.shutdown.clone(),
            last_scheduled: Mutex::default(),
            problem: Mutex::default(),
        })
    }

    /// Without a name it is named for the time. If that second has one already, it waits for the next.
    pub(crate) fn take(&self, name: Option<&str>) -> Result<SnapshotStatus> {
        let mut tries_left = if name.is_none() { MOST_DEFAULT_NAMES } else { 1 };
        loop {
            let now = Time::now();
            let name = name.map_or_else(|| schedule::name_for(now.seconds), str::to_owned);
            tries_left -= 1;
            match self.take_as(&name, now, false) {
                Err(Error::Usage(_)) if tries_left > 0 && self.fs.snapshot_named(&name)?.is_some() => {
                    std::thread::sleep(Duration::from_secs(1) - Duration::from_nanos(now.nanos.into()))
                }
                taken => return taken.map(|snapshot| status(&snapshot, 0)),
            }
        }
    }

    fn take_as(&self, name: &str, now: Time, is_scheduled: bool) -> Result<Snapshot> {
        if !self.pool.membership().features.has(Features::SNAPSHOTS) {
            self.fs.check_new_snapshot(name)?;
            self.committer.check_writable()?;
            self.epochs.turn_on(Features::SNAPSHOTS)?;
        }
        self.fs.take_snapshot(name, now, is_scheduled)
    }

    pub(crate) fn list(&self) -> Result<SnapshotList> {
        let (deleting, sizes) =
            (self.fs.deletions_under_way()?, self.fs.snapshot_sizes(&|| self.shutdown.proceed())?);
        let with_size = |snapshot: &Snapshot| status(snapshot, sizes.get(&snapshot.id).copied().unwrap_or(0));
        let snapshots = self.fs.snapshots()?;
        let rolling_back_to = snapshots.iter().find(|it| Some(it.id) == self.fs.rolling_back_to()).map(name);
        Ok(SnapshotList { snapshots: snapshots.iter().map(with_size).collect(), deleting, rolling_back_to })
    }

    /// Returns the names of the later snapshots, which are deleted.
    pub(crate) fn roll_back(&self, to: &str, delete_later: bool) -> Result<Vec<String>> {
        Ok(self.fs.roll_back(to, delete_later)?.iter().map(name).collect())
    }

    /// The differences from a place on, and the place to go on from if there may be more. The first place is 0.
    pub(crate) fn diff(&self, old: &str, new: Option<&str>, from: u64) -> Result<(Differences, Option<u64>)> {
        let (found, next) =
            self.fs.diff((old, new), Inode(from), PAGE_DIFFERENCES, &|| self.shutdown.proceed())?;
        let mut differences = Differences::default();
        found.into_iter().for_each(|difference| differences.push(difference));
        Ok((differences, next.map(|inode| inode.0)))
    }

    /// Takes a snapshot if one is due, unless it `may_skip` one that would equal the last. That lets idle disks sleep.
    /// Says whether all is well. The owner hears once of a run of failures.
    pub(crate) fn take_if_due(&self, schedule: &Schedule, now: Time, may_skip: bool) -> bool {
        let problem = self.try_take_if_due(schedule, now, may_skip).err();
        let problem = problem.map(|error| format!("cannot take the scheduled snapshot: {}", explain(&error)));
        if let (None, Some(problem)) =
            (std::mem::replace(&mut *self.problem.lock(), problem.clone()), &problem)
        {
            self.pool.events.of_pool(Kind::SNAPSHOT_FAILED, problem);
        }
        problem.is_none()
    }

    fn try_take_if_due(&self, schedule: &Schedule, now: Time, may_skip: bool) -> Result<()> {
        let (last, name) = (self.scheduled()?.pop(), schedule::name_for(now.seconds));
        let last_seconds = self.last_scheduled.lock().or(last.as_ref().map(|last| last.created.seconds));
        *self.last_scheduled.lock() = last_seconds;
        if !schedule.is_due(last_seconds, now.seconds)
            || self.fs.snapshot_named(&name)?.is_some()
            || may_skip && !last.map_or(Ok(true), |last| self.fs.has_changed_since(&last))?
        {
            return Ok(());
        }
        self.take_as(&name, now, true).map(|_| *self.last_scheduled.lock() = Some(now.seconds))
    }

    pub(crate) fn problem(&self) -> Option<String> {
        self.problem.lock().clone()
    }

    pub(crate) fn prune(&self, schedule: &Schedule) -> Result<()> {
        let scheduled = self.scheduled()?;
        let times: Vec<i64> = scheduled.iter().map(|snapshot| snapshot.created.seconds).collect();
        let surplus: Vec<_> = schedule.surplus(&times).into_iter().map(|at| scheduled[at].id).collect();
        if surplus.is_empty() { Ok(()) } else { self.fs.prune_snapshots(&surplus) }
    }

    fn scheduled(&self) -> Result<Vec<Snapshot>> {
        Ok(self.fs.snapshots()?.into_iter().filter(|snapshot| snapshot.is_scheduled).collect())
    }
}
