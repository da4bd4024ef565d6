//! What a pool does by itself, and when. Each routine is a step that one thread makes again and again.

use std::time::{Duration, Instant};

use super::jobs::rebuild::RebuildOrder;
use super::scheduler::JobKind;
use super::snapshots::Schedule;
use super::status::PoolState;
use super::volume::Volume;
use crate::error::{Error, Result};
use crate::fs::Time;
use crate::meta::Thoroughness;
use crate::pool::{Access, Initiative, Kind};

pub(super) const TICK: Duration = Duration::from_millis(100);
const COMMIT_WHEN_QUIET_FOR: Duration = Duration::from_millis(900);
const COMMIT_AT_LEAST_EVERY: Duration = Duration::from_millis(4800);
pub(super) const LOOK_AT_DISKS_EVERY: Duration = Duration::from_secs(1);
pub(super) const LOOK_AT_SCHEDULE_EVERY: Duration = Duration::from_secs(1);
const REST_WHEN_QUIET_FOR: Duration = Duration::from_secs(3);
/// With a commit's delay and a segment's upload, this stays well within the minute that is promised.
const BACK_UP_AFTER: Duration = Duration::from_secs(10);
const RETRY_JOB_AFTER: Duration = Duration::from_secs(15);
const LONGEST_PAUSE: Duration = Duration::from_secs(3600);

/// Notices when a counter last changed.
struct Quiet {
    seen: u64,
    since: Instant,
}

impl Quiet {
    fn new() -> Quiet {
        Quiet { seen: 0, since: Instant::now() }
    }

    fn duration(&mut self, counter: u64) -> Duration {
        if counter != self.seen {
            *self = Quiet { seen: counter, since: Instant::now() };
        }
        self.since.elapsed()
    }
}

/// When a chore runs again: after a pause, and only if what it depends on is not as it left it.
struct Recurrence<State> {
    done_for: Option<State>,
    not_before: Instant,
}

impl<State: PartialEq> Recurrence<State> {
    fn new() -> Self {
        Recurrence { done_for: None, not_before: Instant::now() }
    }

    fn is_due(&self, state: State) -> bool {
        self.done_for != Some(state) && Instant::now() >= self.not_before
    }

    fn end(&mut self, done_for: Option<State>, pause: Duration) {
        *self = Recurrence { done_for, not_before: Instant::now() + pause };
    }
}

/// For a job that is due when disks have come or gone, or more segments want repair.
struct AfterChanges {
    recurrence: Recurrence<(u64, u64)>,
    done_for_disks: Option<u64>,
}

impl AfterChanges {
    fn new() -> AfterChanges {
        AfterChanges { recurrence: Recurrence::new(), done_for_disks: None }
    }

    fn run(&mut self, volume: &Volume, job: impl FnOnce() -> Result<()>) -> Result<()> {
        let (state, began) = ((volume.pool.changes(), volume.store.repair_list.additions()), Instant::now());
        if volume.pool.check_writable().is_err()
            || self.done_for_disks.replace(state.0) == Some(state.0) && !self.recurrence.is_due(state)
        {
            return Ok(());
        }
        let result = job();
        match result {
            // A pool that stays degraded asks again with every segment, so looking must stay a small share.
            Ok(()) => self.recurrence.end(Some(state), (began.elapsed() * 10).min(RETRY_JOB_AFTER)),
            Err(_) => self.recurrence.end(None, RETRY_JOB_AFTER),
        }
        result
    }
}

pub(super) fn commit() -> impl FnMut(&Volume) -> Result<()> {
    let mut quiet = Quiet::new();
    move |volume| {
        let store = &volume.store;
        if !store.committer.write_ahead() && store.log.wait_for_closed(TICK) {
            store.committer.seal_closed()?;
        }
        let is_quiet = quiet.duration(volume.meta.applied()) >= COMMIT_WHEN_QUIET_FOR;
        let is_due = |since: Instant| {
            is_quiet || since.elapsed() >= COMMIT_AT_LEAST_EVERY || store.checkpointer.needs_commit()
        };
        if volume.meta.backlog().pending_since.is_some_and(is_due) {
            store.committer.sync_at_leisure()
        } else {
            Ok(())
        }
    }
}

pub(super) fn do_chores() -> impl FnMut(&Volume) -> Result<()> {
    let (mut quiet, mut rested_at) = (Quiet::new(), None);
    let mut last_look = (None, Instant::now());
    move |volume| {
        let store = &volume.store;
        // Some chores come up without a change, such as counting errors, so an idle pool is still looked at.
        let state = (
            volume.meta.applied(),
            volume.meta.durable(),
            volume.fs.activity().count(),
            volume.pool.changes(),
        );
        if last_look.0 == Some(state) && last_look.1.elapsed() < LOOK_AT_DISKS_EVERY {
            return Ok(());
        }
        last_look = (Some(state), Instant::now());
        if volume.pool.check_writable().is_err() {
            return volume.monitor.summarise();
        }
        let mut result =
            if store.checkpointer.needs_checkpoint() { store.checkpointer.checkpoint() } else { Ok(()) };
        result = result.and(volume.tidy());
        let state = (volume.meta.applied(), volume.fs.activity().count(), volume.pool.changes());
        if quiet.duration(state.0 + state.1 + state.2) >= REST_WHEN_QUIET_FOR
            && rested_at != Some(state)
            && !volume.fs.activity().has_caller()
            && volume.scheduler.current().is_none()
        {
            rested_at = Some(state);
            // With nothing to fold in, only memory is given back, and no disk is woken.
            result = result.and(store.admission.rest());
        }
        result.and(volume.monitor.summarise())
    }
}

