//! Whose turn it is: one change of shape at a time, and a scrub only while nothing more urgent runs.
//!
//! A scrub holds no lock between segments, so a job that is more urgent waits for one segment at most.

use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::Running;
use crate::error::{Error, Result};
use crate::maintenance::Volume;

/// How often a suspended scrub looks whether it may go on.
const LOOK_EVERY: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, Default, PartialEq)]
enum Stage {
    #[default]
    Idle,
    Reading,
    /// Asked to stop, and yet to record its place.
    Stopping,
    /// Everything is read. What is left is a rebuild like any other.
    Repairing,
}

#[derive(Default)]
pub(super) struct ScrubState {
    stage: Mutex<Stage>,
    changed: Condvar,
}

/// The right to scrub, which one caller has at a time.
pub(in crate::maintenance) struct ScrubTurn<'a> {
    volume: &'a Volume,
    state: &'a ScrubState,
}

impl Volume {
    pub(in crate::maintenance) fn begin_command(&self) -> Result<MutexGuard<'_, ()>> {
        // The daemon takes it for a moment each time that it looks for unfinished work.
        self.command.try_lock_for(Duration::from_secs(2)).ok_or_else(|| {
            Error::Unavailable("a change of the pool's shape is running; `pbfs status` shows it".into())
        })
    }

    pub(in crate::maintenance) fn begin_scrub(&self) -> Result<ScrubTurn<'_>> {
        let state = &self.jobs.scrub;
        let mut stage = state.stage.lock();
        if *stage != Stage::Idle {
            return Err(Error::Unavailable(
                "a scrub is running; `pbfs status` shows it, and `pbfs scrub --stop` stops it".into(),
            ));
        }
        *stage = Stage::Reading;
        Ok(ScrubTurn { volume: self, state })
    }

    /// Says whether a scrub was running, and returns once that has recorded its place.
    pub(crate) fn stop_scrub(&self) -> Result<bool> {
        let state = &self.jobs.scrub;
        let mut stage = state.stage.lock();
        match *stage {
            Stage::Idle => Ok(false),
            Stage::Repairing => Err(Error::Unavailable(
                "the scrub has read everything and is restoring redundancy, which is not stopped; \
                 `pbfs status` shows it"
                    .into(),
            )),
            Stage::Reading | Stage::Stopping => {
                *stage = Stage::Stopping;
                state.changed.wait_while(&mut stage, |stage| *stage == Stage::Stopping);
                Ok(true)
            }
        }
    }
}

impl<'a> ScrubTurn<'a> {
    pub(in crate::maintenance) fn is_stopping(&self) -> bool {
        *self.state.stage.lock() == Stage::Stopping
    }

    pub(in crate::maintenance) fn proceed(&self) -> Result<()> {
        if self.is_stopping() { Err(Error::Stopped) } else { self.volume.proceed() }
    }

    /// Waits until nothing more urgent runs, and returns the lock under which shards are rewritten.
    pub(in crate::maintenance) fn wait(&self, job: &Running) -> Result<MutexGuard<'a, ()>> {
        let Volume { command, repairing, jobs, .. } = self.volume;
        loop {
            self.proceed()?;
            if !command.is_locked()
                && !jobs.has_urgent_job()
                && let Some(repairing) = repairing.try_lock()
            {
                return Ok(repairing);
            }
            job.pause(LOOK_EVERY);
        }
    }

    /// From here on the scrub cannot be stopped.
    pub(in crate::maintenance) fn begin_repairs(&self) -> Result<()> {
        let mut stage = self.state.stage.lock();
        if *stage == Stage::Stopping {
            return Err(Error::Stopped);
        }
        *stage = Stage::Repairing;
        Ok(())
    }
}

impl Drop for ScrubTurn<'_> {
    fn drop(&mut self) {
        *self.state.stage.lock() = Stage::Idle;
        self.state.changed.notify_all();
    }
}