/// An attempt reads the whole index, so one that keeps failing with the same disks is made ever more rarely.
pub(super) fn mirror() -> impl FnMut(&Volume) -> Result<()> {
    let (mut failed_with, mut pause, mut not_before) = (None, RETRY_JOB_AFTER, Instant::now());
    move |volume| {
        let disks = Some(volume.pool.changes());
        if volume.pool.check_writable().is_err() || failed_with == disks && Instant::now() < not_before {
            return Ok(());
        }
        let result = volume.mirrorer.mirror_if_needed();
        pause = if failed_with == disks { (pause * 2).min(LONGEST_PAUSE) } else { RETRY_JOB_AFTER };
        (failed_with, not_before) = (disks.filter(|_| result.is_err()), Instant::now() + pause);
        result
    }
}

pub(super) fn watch(mut was_writable: bool) -> impl FnMut(&Volume) -> Result<()> {
    let mut had_failed = false;
    move |volume| {
        let result = volume.disks.watcher.watch(Initiative::Routine);
        let status = volume.status();
        let has_failed = status.state == PoolState::Failed;
        if !std::mem::replace(&mut had_failed, has_failed) && has_failed {
            volume.pool.events.of_pool(Kind::POOL_FAILED, status.problem.unwrap_or_default());
        }
        let writable = volume.pool.check_writable();
        if let (true, Err(error @ Error::ReadOnly(_))) =
            (std::mem::replace(&mut was_writable, writable.is_ok()), writable)
        {
            volume.pool.events.of_pool(Kind::POOL_READ_ONLY, error.to_string());
        }
        if volume.pool.access == Access::ReadWrite { result } else { Ok(()) }
    }
}

pub(super) fn rebuild() -> impl FnMut(&Volume) -> Result<()> {
    let mut recurrence = AfterChanges::new();
    move |volume| {
        recurrence.run(volume, || volume.scheduler.run(&*volume.jobs.rebuild, RebuildOrder::ROUTINE))
    }
}

/// Goes on with any change of shape, and compacts. Neither begins while a rebuild runs.
pub(super) fn rewrite() -> impl FnMut(&Volume) -> Result<()> {
    let (mut reshaping, mut compaction, mut quiet) = (AfterChanges::new(), Recurrence::new(), Quiet::new());
    move |volume| {
        let (store, pool) = (&volume.store, &volume.pool);
        let is_rebuilding = volume.scheduler.current().is_some_and(|job| job.name == JobKind::Rebuild.name());
        if pool.check_writable().is_err() || is_rebuilding {
            return Ok(());
        }
        if pool.shortfall().1 == 0 {
            reshaping.run(volume, || volume.resume_reshaping())?;
        }
        let began = Instant::now();
        let busy = quiet.duration(volume.fs.activity().count()) < Duration::from_secs(2);
        let state = (
            volume.jobs.compaction.urgency(busy),
            store.accounts.totals()?.dead_bytes(),
            store.log.first_unsealed(),
            pool.changes(),
        );
        if compaction.is_due(state) {
            match volume.compact(state.0).inspect_err(|_| compaction.end(None, RETRY_JOB_AFTER))? {
                true => compaction.end(None, Duration::ZERO),
                false => {
                    compaction.end(Some(state), (began.elapsed() * 20).clamp(TICK * 5, RETRY_JOB_AFTER * 4))
                }
            }
        }
        Ok(())
    }
}

pub(super) fn back_up(volume: &Volume) -> Result<()> {
    while volume.pool.check_writable().is_ok() {
        volume.meta.back_up(Thoroughness::Routine(BACK_UP_AFTER))?;
        if !volume.meta.lacks_whole_backup() {
            break;
        }
        volume.shutdown.proceed()?;
    }
    Ok(())
}

pub(super) fn pack(volume: &Volume) -> Result<()> {
    volume.fs.pack(false, &|| volume.shutdown.proceed().is_ok() && volume.pool.check_writable().is_ok())
}

pub(super) fn clear_snapshots(volume: &Volume) -> Result<()> {
    if volume.pool.check_writable().is_ok() { volume.clear_snapshots() } else { Ok(()) }
}

/// Takes and prunes snapshots.
pub(super) fn follow(schedule: Schedule) -> impl FnMut(&Volume) -> Result<()> {
    let (mut has_looked, mut not_before) = (false, Instant::now());
    move |volume| {
        if volume.pool.check_writable().is_err() || Instant::now() < not_before {
            return Ok(());
        }
        // The disks are awake at a mount, so nothing is gained by skipping one then.
        match volume.snapshots.take_if_due(&schedule, Time::now(), has_looked) {
            true => has_looked = true,
            false => not_before = Instant::now() + RETRY_JOB_AFTER,
        }
        // An export is copying them.
        if volume.scheduler.is_running(JobKind::Export) { Ok(()) } else { volume.snapshots.prune(&schedule) }
    }
}
